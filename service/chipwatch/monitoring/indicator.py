"""One wear indicator: a noisy value for each revolution, smoothed and set against its baseline.

These records are stored as they are: see `session.durable`.
"""

import math
from dataclasses import dataclass

from chipwatch.numerics.state import stored


@dataclass(frozen=True)
class Limits:
    settling_revolutions: int = 5  # just after the first lock, run-out and exponents are still rough
    fewest_revolutions: int = 24  # of a baseline
    most_revolutions: int = 300  # after these, a baseline within the next will do
    useless: float = 0.04  # relative sigma
    trend_sigmas: float = 3.5
    unsettled: float = 0.03  # share by which the first revolutions may trend
    early_wear: float = 0.08  # at most, that a baseline is corrected by
    exponent_revolutions: int = 90  # later, wear itself moves the exponent
    final_lengths: float = 5.0  # times its own length, after which a baseline is final
    most_gain: float = 1 / 6  # of the smoothing, a revolution
    noise_gain: float = 0.02
    double_noise: float = 1.25  # variance of a doubly smoothed value, in gains times the noise


LIMITS = Limits()


@stored
@dataclass
class Baseline:
    """The mean of the first steady revolutions, corrected for two things that show only later.

    The tool may have worn meanwhile; and those revolutions' kc depends on an exponent that was still rough.
    """

    kc: float | None = None
    sigma: float = 0.0  # relative
    final: bool = False
    revolutions: int = 0
    sums: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 0.0)  # of t, t², kc and t kc
    first: tuple[float, float, float] | None = None  # count, mean time and mean kc of the first revolutions
    early_wear: float | None = None  # what that mean owes to wear
    exponent_factor: float = 1.0

    def add(self, time_s: float, kc: float, exponent_factor: float, noise: float, precision: float) -> None:
        """kc owes `exponent_factor` to the exponent, up to a constant, and has the variance `noise`."""
        kc, (t, tt, k, tk) = kc / exponent_factor, self.sums
        self.sums = t + time_s, tt + time_s**2, k + kc, tk + time_s * kc
        count = self.revolutions = self.revolutions + 1
        if count < LIMITS.fewest_revolutions:
            return
        time, square, mean, product = (s / count for s in self.sums)
        span = math.sqrt(max(square - time**2, 1e-30))
        slope, sigma = (product - time * mean) / span**2, math.sqrt(noise / count) / exponent_factor
        trending = abs(slope) * span > LIMITS.trend_sigmas * sigma
        if self.first is None:
            if trending and abs(slope) * span > LIMITS.unsettled * abs(mean):
                self.revolutions, self.sums = 0, (0.0, 0.0, 0.0, 0.0)
            elif sigma < (precision if count < LIMITS.most_revolutions else LIMITS.useless) * mean:
                self.first, self.sigma = (float(count), time, mean), sigma / mean
        if self.first is not None:
            length, middle_s, first_mean = self.first
            if (
                self.early_wear is None
                and count >= LIMITS.final_lengths / 2 * length
                and trending
                and slope > 0
            ):
                self.early_wear = min(slope * middle_s, LIMITS.early_wear * first_mean)
            if count <= max(length, LIMITS.exponent_revolutions):
                self.exponent_factor = exponent_factor
            self.kc = (first_mean - (self.early_wear or 0.0)) * self.exponent_factor
            self.final = count >= LIMITS.final_lengths * length


@stored
@dataclass
class Indicator:
    precision: float  # the relative sigma aimed at, for the baseline and the smoothed value alike
    baseline: Baseline
    revolutions: int = -LIMITS.settling_revolutions
    last: float = 0.0
    noise: float = 0.0  # a revolution's variance
    smoothed: tuple[float, float, float] = (0.0, 0.0, 0.0)  # once, twice, and quickly
    systematic: float = 0.0  # relative sigma that no smoothing removes
    sensitivity: float | None = None  # the share by which kc moves with the exponent

    @property
    def _gain(self) -> float:
        wanted = (self.precision * self.smoothed[0]) ** 2 / (LIMITS.double_noise * self.noise + 1e-300)
        return max(min(wanted, LIMITS.most_gain), 1 / LIMITS.most_revolutions, 1 / self.revolutions)

    def add(self, time_s: float, kc: float, exponent_factor: float) -> None:
        count = self.revolutions = self.revolutions + 1
        if count <= 0:
            return
        if count > 1:
            step = (kc - self.last) ** 2 / 2
            step = min(step, 9 * self.noise + (1e-3 * kc) ** 2) if count > 8 else step  # a jump is no noise
            self.noise += max(LIMITS.noise_gain, 1 / (count - 1)) * (step - self.noise)
        self.last, gain, (once, twice, quick) = kc, self._gain, self.smoothed
        once += gain * (kc - once)
        twice = once if gain == 1 / count else twice + gain * (once - twice)
        self.smoothed = once, twice, quick + min(4 * gain, 1.0) * (kc - quick)
        if not self.baseline.final:
            self.baseline.add(time_s, kc, exponent_factor, self.noise, self.precision)

    def rise(self) -> tuple[float, float] | None:
        """Share above the baseline, and one sigma of it."""
        baseline = self.baseline.kc
        if baseline is None or self.revolutions < LIMITS.fewest_revolutions:
            return None
        (once, twice, quick), variance = self.smoothed, self._gain * self.noise
        # Double smoothing follows a ramp without lag but overshoots a step; the quick mean holds it back.
        kc = min(2 * once - twice, quick + 3 * math.sqrt(2 * variance) + 0.005 * abs(quick))
        sigma = math.sqrt(LIMITS.double_noise * variance) / baseline
        return kc / baseline - 1, math.hypot(sigma, self.baseline.sigma, self.systematic)
