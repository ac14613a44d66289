"""Decides which column is the time, and what the sample rate is."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from chipwatch.errors import InputError
from chipwatch.recordings import names
from chipwatch.recordings.clock import Step, measure_step, restarts, roundest_rate
from chipwatch.recordings.columns import NONE
from chipwatch.recordings.sums import find_column
from chipwatch.recordings.table import Floats, Integers, Rate, Table

SLOWEST_PLAUSIBLE_HZ = 200.0
"""A time without a unit that gives less than this in seconds may as well be in milliseconds."""

IGNORE_TIME = "If the rows are consecutive samples all the same, pass --time none."


@dataclass(frozen=True)
class Timing:
    rate: Rate | None
    """What the file says, if anything."""
    column: int | None = None
    step: float = 1.0
    """From one sample to the next, in the column's own unit."""
    unit_unknown: bool = False


def find_timing(
    table: Table, channels: Sequence[int], choice: str | None, configured_hz: float | None
) -> Timing:
    """The timing of these channels. `configured_hz` only settles the unit of a time that has none."""
    stated = _stated_rate(table, channels)
    column = find_time_column(table, channels, choice)
    if column is None:
        return Timing(stated)
    times, lines = _first_values(table, column)
    step = measure_step(times)
    if step is None:
        if len(times) < 2:
            return Timing(stated)
        message = f"the time in column {table.title(column)} does not rise. {IGNORE_TIME}"
        raise table.error("uneven_time", message, int(lines[1]))
    if step.uneven_at is not None:
        message = f"the times in column {table.title(column)} are not evenly spaced. {IGNORE_TIME}"
        raise table.error("uneven_time", message, int(lines[step.uneven_at]))
    seconds = _unit_in_seconds(table.columns[column].unit, step, stated.hz if stated else configured_hz)
    if seconds is None:
        return Timing(stated, column, step.size, unit_unknown=step.size != 1)
    rate = Rate(roundest_rate(step.size * seconds, step.tolerance), step.tolerance)
    if stated is not None and (stated.agrees_with(rate.hz) or rate.agrees_with(stated.hz)):
        rate = stated if stated.tolerance <= rate.tolerance else rate
    elif stated is not None:
        table.warn(
            "header_rate",
            f"the header says {stated.hz:g} Hz, but the times are {rate.hz:g} Hz apart. The times were used.",
        )
    return Timing(rate, column, 1 / (rate.hz * seconds))


def agreed_rate(table: Table, timing: Timing, configured_hz: float | None) -> float:
    """The rate to work with. Where both agree the configuration's is taken: the file's may be rounded."""
    if timing.rate is None:
        if configured_hz is None:
            why = (
                "its time has no unit" if timing.unit_unknown else "it has no sample rate and no time column"
            )
            raise table.error("no_sample_rate", f"{why}. Set signal.sample_rate_hz in the configuration.")
        return configured_hz
    if (
        configured_hz is None
        and timing.column is None
        and timing.rate.tolerance > 2e-3
        and timing.rate.hz % 100
    ):
        low, high = (timing.rate.hz / (1 + sign * timing.rate.tolerance) for sign in (1, -1))
        table.warn(
            "rounded_rate",
            f"its sample rate is rounded, and may be {low:.0f} to {high:.0f} Hz. "
            "Set signal.sample_rate_hz if the speed is to be exact.",
        )
    if configured_hz is not None and not timing.rate.agrees_with(configured_hz):
        raise table.error(
            "sample_rate_conflict",
            f"the file's sample rate is {timing.rate.hz:.7g} Hz, but signal.sample_rate_hz is "
            f"{configured_hz:.7g} Hz. Correct it, or leave it out of the configuration.",
        )
    return configured_hz or timing.rate.hz


def find_time_column(table: Table, channels: Sequence[int], choice: str | None) -> int | None:
    """The column named or measured like a time, or else a first or last column that rises like one."""
    if choice is not None:
        return None if names.fold(choice) == NONE else find_column(table, choice, "--time")
    peer = table.columns[channels[0]] if channels else None
    candidates = [
        (i, column)
        for i, column in enumerate(table.columns)
        if column.has_numbers and (peer is None or column.length == peer.length)
    ]
    candidates.sort(key=lambda item: peer is not None and item[1].group != peer.group)
    for i, column in candidates:
        unit = names.fold(column.unit)
        if column.key in names.TIME_NAMES and (unit in names.SECONDS or not names.is_unit(unit)):
            return i
    for i, column in candidates:
        if names.fold(column.unit or column.label) in names.SECONDS and _rises(table, i):
            return i
    for i, column in candidates[:1]:
        other = names.is_unit(column.unit) or names.is_force_name(column.label) or "angle" in column.key
        if not other and _rises(table, i, strictly=i in channels):
            return i
    return next((i for i, column in candidates[1:][-1:] if not column.label and _rises(table, i, True)), None)


def _rises(table: Table, column: int, strictly: bool = False) -> bool:
    """`strictly` is for a column chosen as a force, which a drifting amplifier makes rise too."""
    try:
        times = _first_values(table, column)[0]
    except InputError as error:
        if error.code != "invalid_file":
            raise
        return False  # text in a column that nobody asked for
    steps = np.diff(times[np.abs(times) < 1e30])
    if strictly:
        return len(steps) >= 10 and bool((steps > 0).all())
    return len(steps) >= 2 and bool(np.mean(steps < 0) < 0.01 and np.mean(steps > 0) > 0.04)


def _first_values(table: Table, column: int) -> tuple[Floats, Integers]:
    with closing(table.chunks([column])) as chunks:
        for chunk in chunks:
            end = next(iter(restarts(chunk.values[:, 0], chunk.lines)), None)
            return chunk.values[:end, 0], chunk.lines[:end]
    return np.empty(0), np.empty(0, dtype=np.int64)


def _stated_rate(table: Table, channels: Sequence[int]) -> Rate | None:
    rates = [(i, rate) for i in channels if (rate := table.columns[i].rate) is not None]
    if any(not rates[0][1].agrees_with(rate.hz) for _, rate in rates):
        listed = ", ".join(f"{table.title(i)} at {rate.hz:g} Hz" for i, rate in rates)
        raise table.error("sample_rate_conflict", f"the columns differ in sample rate: {listed}.")
    return rates[0][1] if rates else None


def _unit_in_seconds(unit: str, step: Step, expected_hz: float | None) -> float | None:
    """None for a column that only counts the samples, or whose unit cannot be told."""
    if names.fold(unit) in names.SECONDS:
        return names.SECONDS[names.fold(unit)]
    if step.size == 1:
        return None
    if expected_hz is not None:
        # The nearest of s, ms, µs and ns: if even that does not fit, the conflict is reported in it.
        return min((1.0, 1e-3, 1e-6, 1e-9), key=lambda s: abs(np.log(step.size * s * expected_hz)))
    return 1.0 if 1 / step.size > SLOWEST_PLAUSIBLE_HZ else None
