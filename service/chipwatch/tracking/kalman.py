"""A Kalman filter, one step a revolution, over all that the estimators take as given.

It follows angle, speed, run-out and offsets with coefficients of its own, so that no estimator's choice
or ripple feeds back into the signal.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chipwatch.mechanics.geometry import TURN
from chipwatch.numerics.compiled import Floats, Matrix, Vector, inner, kernel
from chipwatch.numerics.linalg import dot, inverse, times
from chipwatch.numerics.state import Stateful, stored
from chipwatch.sensor.zero import Zero
from chipwatch.tracking.parameters import (
    ANGLE,
    KC,
    LAW,
    OFFSET,
    PHASE,
    SIZE,
    SPEED,
    TREND,
    TYPICAL,
    WALK,
    WIDEST,
    keep_physical,
    scaled,
    spreads,
)
from chipwatch.tracking.regression import MODEL_ERROR, Equations, Weights, offset_trust


@dataclass(frozen=True)
class Motion:
    speed_walk: float = 3e-4  # relative, a revolution; it adapts to the spindle, between the next two
    least_speed_walk: float = 5e-5
    most_speed_walk: float = 5e-3
    adaptation: float = 0.2  # share of that adaptation in one revolution
    least_power: float = 0.3  # of the corrections, in sigma²: smaller ones say little about the walk
    announced_speed: float = 0.005  # one sigma, relative, of the speed just after a `cut` message
    travel_kept: float = 0.96  # a revolution: the speed reported is that of about 25
    drift_n_per_s: float = 0.7  # by which an offset's sigma grows
    trailing: float = 0.25  # share of an offset by which the filter may trail a drift
    phase_step_rad: float = 0.1  # one sigma of what a single revolution may move the angle by
    trend_chi2: float = 12.0  # from which a change of kc is expected to go on
    least_trend: float = 0.002  # one sigma, a revolution


MOTION = Motion()


@stored
class Belief(NamedTuple):
    """The next revolution is computed with `applied`: the mean, given the offsets that are trusted."""

    mean: Vector
    covariance: Matrix
    applied: Vector


class Weighting(NamedTuple):
    weights: Weights
    errors: Floats  # for each parameter: model error over noise, as it bears on one revolution's fit


@kernel
def reset(belief: Belief, a: int, value: float, variance: float) -> None:
    for b in range(SIZE):
        belief.covariance[a, b] = belief.covariance[b, a] = 0.0
    belief.mean[a], belief.applied[a], belief.covariance[a, a] = value, value, variance


@kernel
def _advance(belief: Belief, samples: float, revolutions: float, speed_walk: float) -> None:
    mean, covariance, applied = belief
    turns = TURN * math.floor((applied[PHASE] + applied[SPEED] * samples) / TURN)
    mean[PHASE] += mean[SPEED] * samples - turns
    applied[PHASE] += applied[SPEED] * samples - turns
    for a in range(SIZE):
        covariance[PHASE, a] += samples * covariance[SPEED, a]
    for a in range(SIZE):
        covariance[a, PHASE] += samples * covariance[a, SPEED]
    wander = revolutions * (speed_walk * mean[SPEED]) ** 2
    covariance[SPEED, SPEED] += wander
    covariance[PHASE, SPEED] += wander * samples / 2
    covariance[SPEED, PHASE] += wander * samples / 2
    covariance[PHASE, PHASE] += wander * samples**2 / 3 + 1e-10
    walk, widest = scaled(WALK, 1.0, applied[KC], 1.0), scaled(WIDEST, 1.0, applied[KC], 1.0)
    for a in range(SIZE):
        if covariance[a, a] < widest[a] ** 2:
            covariance[a, a] += min(revolutions * walk[a] ** 2, widest[a] ** 2)


@kernel
def _loosen_offsets(belief: Belief, zero_variance: Vector, between_teeth: bool, seconds: float) -> None:
    for c, a in enumerate(range(OFFSET.start, OFFSET.stop)):
        variance = belief.covariance[a, a]
        if between_teeth:  # the zero is measured there
            reset(belief, a, 0.0, zero_variance[c] + 1e-12)
        elif variance < zero_variance[c]:
            grown = 2 * MOTION.drift_n_per_s * seconds * max(math.sqrt(variance), 1.0)
            belief.covariance[a, a] = min(variance + grown, zero_variance[c])


@inner
def with_prior(matrix: Floats, spread: Floats, errors: Floats) -> Floats:
    """Covariance from one revolution alone, were the noise's variance `errors` times as large."""
    total, trust = np.empty((SIZE, SIZE)), np.empty(SIZE)
    for a in range(SIZE):
        trust[a] = 1 / math.sqrt(max(errors[a], 1e-6))
        for b in range(a + 1):
            total[a, b] = matrix[a, b] * trust[a] * trust[b]
        total[a, a] += spread[a] ** -2
    return inverse(total)


@inner
def _hidden_offsets(matrix: Floats, spread: Floats, errors: Floats) -> Floats:
    """The variance of the offsets that model error may mimic."""
    bias, least = np.zeros(3), MODEL_ERROR.faint_ripple
    if max(errors[OFFSET.start], errors[OFFSET.stop - 1]) > least:
        systematic = with_prior(matrix, spread, errors)
        for c, k in enumerate(range(OFFSET.start, OFFSET.stop)):
            bias[c] = MODEL_ERROR.hidden * systematic[k, k] if errors[k] > least else 0.0
    return bias


class Update(NamedTuple):
    belief: Belief
    offset_variance: Floats  # with what model error may hide


@kernel
def correct(before: Belief, equations: Equations, errors: Vector, force: float, drift: Vector) -> Update:
    """One update from a revolution's normal equations about `before.applied`.

    With `force` 0 no offset is applied; otherwise it is the largest that can be imagined. `drift` is the
    variance of a zero that was measured earlier, and 0 for one that never was.
    """
    at, information = before.applied, inverse(before.covariance)
    spread, gradient = spreads(at[SPEED], at[KC], force + 1e-9), np.empty(SIZE)
    for a in range(SIZE):
        gradient[a] = equations.vector[a]
        for b in range(SIZE):
            gradient[a] += information[a, b] * (before.mean[b] - at[b])
            information[a, b] += equations.matrix[a, b]
        # Model error returns in every revolution. So must the prior of what it pulls at, or it would win.
        if not math.isnan(TYPICAL[a]):
            information[a, a] += errors[a] / spread[a] ** 2
            gradient[a] += errors[a] / spread[a] ** 2 * (TYPICAL[a] - at[a])
    posterior = inverse(information)
    mean = times(posterior, gradient)
    for a in range(SIZE):
        mean[a] += at[a]
    keep_physical(mean)
    variance, bias = np.empty(3), _hidden_offsets(equations.matrix, spread, errors)
    for c, k in enumerate(range(OFFSET.start, OFFSET.stop)):
        variance[c] = posterior[k, k] + bias[c]
    trust, applied, rest = offset_trust(mean[OFFSET], variance), mean.copy(), posterior.copy()
    for c, k in enumerate(range(OFFSET.start, OFFSET.stop)):
        trust[c] = max(trust[c], drift[c] / (drift[c] + bias[c] + 1e-300))
        target, column = mean[k] * trust[c] if force > 0 else 0.0, rest[k].copy()
        miss = (target - applied[k]) / column[k]
        for a in range(SIZE):
            applied[a], share = applied[a] + column[a] * miss, column[a] / column[k]
            for b in range(SIZE):
                rest[a, b] -= share * column[b]
        applied[k] = target
    keep_physical(applied)
    return Update(Belief(mean, posterior, applied), variance)


@inner
def law_covariance(matrix: Floats, kc: float) -> Floats:
    """Of the law's six parameters from one revolution, all else being given."""
    own, spread = np.empty((6, 6)), spreads(1.0, kc, 1.0)
    for a in range(6):
        for b in range(6):
            own[a, b] = matrix[KC + a, KC + b]
        own[a, a] += spread[KC + a] ** -2
    return inverse(own)


@kernel
def own_step(equations: Equations, applied: Vector, trend_step: float) -> tuple[Floats, float]:
    """The step to the coefficients, angle and speed that fit this revolution best, given the trend.

    Also returns the chi-square that angle and speed gain, which is 2 on average if they were right.
    """
    matrix, rest, spread = (
        equations.matrix,
        equations.vector.copy(),
        spreads(applied[SPEED], applied[KC], 1.0),
    )
    for a in range(SIZE):
        rest[a] -= matrix[TREND, a] * trend_step
        if ANGLE.stop <= a < LAW.start or a == TREND:
            spread[a] = 1e-12
    spread[PHASE] = MOTION.phase_step_rad
    step = times(with_prior(matrix, spread, np.ones(SIZE)), rest)
    gain = dot(step, rest) - dot(times(law_covariance(matrix, applied[KC]), rest[LAW]), rest[LAW])
    step[TREND] = trend_step
    return step, gain


class Filter(Stateful):
    STATE = ("belief", "speed_walk", "correction", "correction_power", "angle_travelled", "samples_travelled")

    def __init__(self, parameters: Floats, covariance: Floats) -> None:
        self.belief = Belief(parameters.copy(), covariance.copy(), parameters.copy())
        self.speed_walk = MOTION.speed_walk
        self.correction, self.correction_power = 0.0, 1.0  # of the speed in sigmas: the last, the mean square
        self.angle_travelled = self.samples_travelled = 0.0

    @property
    def mean_speed(self) -> float:
        """Over the last few dozen revolutions, in rad a sample."""
        samples = self.samples_travelled
        return self.angle_travelled / samples if samples else self.belief.applied.item(SPEED)

    @property
    def phase_sigma(self) -> float:
        return math.sqrt(self.belief.covariance[PHASE, PHASE])

    def drifted(self, zero: Zero) -> Floats:
        """Variance of the lasting error of a zero that was measured in air, and not since.

        The belief trails a drift, and model error may have kept part of it from being applied.
        """
        applied, own = self.belief.applied[OFFSET], self.belief.covariance.diagonal()[OFFSET]
        unapplied = np.minimum((self.belief.mean[OFFSET] - applied) ** 2, 4 * zero.variance)
        return np.asarray(unapplied + own + np.minimum((MOTION.trailing * applied) ** 2, own))

    def advance(self, samples: int, revolution: int, zero: Zero, between_teeth: bool, seconds: float) -> None:
        _advance(self.belief, float(samples), samples / revolution, self.speed_walk)
        _loosen_offsets(self.belief, zero.variance, between_teeth, seconds)
        kept = MOTION.travel_kept
        self.angle_travelled = kept * self.angle_travelled + self.belief.applied.item(SPEED) * samples
        self.samples_travelled = kept * self.samples_travelled + samples

    def reset(self, parameter: int, value: float, sigma: float) -> None:
        reset(self.belief, parameter, value, sigma**2)

    def accept(self, after: Belief, kc_change: float, kc_sigma: float) -> None:
        """Take an update over, and adapt to it how far the speed may wander and kc is expected to move.

        Corrections that keep their sign mean that the filter lags; alternating ones, that it overshoots.
        """
        before, self.belief = self.belief, after
        variance = after.covariance.item(SPEED, SPEED)
        expected = before.covariance.item(SPEED, SPEED) - variance
        if expected > 1e-3 * variance:
            correction = (after.mean.item(SPEED) - before.mean.item(SPEED)) / math.sqrt(expected)
            self.correction_power += MOTION.adaptation * (correction**2 - self.correction_power)
            lag = correction * self.correction / max(self.correction_power, MOTION.least_power)
            walk = self.speed_walk * math.exp(MOTION.adaptation * lag)
            self.speed_walk = min(max(walk, MOTION.least_speed_walk), MOTION.most_speed_walk)
            self.correction = correction
        self.angle_travelled += after.applied.item(PHASE) - before.applied.item(PHASE)
        trend = kc_change * max(0.0, 1 - MOTION.trend_chi2 * kc_sigma**2 / (kc_change**2 + 1e-30))
        self.reset(TREND, trend / 2, abs(trend) + MOTION.least_trend)

    def change_speed(self, ratio: float) -> None:
        mean, covariance, applied = self.belief
        for values in (mean, applied, covariance, covariance.T):
            values[SPEED] *= ratio
        covariance[SPEED, SPEED] += (MOTION.announced_speed * mean[SPEED]) ** 2
        self.angle_travelled = self.samples_travelled = 0.0
