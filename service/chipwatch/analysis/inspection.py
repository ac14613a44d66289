"""A first look at a recording, with no configuration."""

from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel

from chipwatch.analysis.spectrum import WINDOW, Loudest, find_lines, tooth_passing_hz
from chipwatch.errors import InputError
from chipwatch.protocol.results import Notice
from chipwatch.recordings import names
from chipwatch.recordings.columns import Choice, choose_angle, choose_forces, named_force
from chipwatch.recordings.recording import Progress, numbered_chunks
from chipwatch.recordings.table import Floats, Table
from chipwatch.recordings.timing import Timing, find_time_column, find_timing


class ChannelFacts(BaseModel):
    number: int
    name: str
    unit: str
    samples: int = 0
    min: float | None = None
    mean: float | None = None
    max: float | None = None


class Inspection(BaseModel):
    format: str
    channels: list[ChannelFacts]
    time_column: int | None
    frame: str | None
    """Known if the force columns can be told by their names."""
    sample_rate_hz: float | None
    samples: int
    missing: int
    duration_s: float | None
    tooth_passing_hz: float | None
    tooth_period_samples: float | None
    strongest_lines_hz: list[float]
    warnings: list[Notice]


def inspect_table(table: Table, choice: Choice, progress: Progress | None = None) -> Inspection:
    facts = [
        ChannelFacts(number=i + 1, name=column.name, unit=column.unit)
        for i, column in enumerate(table.columns)
    ]
    frame = next((f for f, axes in (("machine", "xy"), ("edge", "tr")) if _named(table, axes)), None)
    forces = _likely_forces(table, choice, frame)
    try:
        timing = find_timing(table, forces, choice.time, None)
        loudest, rows, span = _scan(table, facts, forces, timing, progress)
    except InputError as error:
        if error.code != "uneven_time":
            raise
        # The channels are still worth seeing, but a rate would be a guess.
        table.notices[error.code] = Notice(code=error.code, message=error.message)
        timing = Timing(None)
        loudest, rows, span = _scan(table, facts, forces, timing, progress)
    for length in {column.length for column in table.columns} - {table.columns[forces[0]].length}:
        _scan(
            table, facts, [next(i for i, c in enumerate(table.columns) if c.length == length)], Timing(None)
        )

    rate = timing.rate.hz if timing.rate else None
    lines = find_lines(loudest, rate or WINDOW)  # without a rate, only the period in samples is reported
    passing = tooth_passing_hz(lines)
    return Inspection(
        format=table.format,
        channels=[fact for fact in facts if fact.samples or fact.name],
        time_column=None if timing.column is None else timing.column + 1,
        frame=frame,
        sample_rate_hz=rate,
        samples=rows,
        missing=span - rows,
        duration_s=span / rate if rate else None,
        tooth_passing_hz=passing if rate else None,
        tooth_period_samples=(rate or WINDOW) / passing if passing else None,
        strongest_lines_hz=[line.hz for line in lines[:5]] if rate else [],
        warnings=list(table.notices.values()),
    )


def _named(table: Table, axes: str) -> bool:
    return all(named_force(table, axis) for axis in axes)


def _likely_forces(table: Table, choice: Choice, frame: str | None) -> list[int]:
    if frame is not None or choice.x is not None or choice.y is not None:
        forces = choose_forces(table, choice, frame or "machine", None)[:2]
        return [column for channel in forces for column in channel.columns]
    angle = choose_angle(table, choice)
    others = {find_time_column(table, [], choice.time), *(angle.columns if angle else ())}
    found = [
        i
        for i, column in enumerate(table.columns)
        if column.has_numbers and i not in others and column.key not in names.TIME_NAMES
    ]
    found = [i for i in found if names.fold(table.columns[i].unit) in names.NEWTONS] or found
    if not found:
        raise table.error("no_samples", "it has no column of numbers besides the time.")
    longest = max((table.columns[i] for i in found), key=lambda column: column.length or 0)
    return [
        i for i in found if (table.columns[i].length, table.columns[i].rate) == (longest.length, longest.rate)
    ]


def _scan(
    table: Table,
    facts: list[ChannelFacts],
    forces: Sequence[int],
    timing: Timing,
    progress: Progress | None = None,
) -> tuple[Floats, int, int]:
    """Fill in the facts of every column as long as `forces`. Gives a window, the rows and their span."""
    length = table.columns[forces[0]].length
    wanted = [i for i, c in enumerate(table.columns) if i in forces or (c.has_numbers and c.length == length)]
    among = [wanted.index(i) for i in forces]
    loudest = Loudest(len(among))
    count, total = np.zeros(len(wanted), dtype=np.int64), np.zeros(len(wanted))
    low, high = np.full(len(wanted), np.inf), np.full(len(wanted), -np.inf)
    rows = span = 0
    for numbers, chunk in numbered_chunks(table, wanted, timing, timing.rate.hz if timing.rate else 1e6):
        known = np.abs(chunk.values) < 1e100
        count += known.sum(axis=0)
        total += chunk.values.sum(axis=0, where=known)
        low = np.minimum(low, chunk.values.min(axis=0, where=known, initial=np.inf))
        high = np.maximum(high, chunk.values.max(axis=0, where=known, initial=-np.inf))
        loudest.add(numbers, chunk.values[:, among])
        rows, span = rows + len(numbers), int(numbers[-1]) + 1
        if progress:
            progress(chunk.progress)
    for at in np.flatnonzero(count):
        fact = facts[wanted[at]]
        fact.samples, fact.mean = int(count[at]), float(total[at] / count[at])
        fact.min, fact.max = float(low[at]), float(high[at])
    return loudest.forces, rows, span
