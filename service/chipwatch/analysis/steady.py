"""Tells air, entry, steady cut and exit apart, from the statistics of each revolution.

Air is not simply where the force is zero, since the amplifier has an offset. Nor is it simply where the force
has no ripple, since a four-flute slot has none either. It is the smallest force among those without ripple.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from chipwatch.recordings.table import Floats, Integers

AIR = 0.12
"""Of the cut's load."""


@dataclass(frozen=True)
class Revolutions:
    number: Integers
    count: Floats
    mean: Floats
    """One row a revolution, one column a channel."""
    ripple: Floats
    """The rms about the mean, without white noise."""
    spread: Floats
    """The same with the noise."""


@dataclass(frozen=True)
class Zero:
    """The amplifier's zero, as a straight line over the revolution's number."""

    number: float
    value: Floats
    slope: Floats

    def at(self, numbers: Floats | Integers) -> Floats:
        return self.value + np.outer(numbers - self.number, self.slope)


@dataclass(frozen=True)
class Steady:
    first: int
    last: int | None
    """None if the cut is steady to the end of the recording."""
    zero: Zero | None
    unsteady: bool


def find_steady(turns: Revolutions) -> Steady:
    """The longest cut, without its entry and its exit."""
    if len(turns.number) < 6:
        return Steady(int(turns.number[0]), None, None, False)
    zero = _find_zero(turns)
    mean = turns.mean if zero is None else turns.mean - zero.at(turns.number)
    load = _load(mean, turns.ripple)
    top = _top(load)
    start, stop = (0, len(load)) if zero is None else _longest_run(load > AIR * top)

    features = np.column_stack([mean, turns.spread])[start:stop]
    full = _smooth(load)[start:stop] >= 0.7 * _top(load[start:stop])
    level = np.median(features[full], axis=0)
    distance = np.linalg.norm(features - level, axis=1)
    scatter = (
        float(np.median(np.linalg.norm(np.diff(features[full], axis=0), axis=1))) if full.sum() > 1 else 0.0
    )
    size = float(np.linalg.norm(level))
    # A recording that starts or ends in the cut is trimmed only if it clearly holds an entry or an exit.
    ends = []
    for beside_air, order in ((start > 0, slice(None)), (stop < len(load), slice(None, None, -1))):
        trim = 0
        if beside_air or distance[order][0] > max(0.15 * size, 4 * scatter):
            trim = int(np.argmax(_smooth(distance)[order] <= max(0.01 * size, 1.5 * scatter)))
            trim += 1 + trim // 4
        ends.append(trim)
    if sum(ends) >= stop - start:
        ends = [int(np.argmin(distance)), len(distance) - 1 - int(np.argmin(distance))]
    inside = distance[ends[0] : len(distance) - ends[1]]
    strays = float(np.mean(inside > max(0.15 * size, 4 * scatter)))
    unsteady = strays > 0.05 or 3 * len(inside) < len(distance)
    last = stop - 1 - ends[1]
    return Steady(
        int(turns.number[start + ends[0]]),
        None if last == len(load) - 1 else int(turns.number[last]),
        zero,
        unsteady,
    )


def _find_zero(turns: Revolutions) -> Zero | None:
    ripple = _smooth(turns.ripple)
    quiet = ripple <= 0.25 * ripple.max()
    size = np.linalg.norm(turns.mean, axis=1)
    seed = int(np.argmin(np.where(quiet, size, np.inf) if quiet.any() else size))
    zero = Zero(0.0, turns.mean[seed], np.zeros(turns.mean.shape[1]))
    for _ in range(4):
        load = _load(turns.mean - zero.at(turns.number), turns.ripple)
        top = _top(load)
        air = _smooth(load) < AIR * top
        if (in_cut := np.median(ripple[_smooth(load) >= 0.7 * top])) > 0.3 * top:
            air |= (ripple < AIR * in_cut) & (load < 3 * AIR * top)  # no teeth: only the zero has moved
        if air.sum() < 2 or top < max(np.median(turns.spread[air]), 0.1 * size[seed]):
            return None
        # Following even a rough slope finds the air that has drifted away, on the other side of the cut.
        zero = _fit_zero(turns, _clear_of_the_cut(air), reach=30)
    return _fit_zero(turns, _clear_of_the_cut(air), reach=5)


def _clear_of_the_cut(air: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The first touches of a slow entry pass for air, so what lies next to a cut is left out."""
    clear = np.zeros_like(air)
    for start, stop in _runs(air):
        margin = min(max((stop - start) // 3, 1), 30)
        clear[start + margin * (start > 0) : stop - margin * (stop < len(air))] = True
    return clear if clear.any() else air


def _fit_zero(turns: Revolutions, air: NDArray[np.bool_], reach: float) -> Zero:
    """With a slope if it is significant, and the recording is at most `reach` times the air's span."""
    number, mean = turns.number[air].astype(np.float64), turns.mean[air]
    centre, value = float(number.mean()), mean.mean(axis=0)
    slope = np.zeros_like(value)
    if len(number) >= 4 and reach * np.ptp(number) >= np.ptp(turns.number):
        lever = number - centre
        slope = lever @ (mean - value) / (lever @ lever)
        error = (mean - value - np.outer(lever, slope)).std(axis=0, ddof=2) / np.sqrt(lever @ lever)
        slope[np.abs(slope) < 3 * error] = 0
    return Zero(centre, value, slope)


def _load(mean: Floats, ripple: Floats) -> Floats:
    return np.asarray(np.hypot(np.linalg.norm(mean, axis=1), ripple))


def _smooth(values: Floats) -> Floats:
    return np.asarray(np.median(sliding_window_view(np.pad(values, 1, mode="edge"), 3), axis=1))


def _top(load: Floats) -> float:
    return float(_smooth(load).max())


def _runs(flags: NDArray[np.bool_]) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _longest_run(flags: NDArray[np.bool_]) -> tuple[int, int]:
    return max(_runs(flags), key=lambda run: run[1] - run[0])
