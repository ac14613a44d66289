"""One wear indicator: a force per chip area, lap by lap, against its baseline."""

import math

from chipwatch.checkpoint import Stateful

_FEWEST_LAPS, _MOST_LAPS = 24, 300  # of a baseline
_SETTLING_LAPS = 5  # just after the first lock, run-out and shapes are still rough
_USELESS = 0.04  # a baseline that is less sure than this is none


class Indicator(Stateful):
    """`precision` is the relative sigma aimed at, for the baseline and the smoothed value alike."""

    STATE = (
        "settling",
        "count",
        "sums",
        "last",
        "noise",
        "smooth",
        "baseline",
        "baseline_sigma",
        "baseline_sums",
    )

    def __init__(self, precision: float, baseline: float | None) -> None:
        self._precision = precision
        self.baseline, self.baseline_sigma = baseline, 0.0
        self.settling = _SETTLING_LAPS
        self._restart()

    def _restart(self) -> None:
        self.count = 0
        self.sums = [0.0] * 4  # of t, t², y and t y
        self.baseline_sums: list[float] | None = None  # count and mean t, until the baseline is final
        self.last = self.noise = 0.0  # the previous value, and a lap's variance
        self.smooth = [0.0] * 3  # smoothed once, twice, and quickly

    @property
    def _gain(self) -> float:
        wanted = (self._precision * self.smooth[0]) ** 2 / (1.25 * self.noise + 1e-300)
        return max(min(wanted, 1 / 6), 1 / 300, 1 / max(self.count, 1))

    def add(self, time_s: float, value: float) -> None:
        if self.settling:
            self.settling -= 1
            return
        self.count += 1
        if self.count > 1:
            step = (value - self.last) ** 2 / 2
            step = min(step, 9 * self.noise + (1e-3 * value) ** 2) if self.count > 8 else step
            self.noise += max(0.02, 1 / (self.count - 1)) * (step - self.noise)
        self.last, gain = value, self._gain
        once = self.smooth[0] + gain * (value - self.smooth[0])
        twice = once if gain == 1 / self.count else self.smooth[1] + gain * (once - self.smooth[1])
        self.smooth = [once, twice, self.smooth[2] + min(4 * gain, 1.0) * (value - self.smooth[2])]
        if self.baseline is None or self.baseline_sums:
            self.sums = [
                s + v for s, v in zip(self.sums, (time_s, time_s**2, value, time_s * value), strict=True)
            ]
            self._learn_baseline()

    def _learn_baseline(self) -> None:
        if self.count < _FEWEST_LAPS:
            return
        time, square, mean, product = (s / self.count for s in self.sums)
        span = math.sqrt(max(square - time**2, 1e-30))
        slope, sigma = (product - time * mean) / span**2, math.sqrt(self.noise / self.count)
        trending = abs(slope) * span > 3.5 * sigma
        if self.baseline is not None and self.baseline_sums:
            # The tool wore while its baseline was taken. Once that trend is clear, go back to its start.
            laps, middle_s = self.baseline_sums
            if self.count >= 2.5 * laps and trending and slope > 0:
                self.baseline -= min(slope * middle_s, 0.08 * self.baseline)
                self.baseline_sums = None
            elif self.count >= 5 * laps:
                self.baseline_sums = None
        elif trending and abs(slope) * span > 0.03 * abs(mean):  # not settled
            self._restart()
        elif sigma <= self._precision * mean or (self.count >= _MOST_LAPS and sigma <= _USELESS * mean):
            self.baseline, self.baseline_sigma, self.baseline_sums = mean, sigma / mean, [self.count, time]

    def rise(self) -> tuple[float, float] | None:
        """Share above the baseline, and one sigma of it."""
        if self.baseline is None or self.count < _FEWEST_LAPS:
            return None
        once, twice, quick = self.smooth
        # Double smoothing follows a ramp without lag but overshoots a step; the quick mean holds it back.
        value = min(2 * once - twice, quick + 3 * math.sqrt(2 * self._gain * self.noise) + 0.005 * abs(quick))
        sigma = math.hypot(math.sqrt(1.25 * self._gain * self.noise) / self.baseline, self.baseline_sigma)
        return value / self.baseline - 1, sigma
