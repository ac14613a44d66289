"""Reads a time column: its step, and the sample number of each row.

Times are rounded when they are written. DynoWare keeps six digits, so after 100 s at 10 kHz ten rows share
one time. A gap is therefore a step that neither the sample rate nor the rounding explains.
"""

from dataclasses import dataclass

import numpy as np

from chipwatch.recordings.table import Floats, Integers

UNEVEN_SHARE = 0.2


class ClockError(ValueError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


class Rounding:
    """Learns how times were rounded: to fixed decimals, to significant digits, or to float32."""

    def __init__(self) -> None:
        self._decimals = 0
        self._digits = 1
        self._single = True

    def unit_at(self, times: Floats) -> Floats:
        """The value of the last digit of each of these finite times."""
        size = np.clip(np.abs(times), 1e-30, 1e30)
        decade = 10.0 ** np.floor(np.log10(size) + 1e-12)
        while self._decimals < 15 and not _whole(size * 10.0**self._decimals):
            self._decimals += 1
        while self._digits < 15 and not _whole(size / decade * 10.0 ** (self._digits - 1)):
            self._digits += 1
        self._single = self._single and bool((size.astype(np.float32) == size)[times != 0].all())
        unit = np.maximum(10.0**-self._decimals, decade * 10.0 ** (1 - self._digits))
        binary = np.spacing(size.astype(np.float32) if self._single else size)
        return np.asarray(np.maximum(unit, binary), dtype=np.float64)


def _whole(values: Floats) -> bool:
    return bool((np.abs(values - np.rint(values)) <= 1e-6 + 1e-15 * values).all())


@dataclass(frozen=True)
class Step:
    """The time from one sample to the next, in the column's own unit."""

    size: float
    tolerance: float
    """Relative."""
    uneven_at: int | None
    """If the samples are not evenly spaced, the first row that shows it."""


def measure_step(times: Floats) -> Step | None:
    """The step of a column's first values, gaps left out. None if they do not rise."""
    rows = np.flatnonzero(np.abs(times) < 1e30)
    if len(rows) < 2:
        return None
    unit = Rounding().unit_at(times[rows])[1:]
    steps, weights, rows = np.diff(times[rows]) / np.diff(rows), np.diff(rows), rows[1:]
    if unit.max() > 0.25 * steps.mean():
        # With significant digits the rounding changes along the column. Take the part that tells the most.
        units, counts = np.unique(unit, return_counts=True)
        part = unit == units[np.argmax(counts**2 / np.maximum(units, 0.25 * steps.mean()))]
        if part.sum() >= 20:
            unit, steps, weights, rows = unit[part], steps[part], weights[part], rows[part]
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    if usual < 0 or not (steps > 0).any():
        return None
    off = np.abs(steps - usual)
    near, rounded = off <= 0.501 * usual, off <= 1.01 * unit
    # Steps of one last digit and of two: rounding if that is common, lost samples if it is rare.
    regular = near | rounded if usual == 0 or np.mean(rounded & ~near) > 0.05 else near
    weights = weights[regular]
    span = float(steps[regular] @ weights)
    if span <= 0:
        return None
    size = span / float(weights.sum())
    uneven = ~rounded & (off > 0.25 * size)
    stretches = 1 + np.count_nonzero(~regular)
    error = max(float(np.median(unit)), 3 * float(np.std(steps[regular])))
    tolerance = min(error * float(stretches) ** 0.5 / span, 0.02)
    first_uneven = int(rows[uneven][0]) if np.mean(uneven) > UNEVEN_SHARE and uneven.sum() > 2 else None
    return Step(size, tolerance, first_uneven)


def roundest_rate(step_s: float, tolerance: float) -> float:
    """The rate within the tolerance that takes the fewest digits to write, as a rate or as a step."""
    for digits in range(1, 12):
        for hz in (float(f"{1 / step_s:.{digits}g}"), 1 / float(f"{step_s:.{digits}g}")):
            if abs(hz * step_s - 1) <= tolerance:
                return float(f"{hz:.12g}")
    return 1 / step_s


def restarts(times: Floats, lines: Integers) -> list[int]:
    """The rows where another cycle begins: the time steps back, after lines that hold no samples."""
    found: list[int] = (np.flatnonzero((times[1:] < times[:-1]) & (np.diff(lines) > 1)) + 1).tolist()
    return found


class Clock:
    """Numbers consecutive chunks of rows by their times."""

    def __init__(self, step: float, longest_gap: float) -> None:
        self._step = step
        self._longest_gap = longest_gap
        self._rounding = Rounding()
        self._next = 0
        self._last: tuple[float, int] | None = None  # the latest time, and its row counted from this chunk

    def restart(self) -> int:
        """The next row follows the last one, whatever its time. Gives its number."""
        self._last = None
        return self._next

    def number(self, times: Floats, lines: Integers) -> Integers:
        """Each row's sample number. A row without a time follows the one before it."""
        rows = np.flatnonzero(np.isfinite(times))
        lost = np.zeros(len(times), dtype=np.int64)
        if len(rows):
            time, row = self._last or (float(times[rows[0]]), int(rows[0]))
            known = np.concatenate([[time], times[rows]])
            lost[rows] = self._lost_before(known, np.diff(rows, prepend=row), lines[rows])
            self._last = float(known[-1]), int(rows[-1])
        if self._last is not None:
            self._last = self._last[0], self._last[1] - len(times)
        numbers = self._next + np.arange(len(times)) + np.cumsum(lost)
        self._next = int(numbers[-1]) + 1
        return numbers

    def _lost_before(self, times: Floats, rows_apart: Integers, lines: Integers) -> Integers:
        unit = self._rounding.unit_at(times) / self._step
        unit = np.maximum(unit[1:], unit[:-1])
        exact = (
            np.abs(1 / unit - np.rint(1 / unit)) < 1e-3 / unit
        )  # the step is a whole number of last digits
        slack = np.where(exact, 0.5, np.maximum(0.5, unit)) * 1.002
        with np.errstate(over="ignore"):
            steps = np.diff(times) / self._step
        excess = steps - rows_apart
        wrong = (steps < 0) | (excess < -np.maximum(slack, 0.9)) | (excess > self._longest_gap)
        if wrong.any():
            at = int(np.argmax(wrong))
            what = "jumps" if excess[at] > 0 else "steps back" if steps[at] < 0 else "hardly moves"
            raise ClockError(
                int(lines[at]), f"the time {what}, from {times[at]:.10g} to {times[at + 1]:.10g}"
            )
        return np.where(excess > slack, np.rint(excess), 0).astype(np.int64)
