"""When a wear indicator will reach a limit, from a line through the tool's life or its later half."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from chipwatch.numerics.compiled import Matrix, kernel
from chipwatch.numerics.state import stored


@dataclass(frozen=True)
class Limits:
    most_bins: int = 64
    fewest_bins: int = 8
    significant_sigmas: float = 5.0  # of the slope
    same_pace_sigmas: float = 2.5  # within which the later half's slope is that of the whole life
    interval_sigmas: float = 2.2  # Student's 95 % for few bins
    most_memory: float = 0.9  # correlation of neighbouring residuals


LIMITS = Limits()


class _Line(NamedTuple):
    middle: float
    mean: float
    slope: float
    error: float  # of the slope
    mean_variance: float
    span: float


@kernel
def _line(bins: Matrix, column: int) -> tuple[float, ...]:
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
    memory = min(max(lagged / squares, 0.0), LIMITS.most_memory)
    variance = squares / (count - 2) * (1 + memory) / (1 - memory)
    return middle, mean, slope, math.sqrt(variance / spread), variance / count, bins[-1, 0] - bins[0, 0]


@stored
@dataclass
class Trend:
    """Keeps means of (time, kc, radial kc) in bins that double in width as the life goes on."""

    bins: list[list[float]] = field(default_factory=list)
    width: int = 8  # revolutions
    count: int = 0  # of those in the open bin, which has these sums
    sums: list[float] = field(default_factory=lambda: [0.0] * 3)

    def add(self, *values: float) -> bool:
        """Returns whether a bin was completed."""
        self.sums, self.count = [s + v for s, v in zip(self.sums, values, strict=True)], self.count + 1
        if self.count < self.width:
            return False
        self.bins.append([s / self.count for s in self.sums])
        self.count, self.sums = 0, [0.0] * 3
        if len(self.bins) == LIMITS.most_bins:
            self.bins, self.width = (
                np.array(self.bins).reshape(-1, 2, 3).mean(axis=1).tolist(),
                2 * self.width,
            )
        return True

    def rescale(self, factors: Sequence[float]) -> None:
        for row in (*self.bins, self.sums):
            row[1:] = row[1] * factors[0], row[2] * factors[1]

    def crossing(self, column: int, limit: float, least_rise: float) -> tuple[float, float, float] | None:
        """The time at which a column reaches `limit`, with its 95 % interval; None without a clear rise."""
        if len(self.bins) < LIMITS.fewest_bins:
            return None
        bins = np.array(self.bins)
        later = bins[-max(LIMITS.fewest_bins, len(bins) // 2) :]
        line, whole = _Line(*_line(later, column)), _Line(*_line(bins, column))
        if abs(whole.slope - line.slope) < LIMITS.same_pace_sigmas * line.error:
            line = whole
        middle, mean, slope, error, mean_variance, span = line
        if slope <= LIMITS.significant_sigmas * error or slope * span < least_rise:
            return None
        gap, gap_error = limit - mean, 2 * math.sqrt(mean_variance + (least_rise / 2) ** 2)
        return (
            middle + gap / slope,
            middle
            + (gap - gap_error) / (slope + math.copysign(LIMITS.interval_sigmas * error, gap - gap_error)),
            middle
            + (gap + gap_error) / (slope - math.copysign(LIMITS.interval_sigmas * error, gap + gap_error)),
        )
