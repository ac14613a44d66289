"""One wear indicator: a force per chip area, lap by lap, against its baseline."""

import math

from chipwatch.checkpoint import Stateful

_FEWEST_LAPS, _MOST_LAPS = 24, 300  # of a baseline
_SETTLING_LAPS = 5  # just after the first lock, run-out and shapes are still rough
_SHAPE_LAPS = 90
_USELESS = 0.04  # a baseline that is less sure than this is none


class Baseline(Stateful):
    """The mean of the first steady laps, corrected for two things that show only later.

    The tool may have worn meanwhile; and those laps' levels lean on a shape that was still rough. It is
    final after five times its own length.
    """

    STATE = ("value", "sigma", "final", "count", "sums", "first", "worn", "lean")

    def __init__(self, precision: float, given: float | None) -> None:
        self._precision = precision
        self.value, self.sigma, self.final = given, 0.0, given is not None
        self._restart()

    def _restart(self) -> None:
        self.count, self.sums = 0, [0.0] * 4  # of t, t², y and t y
        self.first: list[float] | None = None  # count, mean time and mean of the first laps
        self.lean = 1.0
        self.worn: float | None = None  # what that mean owes to wear

    def add(self, time_s: float, value: float, lean: float, noise: float) -> None:
        """`lean` is the factor that the value owes to the shape, up to a constant; `noise` its variance."""
        value, self.count = value / lean, self.count + 1
        self.sums = [
            s + v for s, v in zip(self.sums, (time_s, time_s**2, value, time_s * value), strict=True)
        ]
        if self.count < _FEWEST_LAPS:
            return
        time, square, mean, product = (s / self.count for s in self.sums)
        span = math.sqrt(max(square - time**2, 1e-30))
        slope, sigma = (product - time * mean) / span**2, math.sqrt(noise / self.count) / lean
        trending = abs(slope) * span > 3.5 * sigma
        if self.first is None:
            if trending and abs(slope) * span > 0.03 * abs(mean):  # not settled
                self._restart()
            elif sigma < (self._precision if self.count < _MOST_LAPS else _USELESS) * mean:
                self.first, self.sigma = [self.count, time, mean], sigma / mean
        if self.first is not None:
            laps, middle_s, first_mean = self.first
            if self.worn is None and self.count >= 2.5 * laps and trending and slope > 0:
                self.worn = min(slope * middle_s, 0.08 * first_mean)
            if self.count <= max(laps, _SHAPE_LAPS):  # later, wear itself moves the shape
                self.lean = lean
            self.value, self.final = (first_mean - (self.worn or 0.0)) * self.lean, self.count >= 5 * laps


class Indicator(Stateful):
    """`precision` is the relative sigma aimed at, for the baseline and the smoothed value alike."""

    STATE = ("baseline", "count", "last", "noise", "smooth")

    def __init__(self, precision: float, baseline: float | None) -> None:
        self._precision, self.baseline = precision, Baseline(precision, baseline)
        self.count = -_SETTLING_LAPS
        self.last = self.noise = 0.0  # the previous value, and a lap's variance
        self.smooth = [0.0] * 3  # smoothed once, twice, and quickly

    @property
    def _gain(self) -> float:
        wanted = (self._precision * self.smooth[0]) ** 2 / (1.25 * self.noise + 1e-300)
        return max(min(wanted, 1 / 6), 1 / 300, 1 / self.count)

    def add(self, time_s: float, value: float, lean: float) -> None:
        self.count += 1
        if self.count <= 0:
            return
        if self.count > 1:
            step = (value - self.last) ** 2 / 2
            step = min(step, 9 * self.noise + (1e-3 * value) ** 2) if self.count > 8 else step
            self.noise += max(0.02, 1 / (self.count - 1)) * (step - self.noise)
        self.last, gain = value, self._gain
        once = self.smooth[0] + gain * (value - self.smooth[0])
        twice = once if gain == 1 / self.count else self.smooth[1] + gain * (once - self.smooth[1])
        self.smooth = [once, twice, self.smooth[2] + min(4 * gain, 1.0) * (value - self.smooth[2])]
        if not self.baseline.final:
            self.baseline.add(time_s, value, lean, self.noise)

    def rise(self) -> tuple[float, float] | None:
        """Share above the baseline, and one sigma of it."""
        baseline = self.baseline.value
        if baseline is None or self.count < _FEWEST_LAPS:
            return None
        (once, twice, quick), variance = self.smooth, self._gain * self.noise
        # Double smoothing follows a ramp without lag but overshoots a step; the quick mean holds it back.
        value = min(2 * once - twice, quick + 3 * math.sqrt(2 * variance) + 0.005 * abs(quick))
        return value / baseline - 1, math.hypot(math.sqrt(1.25 * variance) / baseline, self.baseline.sigma)
