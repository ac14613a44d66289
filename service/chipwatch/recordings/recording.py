"""A recording with its configuration, as blocks of samples that a session takes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from chipwatch.config import SessionConfig, SignalConfig
from chipwatch.errors import InputError
from chipwatch.protocol.block import MAX_GAP_S, Block
from chipwatch.protocol.results import Notice
from chipwatch.recordings import names
from chipwatch.recordings.clock import Clock, ClockError, restarts
from chipwatch.recordings.columns import Choice, choose_angle, choose_forces, choose_tacho, named_force
from chipwatch.recordings.config_file import ConfigSource, Settings
from chipwatch.recordings.formats import open_table
from chipwatch.recordings.sums import Channel
from chipwatch.recordings.table import Chunk, Floats, Integers, Table
from chipwatch.recordings.tacho import Tacho
from chipwatch.recordings.timing import IGNORE_TIME, Timing, agreed_rate, find_time_column, find_timing

Progress = Callable[[float], None]


def numbered_chunks(
    table: Table, wanted: Sequence[int], timing: Timing, rate_hz: float
) -> Iterator[tuple[Integers, Chunk]]:
    """Chunks of the wanted columns, each with its rows' sample numbers. No chunk spans two cycles."""
    clock = Clock(timing.step, 0.99 * MAX_GAP_S * rate_hz)
    count = cycle_start = 0
    last_time, last_line = math.nan, 0
    try:
        for chunk in table.chunks(wanted if timing.column is None else [*wanted, timing.column]):
            if timing.column is None:
                yield np.arange(count, count + len(chunk.values)), chunk
                count += len(chunk.values)
                continue
            times, lines = chunk.values[:, -1], chunk.lines
            anew = [row - 1 for row in restarts(np.append(last_time, times), np.append(last_line, lines))]
            last_time, last_line = times[-1], lines[-1]
            for start, stop in pairwise(sorted({0, *anew, len(times)})):
                cycle_start = clock.restart() if start in anew else cycle_start
                part = Chunk(chunk.values[start:stop, :-1], lines[start:stop], chunk.progress, cycle_start)
                yield clock.number(times[start:stop], part.lines), part
    except ClockError as error:
        message = f"{error}. If another measurement starts here, split the file. {IGNORE_TIME}"
        raise table.error("uneven_time", message, error.line) from None
    except OSError as error:
        raise table.error("unreadable_file", str(error.strerror or error)) from None


@dataclass(frozen=True)
class Recording:
    table: Table
    settings: Settings
    signal: SignalConfig
    choice: Choice
    forces: list[Channel]
    angle: Channel | None
    tacho: Channel | None
    timing: Timing

    @cached_property
    def config(self) -> SessionConfig:
        """Raises InputError while `settings` lacks something."""
        return self.settings.config()

    @property
    def notices(self) -> list[Notice]:
        """Complete once the blocks have been read."""
        return list(self.table.notices.values())

    def describe_columns(self) -> str:
        """What was taken for what, such as `x = -3 (Fy), y = 2 (Fx)`."""
        roles = [*zip("trz" if self.signal.frame == "edge" else "xyz", self.forces, strict=False)]
        time = None if self.timing.column is None else Channel.of(self.timing.column)
        others = {"angle": self.angle, "tacho": self.tacho, "time": time}
        roles += [(role, channel) for role, channel in others.items() if channel]
        return ", ".join(f"{role} = {channel.describe(self.table)}" for role, channel in roles)

    def blocks(self, progress: Progress | None = None) -> Iterator[Block]:
        """The samples in order. A row with an empty cell is left out, so the index jumps over it.

        Values are float32, as in the binary frame, so a file gives the same result here and in a service.
        """
        return (block for _, block in self._blocks(progress))

    def cycles(self, progress: Progress | None = None) -> Iterator[tuple[int, Iterator[Block]]]:
        """Each unbroken measurement: the number of its first sample, and its blocks."""
        for start, blocks in groupby(self._blocks(progress), key=lambda item: item[0]):
            yield start, (block for _, block in blocks)

    def _blocks(self, progress: Progress | None) -> Iterator[tuple[int, Block]]:
        tacho, angled = None, False
        for start, numbers, values in self._rows(progress):
            with np.errstate(all="ignore"):  # absurd values become infinite, and so count as invalid
                forces = values[: len(self.forces)].astype(np.float32)
                angle = values[-1] % 360 if self.angle else np.full(len(numbers), np.nan)
            breaks = np.diff(numbers, prepend=-2) > 1
            if self.tacho:
                if tacho is None or numbers[0] == start:
                    revolution = 60 * self.signal.sample_rate_hz / self.config.cut.spindle_rpm
                    tacho = Tacho(revolution, self.choice.tacho_deg or 0.0)
                for run in _runs(breaks):
                    angle[run] = tacho.push(int(numbers[run.start]), values[-1, run])
                breaks |= np.diff(np.isnan(angle), prepend=False)
            for run in _runs(breaks):
                known = self.angle is not None or not np.isnan(angle[run.start])
                angled |= known
                angle_deg = angle[run].astype(np.float32) if known else None
                yield start, Block(int(numbers[run.start]), forces[:, run], angle_deg, self.signal.frame)
        if self.tacho and not angled:
            message = (
                "the tacho gives no pulse a revolution at this speed. The angle was sought in the force."
            )
            self.table.warn("no_tacho", message)

    def _rows(self, progress: Progress | None) -> Iterator[tuple[int, Integers, Floats]]:
        """The whole rows of the chosen stretch: where their cycle starts, their numbers, their channels."""
        table, rate = self.table, self.signal.sample_rate_hz
        channels = [*self.forces, *filter(None, (self.angle, self.tacho))]
        wanted = [column for channel in channels for column in channel.columns]
        first = round((self.choice.from_s or 0) * rate)
        stop = math.inf if self.choice.to_s is None else round(self.choice.to_s * rate)
        read, expected, length = 0, first, 0
        first_gap: int | None = None
        filled = np.zeros(len(wanted), dtype=bool)
        for numbers, chunk in numbered_chunks(table, wanted, self.timing, rate):
            length = int(numbers[-1]) + 1
            chosen = slice(*np.searchsorted(numbers, [first, stop]))
            numbers, rows = numbers[chosen], chunk.values[chosen]
            finite = np.isfinite(rows)
            filled |= finite.any(axis=0)
            whole = finite.all(axis=1)
            if first_gap is None and (broken := ~whole | (np.diff(numbers, prepend=expected - 1) > 1)).any():
                first_gap = int(chunk.lines[chosen][np.argmax(broken)])
            expected = int(numbers[-1]) + 1 if len(numbers) else expected
            read += int(whole.sum())
            if whole.any():
                values = np.array([channel.values(rows, wanted)[whole] for channel in channels])
                yield max(chunk.cycle_start, first), numbers[whole], values
            if progress:
                progress(chunk.progress)
            if length >= stop:
                break
        if expected == first and (first or stop < math.inf):
            message = (
                f"no sample lies between --from and --to. Its time runs from 0 to {length / rate:.6g} s."
            )
            raise table.error("no_samples", message)
        if not read:
            empty = ", ".join(table.title(i) for i, any_ in zip(wanted, filled, strict=True) if not any_)
            raise table.error("no_samples", f"column {empty} is empty." if empty else "no row is complete.")
        if first_gap is not None:
            table.warn(
                "file_gaps",
                f"{expected - first - read} of {expected - first} samples are missing (empty or ambiguous "
                f"cells, or jumps in time), the first at {table.row_word} {first_gap}.",
            )


def _runs(starts: np.typing.NDArray[np.bool_]) -> list[slice]:
    return [slice(*ends) for ends in pairwise([*np.flatnonzero(starts).tolist(), len(starts)])]


def check_choice(choice: Choice) -> None:
    """Refuse options that suit no file."""
    if choice.scale is not None and not 1e-9 <= choice.scale <= 1e9:
        raise InputError("invalid_option", "--scale must be positive. To flip a sign, use --x=-COL.")
    if not 0 <= (choice.from_s or 0) < (1e9 if choice.to_s is None else choice.to_s) <= 1e9:
        message = "--from and --to are seconds since the first sample, and --from comes before --to."
        raise InputError("invalid_option", message)
    if choice.tacho_deg is not None and (choice.tacho is None or not abs(choice.tacho_deg) <= 360):
        raise InputError("invalid_option", "--tacho-deg is an angle within ±360°, and needs --tacho.")


def open_recording(source: Path | Table, config: ConfigSource, choice: Choice) -> Recording:
    """Match a file with its configuration, which may leave the sample rate to the file.

    Only `[signal]` is checked here. `Recording.config` checks the rest.
    """
    settings = Settings.of(config)
    check_choice(choice)
    if choice.scale is not None:
        settings = settings.changed("signal", scale=choice.scale)
    stated = settings.section("signal")
    signal = _signal(
        settings if "sample_rate_hz" in stated else settings.changed("signal", sample_rate_hz=1e4)
    )
    rate_hz = signal.sample_rate_hz if "sample_rate_hz" in stated else None
    scale = signal.scale if choice.scale is not None or signal.scale != 1 else None

    table = source if isinstance(source, Table) else open_table(source, choice.sheet)
    choice = _by_channel_numbers(table, choice)
    unnamed = choice.x is None and not named_force(table, "t" if signal.frame == "edge" else "x")
    time_column = find_time_column(table, [], choice.time) if unnamed else None
    forces = choose_forces(table, choice, signal.frame, scale, time_column)
    angle, tacho = choose_angle(table, choice), choose_tacho(table, choice)
    wanted = [column for channel in (*forces, angle, tacho) if channel for column in channel.columns]
    timing = find_timing(table, wanted, choice.time, rate_hz)
    single = [
        channel.columns[0] for channel in (*forces, angle, tacho) if channel and len(channel.terms) == 1
    ]
    twice = {i for i in single if single.count(i) > 1}
    twice |= {i for channel in forces for i in channel.columns if channel.columns.count(i) > 1}
    for column in wanted:
        if column == timing.column or column in twice:
            problem = "is the time" if column == timing.column else "is chosen twice"
            raise table.error(
                "unknown_column", f"column {table.title(column)} {problem}. It has: {table.listing()}."
            )
    settings = settings.changed("signal", sample_rate_hz=agreed_rate(table, timing, rate_hz))
    return Recording(table, settings, _signal(settings), choice, forces, angle, tacho, timing)


def _signal(settings: Settings) -> SignalConfig:
    """Before the file's rate is known, a band limit and modes cannot be checked."""
    try:
        return SignalConfig.model_validate(
            {**settings.section("signal"), "band_limit_hz": None, "modes": None}
        )
    except ValidationError:
        return settings.config().signal  # which raises, and names every fault of the file at once


def _by_channel_numbers(table: Table, choice: Choice) -> Choice:
    """An oscilloscope names its channels 1 to 4, after the time. `--x 1` then means them, not the time."""
    labels = {column.label: str(i + 1) for i, column in enumerate(table.columns) if column.label.isdecimal()}
    asked = {role: (getattr(choice, role) or "").strip() for role in ("x", "y", "z", "angle", "tacho")}
    bare = {role: text.lstrip("-") for role, text in asked.items() if text.lstrip("-").isdecimal()}
    if names.fold(table.columns[0].unit) not in names.SECONDS or "1" not in bare.values():
        return choice
    if not set(bare.values()) <= labels.keys():
        return choice
    changes: dict[str, Any] = {role: asked[role].replace(text, labels[text]) for role, text in bare.items()}
    return replace(choice, **changes)
