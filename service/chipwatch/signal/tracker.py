"""A Kalman filter, one step a lap, over all that the estimators take as given.

It follows angle, speed, run-out and offsets with coefficients of its own, so that no estimator's choice
or ripple feeds back into the signal. `mean` and `covariance` are its belief. `applied` is what the next lap
is computed with: the belief, given that the offsets are only what `offset_trust` grants.
"""

import math

import numpy as np

from chipwatch.checkpoint import Stateful
from chipwatch.mechanics.geometry import TURN
from chipwatch.mechanics.laws import TYPICAL_SHAPES
from chipwatch.numerics.compiled import Floats, kernel
from chipwatch.numerics.linalg import dot, inverse, times
from chipwatch.signal.regression import (
    HIDDEN_ERROR,
    LAW,
    OFFSET,
    PHASE,
    RUNOUT,
    RUNOUT_SPREAD_MM,
    SIZE,
    SPEED,
    TREND,
    is_axial,
    keep_physical,
    offset_trust,
    spreads,
)
from chipwatch.signal.zero import UNMEASURED_N, Zero

# Random walks, each lap. The speed's is relative, and adapts between its limits.
_SPEED_WALK, _SPEED_WALK_LIMITS = 3e-4, (5e-5, 5e-3)
_RUNOUT_WALK_MM = 2e-5
_LEVEL_WALK = 0.1
_SHAPE_WALK = 0.002
_DRIFT_N_S = 0.7
_KEEP_TRAVEL = 0.96

# With faint ripple the angle is never sharp, which biases the shapes however many laps are averaged. That
# counts as a model error of this share of one lap's noise.
FAINT_RIPPLE_ERROR = 0.15

# `doubt` is [direction, 3, 5]: what besides noise blurs (level, shape). Rows TRACKED and MODEL hold the
# level's variance, the covariance and the shape's variance that come from the tracked parameters and from
# model error. Row OTHER holds how much the tracked parameters add to one lap's variance of the level, the
# tracker's own variance of the shape, the level's variance from a zero that is only assumed, by what share
# the level moves with the shape, and the level's variance from drift.
TRACKED, MODEL, OTHER = range(3)
INFLATION, SHAPE_VARIANCE, FROM_ZERO, LEAN, FROM_DRIFT = range(5)


@kernel
def _advance(
    mean: Floats, covariance: Floats, applied: Floats, samples: float, laps: float, walk: float
) -> None:
    turns = TURN * math.floor((applied[PHASE] + applied[SPEED] * samples) / TURN)
    mean[PHASE] += mean[SPEED] * samples - turns
    applied[PHASE] += applied[SPEED] * samples - turns
    for a in range(SIZE):
        covariance[PHASE, a] += samples * covariance[SPEED, a]
    for a in range(SIZE):
        covariance[a, PHASE] += samples * covariance[a, SPEED]
    wander = laps * (walk * mean[SPEED]) ** 2
    covariance[SPEED, SPEED] += wander
    covariance[PHASE, SPEED] += wander * samples / 2
    covariance[SPEED, PHASE] += wander * samples / 2
    covariance[PHASE, PHASE] += wander * samples**2 / 3 + 1e-10
    for a in range(RUNOUT, OFFSET):
        if covariance[a, a] < RUNOUT_SPREAD_MM**2:
            covariance[a, a] += laps * _RUNOUT_WALK_MM**2
    for a in range(LAW, TREND, 2):
        if covariance[a, a] < applied[LAW] ** 2:
            covariance[a, a] += (_LEVEL_WALK * applied[LAW]) ** 2
        if covariance[a + 1, a + 1] < 0.0225:
            covariance[a + 1, a + 1] += min(laps, 1e4) * _SHAPE_WALK**2


@kernel
def reset(mean: Floats, covariance: Floats, applied: Floats, a: int, value: float, variance: float) -> None:
    for b in range(SIZE):
        covariance[a, b] = covariance[b, a] = 0.0
    mean[a], applied[a], covariance[a, a] = value, value, variance


@kernel
def _loosen_offsets(
    mean: Floats, covariance: Floats, applied: Floats, zero: Floats, gaps: bool, dt: float
) -> None:
    for c in range(3):
        a = OFFSET + c
        if gaps:  # the zero is measured there, with this variance
            reset(mean, covariance, applied, a, 0.0, zero[c] + 1e-12)
        elif covariance[a, a] < zero[c]:
            covariance[a, a] += 2 * _DRIFT_N_S * dt * max(math.sqrt(covariance[a, a]), 1.0)
            covariance[a, a] = min(covariance[a, a], zero[c])


@kernel
def _move_on(
    belief: tuple[Floats, Floats, Floats],
    samples: float,
    laps: float,
    walk: float,
    zero: Floats,
    gaps: bool,
    seconds: float,
) -> float:
    _advance(*belief, samples, laps, walk)
    _loosen_offsets(*belief, zero, gaps, seconds)
    return float(belief[2][SPEED])


@kernel
def _with_prior(matrix: Floats, spread: Floats, scale: Floats) -> Floats:
    """Covariance from one lap alone, whose information on each parameter is scaled by `scale`."""
    total = np.empty((SIZE, SIZE))
    for a in range(SIZE):
        for b in range(SIZE):
            total[a, b] = matrix[a, b] * scale[a] * scale[b]
        total[a, a] += spread[a] ** -2
    return inverse(total)


@kernel
def _model_error_scale(errors: Floats) -> Floats:
    scale = np.empty(SIZE)
    for a in range(SIZE):
        scale[a] = 1 / math.sqrt(max(errors[1 if is_axial(a) else 0], 1e-6))
    return scale


@kernel
def correct(
    mean: Floats,
    covariance: Floats,
    applied: Floats,
    matrix: Floats,
    vector: Floats,
    errors: Floats,
    force: float,
    drift: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """One update from a lap's normal equations about `applied`: mean, covariance, applied, offsets' variance.

    `errors` holds the model error over the noise, in the plane and axially, as it bears on one lap's fit.
    With `force` 0 no offset is applied; otherwise it is the largest that can be imagined. `drift` is the
    variance of a zero that was measured earlier, and 0 for one that never was.
    """
    information, spread = inverse(covariance), spreads(applied[SPEED], applied[LAW], force + 1e-9)
    gradient = vector + times(information, mean - applied)
    # Model error returns in every lap. So must the prior of what it pulls at, or it would win in the end.
    for a in (RUNOUT, RUNOUT + 1, LAW + 1, LAW + 3, LAW + 5):
        weight = errors[1 if is_axial(a) else 0] / spread[a] ** 2
        information[a, a] += weight
        gradient[a] += weight * ((TYPICAL_SHAPES[(a - LAW) // 2] if a > LAW else 0.0) - applied[a])
    posterior = inverse(information + matrix)
    belief = applied + times(posterior, gradient)
    keep_physical(belief)
    blur = _with_prior(matrix, spread, _model_error_scale(errors))
    variance, bias = np.empty(3), np.zeros(3)
    for c in range(3):
        if errors[c // 2] > FAINT_RIPPLE_ERROR:
            bias[c] = HIDDEN_ERROR * blur[OFFSET + c, OFFSET + c]
        variance[c] = posterior[OFFSET + c, OFFSET + c] + bias[c]
    trust = offset_trust(belief[OFFSET:LAW], variance)
    given, rest = belief.copy(), posterior.copy()
    for c in range(3):
        k = OFFSET + c
        trust[c] = max(trust[c], drift[c] / (drift[c] + bias[c] + 1e-300))
        target, column = belief[k] * trust[c] if force > 0 else 0.0, rest[k].copy()
        miss = (target - given[k]) / column[k]
        for a in range(SIZE):
            given[a] += column[a] * miss
            for b in range(SIZE):
                rest[a, b] -= column[a] * column[b] / column[k]
        given[k] = target
    keep_physical(given)
    return belief, posterior, given, variance


@kernel
def _law_covariance(matrix: Floats, level: float) -> Floats:
    """Of the law's six parameters from one lap, all else being given."""
    spread, own = spreads(1.0, level, 1.0), np.empty((6, 6))
    for a in range(6):
        for b in range(6):
            own[a, b] = matrix[LAW + a, LAW + b]
        own[a, a] += spread[LAW + a] ** -2
    return inverse(own)


@kernel
def lap_step(matrix: Floats, vector: Floats, applied: Floats, trend_step: float) -> tuple[Floats, float]:
    """The step to the coefficients, angle and speed that fit this lap best, given the trend.

    Also returns the chi-square that angle and speed gain, which is 2 on average if they were right.
    """
    rest, spread = vector - matrix[TREND] * trend_step, spreads(applied[SPEED], applied[LAW], 1.0)
    for a in range(RUNOUT, LAW):
        spread[a] = 1e-12
    spread[PHASE], spread[TREND] = 0.1, 1e-12
    step = times(_with_prior(matrix, spread, np.ones(SIZE)), rest)
    fixed = times(_law_covariance(matrix, applied[LAW]), rest[LAW:TREND])
    gain = dot(step, rest) - dot(fixed, rest[LAW:TREND])
    step[TREND] = trend_step
    return step, gain


@kernel
def doubt(
    mean: Floats,
    covariance: Floats,
    applied: Floats,
    matrix: Floats,
    errors: Floats,
    offsets: Floats,
    drifted: Floats,
) -> Floats:
    """What the estimators cannot know about their own error; see TRACKED. `offsets` is from `correct`.

    `drifted` is the variance of each zero's lasting error, which no number of laps averages out.
    """
    own, out = _law_covariance(matrix, applied[LAW]), np.zeros((3, 3, 5))
    moves = np.zeros((6, LAW))  # how an error in each tracked parameter moves each of the law's
    for a in range(6):
        for b in range(LAW):
            for k in range(6):
                moves[a, b] += own[a, k] * matrix[LAW + k, b]
    spread = spreads(applied[SPEED], applied[LAW], 1e4)
    spread[TREND] = 1e-6
    free = _with_prior(matrix, spread, np.ones(SIZE))
    for c in range(3):
        spread[OFFSET + c] = 1e-6
    blur = _with_prior(matrix, spread, _model_error_scale(errors))
    for pair in range(3):
        level = 2 * pair
        for entry in range(3):
            a, b = level + entry // 2, level + (entry + 1) // 2
            for i in range(LAW):
                for j in range(LAW):
                    out[pair, TRACKED, entry] += moves[a, i] * covariance[i, j] * moves[b, j]
            out[pair, MODEL, entry] = blur[LAW + a, LAW + b] if errors[pair // 2] > 0 else 0.0
            for c in range(3):
                out[pair, MODEL, entry] += moves[a, OFFSET + c] * moves[b, OFFSET + c] * drifted[c]
        out[pair, OTHER, INFLATION] = max(free[LAW + level, LAW + level] / own[level, level] - 1, 0.0)
        out[pair, OTHER, SHAPE_VARIANCE] = covariance[LAW + level + 1, LAW + level + 1]
        per_shape = covariance[LAW + level, LAW + level + 1] / out[pair, OTHER, SHAPE_VARIANCE]
        out[pair, OTHER, LEAN] = per_shape / (abs(applied[LAW + level]) + 1e-9)
        for c in range(3):
            out[pair, OTHER, FROM_DRIFT] += moves[level, OFFSET + c] ** 2 * drifted[c]
            out[pair, OTHER, FROM_ZERO] += moves[level, OFFSET + c] ** 2 * min(offsets[c], UNMEASURED_N**2)
    return out


class Tracker(Stateful):
    STATE = ("mean", "covariance", "applied", "speed_walk", "corrections", "travel")

    def __init__(self) -> None:
        self.begin(np.zeros(SIZE), np.eye(SIZE))

    def begin(self, parameters: Floats, covariance: Floats) -> None:
        self.mean, self.applied, self.covariance = parameters.copy(), parameters.copy(), covariance.copy()
        self.speed_walk = _SPEED_WALK
        self.corrections = [0.0, 1.0]  # of the speed, in sigmas: the last, and the recent mean square
        self.travel = [0.0, 0.0]  # angle and samples, fading

    @property
    def mean_speed(self) -> float:
        """Over the last few dozen laps, in rad a sample."""
        return self.travel[0] / self.travel[1] if self.travel[1] else float(self.applied[SPEED])

    @property
    def belief(self) -> tuple[Floats, Floats, Floats]:
        return self.mean, self.covariance, self.applied

    @property
    def phase_sigma(self) -> float:
        return math.sqrt(self.covariance[PHASE, PHASE])

    def drifted(self, zero: Zero) -> Floats:
        """Variance of the lasting error of a zero that was measured in air, in a cut without gaps.

        The belief trails a drift, and model error may have kept part of it from being applied.
        """
        belief = self.mean[OFFSET:LAW]
        unapplied = np.minimum((belief - self.applied[OFFSET:LAW]) ** 2, 4 * zero.variance)
        own = self.covariance.diagonal()[OFFSET:LAW]
        return np.asarray(unapplied + own + np.minimum((0.25 * self.applied[OFFSET:LAW]) ** 2, own))

    def advance(self, samples: int, lap: int, zero: Zero, gaps: bool, seconds: float) -> None:
        speed = _move_on(
            self.belief, float(samples), samples / lap, self.speed_walk, zero.variance, gaps, seconds
        )
        angle, count = self.travel
        self.travel = [_KEEP_TRAVEL * angle + speed * samples, _KEEP_TRAVEL * count + samples]

    def reset(self, parameter: int, value: float, sigma: float) -> None:
        reset(*self.belief, parameter, value, sigma**2)

    def note_update(self, phase_step: float, speed_step: float, speed_variance_before: float) -> None:
        """Adapt how far the speed may wander to the update that was just taken over.

        Corrections that keep their sign mean that the filter lags; alternating ones, that it overshoots.
        """
        variance = self.covariance.item(SPEED, SPEED)
        expected = speed_variance_before - variance
        if expected > 1e-3 * variance:
            correction, (last, power) = speed_step / math.sqrt(expected), self.corrections
            power += 0.2 * (correction**2 - power)
            self.corrections = [correction, power]
            walk = self.speed_walk * math.exp(0.2 * correction * last / max(power, 0.3))
            self.speed_walk = min(max(walk, _SPEED_WALK_LIMITS[0]), _SPEED_WALK_LIMITS[1])
        self.travel[0] += phase_step

    def change_speed(self, ratio: float) -> None:
        for parameters in (self.mean, self.applied):
            parameters[SPEED] *= ratio
        self.travel = [0.0, 0.0]
        self.covariance[SPEED] *= ratio
        self.covariance[:, SPEED] *= ratio
        self.covariance[SPEED, SPEED] += (0.005 * self.mean[SPEED]) ** 2
