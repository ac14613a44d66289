"""One wear indicator: a noisy value for each revolution, smoothed and set against its baseline.

These records are stored as they are: see `session.durable`.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from chipwatch.numerics.state import stored


@dataclass(frozen=True)
class Limits:
    settling_revolutions: int = 5  # just after the first lock, run-out and exponents are still rough
    fewest_revolutions: int = 24  # of a baseline
    fewest_of_pass: int = 8  # of a first pass that has to stand in for one
    most_revolutions: int = 300  # after these, a baseline within the next will do
    useless: float = 0.04  # relative sigma
    trend_sigmas: float = 3.5
    unsettled: float = 0.03  # share by which the first revolutions may trend
    early_wear: float = 0.08  # at most, that a baseline is corrected by
    final_lengths: float = 5.0  # times its own length, after which a baseline is final
    most_gain: float = 1 / 6  # of the smoothing, a revolution
    # Of the value, and the next: so far beyond the quick mean, smoothing starts anew.
    overshoot: float = 0.005
    overshoot_sigmas: float = 3.0
    noise_gain: float = 0.02
    double_noise: float = 1.25  # variance of a doubly smoothed value, in gains times the noise


LIMITS = Limits()


class Rise(NamedTuple):
    share: float  # above the baseline
    sigma: float


@stored
@dataclass
class Mean:
    """Of a tool's first revolutions."""

    revolutions: int
    time_s: float
    kc: float
    sigma: float  # relative


@stored
@dataclass
class Baseline:
    """The mean of the first steady revolutions, less the wear that later ones show to have been in it."""

    kc: float | None = None
    sigma: float = 0.0  # relative
    final: bool = False
    given: bool = False
    revolutions: int = 0
    sums: list[float] = field(default_factory=lambda: [0.0] * 5)  # of t, t², kc, t kc and kc²
    first: Mean | None = None  # once it is precise enough
    first_pass: Mean | None = None  # if that ended sooner

    def add(self, time_s: float, kc: float, noise: float, precision: float) -> None:
        """kc has the variance `noise`."""
        terms = (time_s, time_s**2, kc, time_s * kc, kc**2)
        self.sums = [total + term for total, term in zip(self.sums, terms, strict=True)]
        count = self.revolutions = self.revolutions + 1
        if count < LIMITS.fewest_revolutions:
            return
        time, time_square, mean, product, square = (total / count for total in self.sums)
        span = math.sqrt(max(time_square - time**2, 1e-30))
        change, sigma = (product - time * mean) / span, math.sqrt(noise / count)  # over one `span`
        trending = abs(change) > LIMITS.trend_sigmas * sigma
        if (first := self.first) is not None:
            allowed = noise * (1 + LIMITS.trend_sigmas * math.sqrt(2 / count)) + (precision * mean) ** 2
            if square - mean**2 - change**2 > allowed:  # a step says nothing of the time before it
                self.final = True
            elif trending and change > 0 and count >= LIMITS.final_lengths / 2 * first.revolutions:
                self.kc = first.kc - min(change / span * first.time_s, LIMITS.early_wear * first.kc)
                self.final = True
            else:
                self.final = count >= LIMITS.final_lengths * first.revolutions
        elif trending and self.first_pass:
            self.kc, self.sigma, self.final = self.first_pass.kc, self.first_pass.sigma, True
        elif trending and abs(change) > LIMITS.unsettled * abs(mean):
            self.revolutions, self.sums = 0, [0.0] * 5
        elif sigma < (precision if count < LIMITS.most_revolutions else LIMITS.useless) * mean:
            self.first, self.kc, self.sigma = Mean(count, time, mean, sigma / mean), mean, sigma / mean

    def end_pass(self, noise: float) -> None:
        """The next pass may meet other stock or a more worn tool, and must not be mixed in unseen."""
        count = self.revolutions
        if self.kc is not None:
            self.final = True
        elif count >= LIMITS.fewest_of_pass and not self.first_pass:
            time, mean, sigma = self.sums[0] / count, self.sums[2] / count, math.sqrt(noise / count)
            if sigma < LIMITS.useless * mean:
                self.first_pass = Mean(count, time, mean, sigma / mean)

    def rescale(self, factor: float) -> None:
        if self.kc is not None and not self.given:
            self.kc *= factor
        self.sums = [total * factor**power for total, power in zip(self.sums, (0, 0, 1, 1, 2), strict=True)]
        for mean in filter(None, (self.first, self.first_pass)):
            mean.kc *= factor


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

    @property
    def _gain(self) -> float:
        wanted = (self.precision * self.smoothed[0]) ** 2 / (LIMITS.double_noise * self.noise + 1e-300)
        return max(min(wanted, LIMITS.most_gain), 1 / LIMITS.most_revolutions, 1 / self.revolutions)

    def add(self, time_s: float, kc: float) -> None:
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
        quick += min(4 * gain, 1.0) * (kc - quick)
        # Double smoothing follows a ramp without lag but overshoots a step, which the quick mean shows.
        overshoot = math.copysign(1.0, once - twice) * (2 * once - twice - quick)
        if overshoot > LIMITS.overshoot_sigmas * math.sqrt(2 * gain * self.noise) + LIMITS.overshoot * abs(
            quick
        ):
            once = twice = quick
        self.smoothed = once, twice, quick
        if not self.baseline.final:
            self.baseline.add(time_s, kc, self.noise, self.precision)

    def rescale(self, factor: float) -> None:
        """All but the baseline."""
        once, twice, quick = self.smoothed
        self.smoothed = factor * once, factor * twice, factor * quick
        self.last, self.noise = factor * self.last, factor**2 * self.noise

    @property
    def overdue(self) -> bool:
        """A baseline should have come by now."""
        return self.baseline.kc is None and self.revolutions > LIMITS.most_revolutions

    def rise(self) -> Rise | None:
        baseline = self.baseline.kc
        if baseline is None or self.revolutions < LIMITS.fewest_revolutions:
            return None
        kc, variance = 2 * self.smoothed[0] - self.smoothed[1], self._gain * self.noise
        lasting = kc * math.hypot(self.baseline.sigma, self.systematic)
        return Rise(kc / baseline - 1, math.sqrt(LIMITS.double_noise * variance + lasting**2) / baseline)
