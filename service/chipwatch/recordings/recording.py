"""A recording with its configuration, as blocks of samples that a session takes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from chipwatch.config import SessionConfig
from chipwatch.errors import InputError
from chipwatch.protocol.block import MAX_GAP_S, Block
from chipwatch.protocol.results import Notice
from chipwatch.recordings.clock import Clock, ClockError
from chipwatch.recordings.columns import Channel, Choice, choose_angle, choose_forces
from chipwatch.recordings.config_file import read_settings, validate_config
from chipwatch.recordings.formats import open_table
from chipwatch.recordings.table import Chunk, Integers, Table
from chipwatch.recordings.timing import IGNORE_TIME, Timing, agreed_rate, find_timing

Progress = Callable[[float], None]


def numbered_chunks(
    table: Table, wanted: Sequence[int], timing: Timing, rate_hz: float
) -> Iterator[tuple[Integers, Chunk]]:
    """Chunks of the wanted columns, each with its rows' sample numbers."""
    clock = Clock(timing.step, 0.99 * MAX_GAP_S * rate_hz)
    count = 0
    try:
        for chunk in table.chunks(wanted if timing.column is None else [*wanted, timing.column]):
            if timing.column is None:
                yield np.arange(count, count + len(chunk.values)), chunk
                count += len(chunk.values)
            else:
                numbers = clock.number(chunk.values[:, -1], chunk.lines)
                yield numbers, Chunk(chunk.values[:, :-1], chunk.lines, chunk.progress)
    except ClockError as error:
        message = f"{error}. If another measurement starts here, split the file. {IGNORE_TIME}"
        raise table.error("uneven_time", message, error.line) from None
    except OSError as error:
        raise table.error("unreadable_file", str(error.strerror or error)) from None


@dataclass(frozen=True)
class Recording:
    table: Table
    config: SessionConfig
    forces: list[Channel]
    angle: Channel | None
    timing: Timing

    @property
    def notices(self) -> list[Notice]:
        """Complete once the blocks have been read."""
        return list(self.table.notices.values())

    def describe_columns(self) -> str:
        """What was taken for what, such as `x = -3 (Fy), y = 2 (Fx)`."""
        roles = list(zip("trz" if self.config.signal.frame == "edge" else "xyz", self.forces, strict=False))
        roles += [("angle", self.angle)] if self.angle else []
        parts = [f"{role} = {'-' * (c.factor < 0)}{self.table.title(c.column)}" for role, c in roles]
        if self.timing.column is not None:
            parts.append(f"time = {self.table.title(self.timing.column)}")
        return ", ".join(parts)

    def blocks(self, progress: Progress | None = None) -> Iterator[Block]:
        """The samples in order. A row with an empty cell is left out, so the index jumps over it.

        Values are float32, as in the binary frame, so a file gives the same result here and in a service.
        """
        channels = [*self.forces, self.angle] if self.angle else self.forces
        factors = np.array([channel.factor for channel in channels])
        wanted = [channel.column for channel in channels]
        read = expected = 0
        first_gap: int | None = None
        filled = np.zeros(len(wanted), dtype=bool)
        for numbers, chunk in numbered_chunks(
            self.table, wanted, self.timing, self.config.signal.sample_rate_hz
        ):
            finite = np.isfinite(chunk.values)
            filled |= finite.any(axis=0)
            whole = finite.all(axis=1)
            if first_gap is None and (broken := ~whole | (np.diff(numbers, prepend=expected - 1) > 1)).any():
                first_gap = int(chunk.lines[np.argmax(broken)])
            expected = int(numbers[-1]) + 1
            read += int(whole.sum())
            with np.errstate(
                all="ignore"
            ):  # absurd values become infinite, which a session counts as invalid
                values = (chunk.values[whole] * factors).T
                if self.angle:
                    values[-1] %= 360
                samples = np.ascontiguousarray(values, dtype=np.float32)
            yield from self._runs(numbers[whole], samples)
            if progress:
                progress(chunk.progress)
        if not read:
            empty = ", ".join(self.table.title(i) for i, any_ in zip(wanted, filled, strict=True) if not any_)
            raise self.table.error(
                "no_samples", f"column {empty} is empty." if empty else "no row is complete."
            )
        if first_gap is not None:
            self.table.warn(
                "file_gaps",
                f"{expected - read} of {expected} samples are missing (empty cells or jumps in time), "
                f"the first at {self.table.row_word} {first_gap}.",
            )

    def _runs(self, numbers: Integers, samples: np.ndarray[Any, np.dtype[np.float32]]) -> Iterator[Block]:
        starts = np.flatnonzero(np.diff(numbers, prepend=-2) > 1).tolist()
        for start, stop in pairwise([*starts, len(numbers)]):
            angle = samples[-1, start:stop] if self.angle else None
            forces = samples[: len(self.forces), start:stop]
            yield Block(int(numbers[start]), forces, angle, self.config.signal.frame)


def open_recording(path: Path, config_path: Path, choice: Choice, feed_mm: float | None = None) -> Recording:
    """Match a file with its configuration, which may leave the sample rate to the file."""
    settings = read_settings(config_path)
    signal = settings.setdefault("signal", {})
    if feed_mm is not None and isinstance(settings.get("cut"), dict):
        settings["cut"]["feed_per_tooth_mm"] = feed_mm
    if not isinstance(signal, dict):
        raise InputError("invalid_config", f"{config_path}: signal must be a section, [signal]")
    if choice.scale is not None:
        if not 1e-9 <= choice.scale <= 1e9:
            raise InputError("invalid_option", "--scale must be positive. To flip a sign, use --x=-COL.")
        signal["scale"] = choice.scale
    rate_hz = scale = None
    frame = signal.get("frame", "machine")
    if "sample_rate_hz" in signal or frame not in ("machine", "edge"):
        rate_hz = validate_config(settings, config_path).signal.sample_rate_hz
    if choice.scale is not None or signal.get("scale", 1) != 1:
        scale = float(signal["scale"]) if isinstance(signal["scale"], int | float) else math.nan

    table = open_table(path, choice.sheet)
    forces = choose_forces(table, choice, frame, scale)
    angle = choose_angle(table, choice)
    wanted = [channel.column for channel in forces] + ([angle.column] if angle else [])
    timing = find_timing(table, wanted, choice.time, rate_hz)
    for column in wanted:
        if column == timing.column or wanted.count(column) > 1:
            problem = "is the time" if column == timing.column else "is chosen twice"
            raise table.error(
                "unknown_column", f"column {table.title(column)} {problem}. It has: {table.listing()}."
            )
    signal["sample_rate_hz"] = agreed_rate(table, timing, rate_hz)
    return Recording(table, validate_config(settings, config_path), forces, angle, timing)
