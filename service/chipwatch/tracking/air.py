"""Telling air from cutting, and measuring the zero in it."""

import math
from dataclasses import dataclass

import numpy as np

from chipwatch.numerics.compiled import Floats
from chipwatch.numerics.state import Stateful
from chipwatch.sensor.statistics import Summary
from chipwatch.sensor.zero import Zero
from chipwatch.tracking.setup import Setup


@dataclass(frozen=True)
class Limits:
    contact: float = 0.04  # share of the last cut's force under which nothing counts as contact
    hum: float = 0.2  # share of its ripple that air may have: hum and unbalance have no mean, as any cut has
    zero_sigmas: float = 5.0  # by which the mean may lie off the zero
    most_zero_error: float = 0.4  # of the last cut's force, however old the zero is
    mean_chi2: float = 12.0  # by which noise may move the mean
    hum_growth: float = 4.0  # times the hum so far
    structured_noise: float = 0.2  # share of the noise that may look structured by chance
    variance_sigmas: float = 6.0  # by which its variance may grow by chance
    gain: float = 0.05  # a revolution, by which noise and hum are followed
    most_growth: float = 1.5  # of the noise in one revolution, so that a slow entry is not learned as air
    hum_values: float = 8.0  # independent values of the hum in a revolution
    held_revolutions: int = 2  # until air reaches the zero: by then it cannot be part of an entry
    first_revolutions: int = 4  # of a session, which reach it at once


LIMITS = Limits()


class Air(Stateful):
    """`kc` is that of the last cut, or 0."""

    STATE = ("variance", "hum", "held")

    def __init__(self, zero: Zero) -> None:
        self._zero = zero
        self.variance: float | None = None  # of x and y together; None until some air has been seen
        self.hum = 0.0  # the part of that which is not white
        self.held: list[Floats] = []

    def shift(self, seen: Summary) -> float:
        """The squared distance of the mean of x and y from the zero."""
        return float(((seen.mean[:2] - self._zero.value[:2]) ** 2).sum())

    @staticmethod
    def _least_force(setup: Setup, kc: float) -> float:
        return max(setup.softest_kc, LIMITS.contact * kc) * setup.geometry.unit_rms

    def least_ripple(self, setup: Setup, kc: float) -> float:
        return max(self._least_force(setup, kc), LIMITS.hum * kc * setup.geometry.unit_ripple)

    def resembles(self, setup: Setup, kc: float, seen: Summary) -> bool:
        """These samples look like the air seen before."""
        if self.variance is None:
            return False
        of_zero = LIMITS.zero_sigmas**2 * float(self._zero.variance[:2].sum())
        if kc:
            of_zero = min(of_zero, (LIMITS.most_zero_error * kc * setup.geometry.unit_rms) ** 2)
        of_noise, ripple = LIMITS.mean_chi2 * self.variance / seen.usable, self.least_ripple(setup, kc) ** 2
        still = self.shift(seen) <= of_noise + self.hum + of_zero + self._least_force(setup, kc) ** 2
        smooth = (
            seen.structured <= LIMITS.hum_growth * self.hum + ripple + LIMITS.structured_noise * self.variance
        )
        noise = self.variance * (1 + LIMITS.variance_sigmas / math.sqrt(seen.usable))
        return still and smooth and seen.variance <= noise + (LIMITS.hum_growth - 1) * self.hum + ripple

    def note(self, seen: Summary, age: int, kc: float, new_kind: bool) -> None:
        """Take in a revolution of air that has `age` others before it."""
        variance = np.nan_to_num(seen.variances) / seen.usable + seen.structured / LIMITS.hum_values
        if self.variance is None or new_kind:
            self.variance, self.hum = seen.variance, seen.structured
            self._zero.observe(seen.mean, variance)
        elif age:  # the first revolution may hold the end of an exit
            self.held.append(np.array([seen.mean, variance]))
        if len(self.held) > (LIMITS.held_revolutions if kc or age >= LIMITS.first_revolutions else 0):
            self._zero.observe(*self.held.pop(0))
        capped = min(seen.variance, LIMITS.most_growth * self.variance + 1e-12)
        self.variance += max(LIMITS.gain, 1 / (age + 1)) * (capped - self.variance)
        self.hum += LIMITS.gain * (seen.structured - self.hum)
