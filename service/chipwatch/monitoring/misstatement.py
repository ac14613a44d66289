"""A `cut` message that changes the stated cut and not the force corrects a mistake, and shows no wear.

These records are stored as they are: see `session.durable`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import NamedTuple

from chipwatch.monitoring.reading import Reading
from chipwatch.numerics.state import stored


@dataclass(frozen=True)
class Limits:
    jump: float = 0.1  # of the coefficients; a smaller one may be the exponents' error
    same: float = 0.05  # within which a force has not changed
    steady: float = 0.03  # between the two halves of the revolutions that are judged
    judged_revolutions: int = 24
    returning_revolutions: int = 4  # whose mean shows that the jump is over
    most_held: int = 300  # revolutions, if they never become steady
    recent_gain: float = 0.2  # a revolution; so are the next two
    gradual_gain: float = 0.02
    gain_after_jump: float = 2e-4  # a jump that lasts becomes the rule in the end
    on_trial_s: float = 30.0  # of cutting, in which the force may yet follow a message that came early


LIMITS = Limits()


class Judged(NamedTuple):
    readings: Sequence[Reading] = ()  # that count now
    factors: list[float] | None = None  # by which all earlier ones are wrong


@stored
@dataclass
class Misstatement:
    """Holds readings back while they have jumped with the stated cut, until it is clear why."""

    recent: Reading | None = None  # a running mean of those that counted
    gradual: list[float] = field(default_factory=list)  # the two kc, as far as they got without a jump
    held: list[Reading] = field(default_factory=list)
    factors: list[float] | None = None  # of a correction that is on trial
    corrected_s: float = 0.0

    def judge(self, reading: Reading) -> Judged:
        if reading.time_s > self.corrected_s + LIMITS.on_trial_s:
            self.factors = None
        recent, count = self.recent, LIMITS.judged_revolutions
        restated = recent is not None and _is_restated(recent, reading)
        if recent is None or not (restated or self.factors):
            return self._count([reading])
        self.held.append(reading)
        newest = _mean(self.held[-LIMITS.returning_revolutions :])
        if _apart(newest.kc, recent.kc if restated else self.gradual) < LIMITS.jump:
            return self._count([reading])
        if len(self.held) < count:
            return Judged()
        judged = self.held[-count:]
        if _apart(_mean(judged[: count // 2]).kc, _mean(judged[count // 2 :]).kc) > LIMITS.steady:
            return Judged() if len(self.held) < LIMITS.most_held else self._count(judged)
        now, on_trial, self.factors = _mean(judged), self.factors, None
        if on_trial and _apart(_times(now.kc, on_trial), self.gradual) < LIMITS.same:
            return self._count(judged, [1 / factor for factor in on_trial])
        # If the jump leads back to where kc was, the force had changed first and the message came late.
        late = _apart(now.kc, self.gradual) < _apart(recent.kc, self.gradual)
        same_force = _apart(now.force_n, recent.force_n) < LIMITS.same
        if restated and same_force and not late and min(now.kc[0], recent.kc[0]) > 0:
            self.factors, self.corrected_s = _factors(recent, now), reading.time_s
        return self._count(judged, self.factors)

    def _count(self, readings: list[Reading], factors: list[float] | None = None) -> Judged:
        if factors:
            self.recent, self.gradual = None, []
        self.held = []
        for reading in readings:
            recent, gradual = self.recent, self.gradual or reading.kc
            near = _apart(reading.kc, gradual) < LIMITS.jump
            self.gradual = _towards(
                gradual, reading.kc, LIMITS.gradual_gain if near else LIMITS.gain_after_jump
            )
            if recent is None or recent.stated_mm != reading.stated_mm:
                self.recent = replace(reading)
            else:
                recent.kc = _towards(recent.kc, reading.kc, LIMITS.recent_gain)
                recent.force_n = _towards(recent.force_n, reading.force_n, LIMITS.recent_gain)
        return Judged(readings, factors)


def _is_restated(before: Reading, now: Reading) -> bool:
    """By enough to explain a jump. The feed that a control reports is never quite the same twice."""
    return any(
        abs(new / old - 1) > LIMITS.same for old, new in zip(before.stated_mm, now.stated_mm, strict=True)
    )


def _factors(before: Reading, now: Reading) -> list[float]:
    """What the same force reads as now. Dividing by the force takes the noise out."""
    force = math.hypot(*before.force_n) / math.hypot(*now.force_n)
    tangential = force * now.kc[0] / before.kc[0]
    has_radial = min(now.kc[1] / now.kc[0], before.kc[1] / before.kc[0]) > LIMITS.same
    return [tangential, force * now.kc[1] / before.kc[1] if has_radial else tangential]


def _mean(readings: list[Reading]) -> Reading:
    kc, force_n = (
        [fmean(getattr(reading, name)[pair] for reading in readings) for pair in range(2)]
        for name in ("kc", "force_n")
    )
    return replace(readings[-1], kc=kc, force_n=force_n)


def _apart(one: Sequence[float], other: Sequence[float]) -> float:
    return math.dist(one, other) / math.hypot(*other)


def _times(pair: Sequence[float], factors: Sequence[float]) -> list[float]:
    return [pair[0] * factors[0], pair[1] * factors[1]]


def _towards(old: Sequence[float], new: Sequence[float], gain: float) -> list[float]:
    return [old[0] + gain * (new[0] - old[0]), old[1] + gain * (new[1] - old[1])]
