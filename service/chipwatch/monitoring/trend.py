"""When a wear indicator will reach a limit, from a line through the tool's life or its later half."""

import math
from typing import NamedTuple

import numpy as np

from chipwatch.checkpoint import Stateful
from chipwatch.numerics.compiled import Floats, kernel

_MOST_BINS, _FEWEST_BINS = 64, 8
_SIGNIFICANT = 5.0  # standard errors


class _Line(NamedTuple):
    middle: float
    mean: float
    slope: float
    error: float  # of the slope
    mean_variance: float
    span: float


@kernel
def _line(bins: Floats, column: int) -> tuple[float, ...]:
    """Least squares, with errors widened by as much as the residuals hang together. See `_Line`."""
    count, middle, mean = bins.shape[0], 0.0, 0.0
    for i in range(count):
        middle, mean = middle + bins[i, 0] / count, mean + bins[i, column] / count
    spread = product = 0.0
    for i in range(count):
        spread += (bins[i, 0] - middle) ** 2
        product += (bins[i, 0] - middle) * (bins[i, column] - mean)
    slope, squares, lagged, last = product / spread, 1e-300, 0.0, 0.0
    for i in range(count):
        residual = bins[i, column] - mean - slope * (bins[i, 0] - middle)
        squares, lagged, last = squares + residual**2, lagged + residual * last, residual
    memory = min(max(lagged / squares, 0.0), 0.9)
    variance = squares / (count - 2) * (1 + memory) / (1 - memory)
    return middle, mean, slope, math.sqrt(variance / spread), variance / count, bins[-1, 0] - bins[0, 0]


class Trend(Stateful):
    """Keeps means of (time, tangential, radial) in bins that double in width as the life goes on."""

    STATE = ("bins", "width", "sums", "count")

    def __init__(self) -> None:
        self.bins: list[list[float]] = []
        self.width, self.count, self.sums = 8, 0, [0.0] * 3

    def add(self, *values: float) -> bool:
        """Returns whether a bin was completed."""
        self.sums, self.count = [s + v for s, v in zip(self.sums, values, strict=True)], self.count + 1
        if self.count < self.width:
            return False
        self.bins.append([s / self.count for s in self.sums])
        self.count, self.sums = 0, [0.0] * 3
        if len(self.bins) == _MOST_BINS:
            self.bins, self.width = (
                np.array(self.bins).reshape(-1, 2, 3).mean(axis=1).tolist(),
                2 * self.width,
            )
        return True

    def crossing(self, column: int, limit: float, least_rise: float) -> list[float] | None:
        """The time at which a column reaches `limit`, with its 95 % interval; None without a clear rise."""
        if len(self.bins) < _FEWEST_BINS:
            return None
        bins = np.array(self.bins)
        later = bins[-max(_FEWEST_BINS, len(bins) // 2) :]
        line, whole = _Line(*_line(later, column)), _Line(*_line(bins, column))
        if abs(whole.slope - line.slope) < 2.5 * line.error:  # wear has kept its pace, so all of it counts
            line = whole
        middle, mean, slope, error, mean_variance, span = line
        if slope <= _SIGNIFICANT * error or slope * span < least_rise:
            return None
        gap, gap_error = limit - mean, 2 * math.sqrt(mean_variance + (least_rise / 2) ** 2)
        return [
            middle + gap / slope,
            middle + (gap - gap_error) / (slope + math.copysign(2.2 * error, gap - gap_error)),
            middle + (gap + gap_error) / (slope - math.copysign(2.2 * error, gap + gap_error)),
        ]
