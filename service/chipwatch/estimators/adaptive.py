"""An estimator that picks its own agility: interacting Kalman filters, from static to fast.

Each filter tracks (kc, exponent, rate of the kc) of the three directions; see `mechanics.laws`. They
differ only in how fast they let these change. A filter's weight follows its likelihood, and one that has
lost its weight is pulled towards the others, so none is astray when its time comes. Time is
counted in revolutions of used samples, so skipping changes nothing. Filters lie along the last axis.
"""

import math

import numpy as np

from chipwatch.config import AdaptiveConfig
from chipwatch.estimators.base import NO_TRACE, Estimator, Problem, Samples
from chipwatch.mechanics.discs import P, Q, U
from chipwatch.mechanics.laws import TERMS, coefficient_moments, coefficient_slopes, to_coefficients, to_kc
from chipwatch.numerics.compiled import Flags, Floats, Matrix, Vector, inner, kernel, vector_inner
from chipwatch.numerics.linalg import dot

# One column a filter. Random walks are per square root of a revolution, and relative to the kc.
# The first filter is static, the last takes steps, and those between follow ever faster trends.
# Per filter: rate's walk, rate at the start, kc's walk, exponent's walk, how often a revolution it ends by
# itself, weight at the start.
FILTERS = np.array(
    [
        [0.0, 0.0, 0.0, 0.0, 0.0, 0.3],
        [2e-6, 1.5e-4, 0.0, 2e-5, 0.0, 0.2],
        [3e-5, 1e-3, 0.0, 3e-4, 0.0, 0.15],
        [3e-4, 5e-3, 0.0, 2e-3, 0.0, 0.15],
        [3e-3, 2e-2, 0.0, 5e-3, 0.01, 0.1],
        [2e-2, 4e-2, 0.0, 1e-2, 0.03, 0.05],
        [8e-2, 6e-2, 0.0, 2e-2, 0.1, 0.05],
        [0.0, 0.0, 0.4, 3e-2, 8.0, 1e-3],
    ]
).T.copy()
RATE_WALK, FIRST_RATE, KC_WALK, EXPONENT_WALK, ENDING, FIRST_WEIGHT = range(6)
COUNT, SIZE = 8, 9
_STEPS_PER_REVOLUTION = 32
_COMMON = 0.7  # correlation of the tangential and radial changes: wear raises both

# Layout of the state, in rows of COUNT: counter, each direction's reference kc, weights, evidence since
# the last mixing, x, P.
SINCE_STEP, REFERENCE, WEIGHT, SQUARES, PRODUCT, X, COVARIANCE = 0, 1, 2, 3, 4, 5, 5 + SIZE


@vector_inner
def _add_term(
    table: Floats, direction: int, rows: Floats, i: int, first: int, sign: float, work: Floats, slot: int
) -> None:
    """Take one direction's force from the errors in work[4], and write its two slopes from work[slot] on."""
    for f in range(COUNT):
        kc, x = table[X + 3 * direction, f], table[X + 3 * direction + 1, f] - 0.5
        value, slope = rows[i, first + TERMS - 1], 0.0
        for k in range(TERMS - 2, -1, -1):
            slope = slope * x + value
            value = value * x + rows[i, first + k]
        work[4, f] -= sign * kc * value
        work[slot, f], work[slot + 1, f] = sign * value, sign * table[REFERENCE, direction] * slope


@vector_inner
def _correct(table: Floats, first: int, directions: int, variance: float, work: Floats) -> None:
    """Kalman update of `directions` triples from `first` on, with the slopes and errors in `work`."""
    size, base = 3 * directions, COVARIANCE + first * SIZE + first
    for a in range(size):
        for f in range(COUNT):
            work[6 + a, f] = 0.0
        for b in range(2 * directions):
            for f in range(COUNT):
                work[6 + a, f] += table[base + a * SIZE + b + b // 2, f] * work[b, f]
    for f in range(COUNT):
        work[5, f] = variance
    for b in range(2 * directions):
        for f in range(COUNT):
            work[5, f] += work[b, f] * work[6 + b + b // 2, f]
    for f in range(COUNT):
        work[5, f] = 1 / max(work[5, f], variance)
    if first == 0:  # the axial force fits too poorly on real tools to have a say in the weights
        for f in range(COUNT):
            table[SQUARES, f] += work[4, f] * work[4, f] * work[5, f]
            table[PRODUCT, f] *= variance * work[5, f]
    for a in range(size):
        for f in range(COUNT):
            table[X + first + a, f] += work[6 + a, f] * work[4, f] * work[5, f]
        for b in range(a + 1):
            for f in range(COUNT):
                value = table[base + a * SIZE + b, f] - work[6 + a, f] * work[6 + b, f] * work[5, f]
                table[base + a * SIZE + b, f] = table[base + b * SIZE + a, f] = value


@inner
def _weigh(table: Floats) -> None:
    """Fold the evidence since the last call into the weights."""
    best, total = math.inf, 0.0
    for f in range(COUNT):
        best = min(best, table[SQUARES, f])
    for f in range(COUNT):
        likelihood = math.sqrt(table[PRODUCT, f] + 1e-200) * math.exp((best - table[SQUARES, f]) / 2)
        table[WEIGHT, f] *= likelihood
        table[SQUARES, f], table[PRODUCT, f] = 0.0, 1.0
        total += table[WEIGHT, f]
    for f in range(COUNT):
        table[WEIGHT, f] /= total


@vector_inner
def _mixture(table: Floats, weights: Floats, size: int, mean: Floats, covariance: Floats) -> None:
    for a in range(size):
        mean[a] = 0.0
        for f in range(COUNT):
            mean[a] += weights[f] * table[X + a, f]
        for b in range(a + 1):
            total = 0.0
            for f in range(COUNT):
                apart = (table[X + a, f] - mean[a]) * (table[X + b, f] - mean[b])
                total += weights[f] * (table[COVARIANCE + a * SIZE + b, f] + apart)
            covariance[a, b] = covariance[b, a] = total if a // 6 == b // 6 else 0.0


@inner
def _joint_scale(mean: Floats, a: int, b: int) -> float:
    """Covariance of the kc values at a and b, when each changes by a relative one sigma."""
    related, floor = 1.0 if a == b else _COMMON if a + b == 3 else 0.0, 0.1 * abs(mean[0])
    return float(related * max(abs(mean[a]), floor) * max(abs(mean[b]), floor))


@vector_inner
def _interact(
    table: Floats, size: int, filters: Floats, ending: Floats, mean: Floats, covariance: Floats, pull: Floats
) -> None:
    """Let each filter end with its probability in `ending`, and all take over from those that do.

    Steps get half of that weight, since a step is soon over and needs it. kc and exponents are inherited;
    rates start afresh, or the fast filters' would swamp the slow ones'.
    """
    freed = dot(ending, table[WEIGHT])
    for f in range(COUNT):
        pull[f] = ending[f] * table[WEIGHT, f] / freed
    _mixture(table, pull, size, mean, covariance)
    for f in range(COUNT):
        gained = freed / 2 if f == COUNT - 1 else freed / (2 * COUNT - 2)
        table[WEIGHT, f] = (1 - ending[f]) * table[WEIGHT, f] + gained
        pull[f] = gained / table[WEIGHT, f]
    for a in range(2, size, 3):
        mean[a] = 0.0
    for a in range(size):
        for b in range(0 if a < 6 else 6, 6 if a < 6 else SIZE):
            inherited = covariance[a, b] if a % 3 < 2 and b % 3 < 2 else 0.0
            fresh = _joint_scale(mean, a - 2, b - 2) if a % 3 == 2 and b % 3 == 2 else 0.0
            for f in range(COUNT):
                apart = (table[X + a, f] - mean[a]) * (table[X + b, f] - mean[b])
                change = inherited + fresh * filters[FIRST_RATE, f] ** 2 - table[COVARIANCE + a * SIZE + b, f]
                table[COVARIANCE + a * SIZE + b, f] += pull[f] * (change + (1 - pull[f]) * apart)
    for a in range(size):
        for f in range(COUNT):
            table[X + a, f] += pull[f] * (mean[a] - table[X + a, f])


@vector_inner
def _advance(table: Floats, size: int, dt: float, filters: Floats, mean: Floats) -> None:
    """Move every filter on by `dt` revolutions."""
    for a in range(0, size, 3):
        for f in range(COUNT):
            table[X + a, f] += dt * table[X + a + 2, f]
        for b in range(size):
            for f in range(COUNT):
                table[COVARIANCE + a * SIZE + b, f] += dt * table[COVARIANCE + (a + 2) * SIZE + b, f]
        for b in range(size):
            for f in range(COUNT):
                table[COVARIANCE + b * SIZE + a, f] += dt * table[COVARIANCE + b * SIZE + a + 2, f]
    for a in range(0, size, 3):
        for b in range(0, size, 3):
            scale = dt * _joint_scale(mean, a, b)
            for f in range(COUNT):
                table[COVARIANCE + a * SIZE + b, f] += scale * filters[KC_WALK, f] ** 2
                table[COVARIANCE + (a + 2) * SIZE + b + 2, f] += scale * filters[RATE_WALK, f] ** 2
        for f in range(COUNT):
            if table[COVARIANCE + (a + 1) * (SIZE + 1), f] < 0.09:  # no less known than its box
                table[COVARIANCE + (a + 1) * (SIZE + 1), f] += dt * filters[EXPONENT_WALK, f] ** 2


@vector_inner
def _rescale(table: Floats, size: int, mean: Floats) -> None:
    """Move the kc that the exponent's slope is taken at, and scale P with it, as a filter in log kc would.

    Otherwise the kc's own jitter passes for information on an exponent that the cut does not show.
    """
    for a in range(0, size, 3):
        ratio = mean[a] / table[REFERENCE, a // 3]
        table[REFERENCE, a // 3] = mean[a]
        if 0.5 < ratio < 2:
            for b in range(size):
                for f in range(COUNT):
                    table[COVARIANCE + a * SIZE + b, f] *= ratio
                    table[COVARIANCE + b * SIZE + a, f] *= ratio


@inner
def _constrain(table: Floats, size: int, kienzle: bool, h0: float, bounds: Floats) -> None:
    """Project each filter on the box. An exponent that is moved takes along what is correlated with it."""
    for a in range(0, size, 3):
        row = 2 * a // 3
        low, high = (bounds[0, row + 1], bounds[1, row + 1]) if kienzle else (-2.0, 3.0)
        if not kienzle and bounds[0, row] >= 0 and bounds[0, row + 1] >= 0:
            low, high = 0.0, 1.0
        for f in range(COUNT):
            exponent = table[X + a + 1, f]
            if not low <= exponent <= high:
                push = (min(max(exponent, low), high) - exponent) / table[
                    COVARIANCE + (a + 1) * (SIZE + 1), f
                ]
                for b in range(size):
                    table[X + b, f] += push * table[COVARIANCE + b * SIZE + a + 1, f]
            k, m = to_coefficients(kienzle, h0, table[X + a, f], table[X + a + 1, f])
            k_in, m_in = (
                min(max(k, bounds[0, row]), bounds[1, row]),
                min(max(m, bounds[0, row + 1]), bounds[1, row + 1]),
            )
            if k_in != k or m_in != m:
                table[X + a, f], table[X + a + 1, f] = to_kc(kienzle, h0, k_in, m_in)


@inner
def _coefficients(table: Floats, kienzle: bool, h0: float, bounds: Floats, out: Floats) -> None:
    for p in range(0, 6, 2):
        kc = exponent = 0.0
        for f in range(COUNT):
            kc += table[WEIGHT, f] * table[X + p + p // 2, f]
            exponent += table[WEIGHT, f] * table[X + p + p // 2 + 1, f]
        out[p], out[p + 1] = to_coefficients(kienzle, h0, kc, exponent)
    for a in range(6):
        out[a] = min(max(out[a], bounds[0, a]), bounds[1, a])


@kernel
def _moments(state: Vector, kienzle: bool, h0: float, bounds: Matrix) -> tuple[Floats, Floats]:
    table = state.reshape((-1, COUNT))
    mean, covariance, law, spread = np.empty(SIZE), np.empty((SIZE, SIZE)), np.empty(6), np.empty((6, 6))
    _mixture(table, table[WEIGHT], SIZE, mean, covariance)
    for a in range(6):
        law[a] = mean[a + a // 2]
        for b in range(6):
            spread[a, b] = covariance[a + a // 2, b + b // 2]
    coefficients, spread = coefficient_moments(kienzle, h0, law, spread)
    _coefficients(table, kienzle, h0, bounds, coefficients)
    return coefficients, spread


@kernel
def _run(
    state: Vector,
    kienzle: bool,
    h0: float,
    bounds: Matrix,
    switch: float,
    filters: Matrix,
    rows: Matrix,
    forces: Matrix,
    use: Flags,
    variance: Vector,
    per_revolution: float,
    trace: Matrix,
) -> None:
    table, work = state.reshape((-1, COUNT)), np.empty((12, COUNT))
    mean, covariance, pull = np.empty(SIZE), np.empty((SIZE, SIZE)), np.empty(COUNT)
    ending, stride = np.empty(COUNT), max(4, round(per_revolution / _STEPS_PER_REVOLUTION))
    for i in range(use.size):
        if not use[i]:
            continue
        size = 6 if math.isnan(forces[i, 2]) else SIZE
        for channel in range(size // 3):
            for f in range(COUNT):
                work[4, f] = forces[i, channel]
            if channel == 2:
                _add_term(table, 2, rows, i, U, 1.0, work, 0)
                _correct(table, 6, 1, variance[2], work)
            else:
                _add_term(table, channel, rows, i, P, 1.0, work, 2 * channel)
                _add_term(table, 1 - channel, rows, i, Q, 2.0 * channel - 1, work, 2 - 2 * channel)
                _correct(table, 0, 2, variance[channel], work)
        table[SINCE_STEP, 0] += 1
        if table[SINCE_STEP, 0] >= stride:
            dt = table[SINCE_STEP, 0] / per_revolution
            table[SINCE_STEP, 0] = 0
            _weigh(table)
            _constrain(table, size, kienzle, h0, bounds)
            for f in range(COUNT):
                ending[f] = min((switch + filters[ENDING, f]) * dt, 0.5)
            _interact(table, size, filters, ending, mean, covariance, pull)
            for a in range(0, size, 3):
                mean[a] = dot(table[WEIGHT], table[X + a])
            _rescale(table, size, mean)
            _advance(table, size, dt, filters, mean)
        if trace.size:
            _coefficients(table, kienzle, h0, bounds, trace[i])


class Adaptive(Estimator):
    def __init__(self, problem: Problem, config: AdaptiveConfig) -> None:
        super().__init__(problem)
        self.state = np.zeros((COVARIANCE + SIZE * SIZE) * COUNT)
        self._box = (problem.law.kienzle, problem.law.chip_mm, problem.bounds)
        self._switch = config.switch_probability

    def start(self, pair: int, low: Floats, high: Floats) -> None:
        kienzle, h0, _ = self._box
        kc, exponent = to_kc(kienzle, h0, *((low + high) / 2).tolist())
        spread = (high - low) / math.sqrt(12)
        # The kc is left wide open, since the first samples settle it; the exponent keeps its spread.
        slopes = coefficient_slopes(kienzle, h0, kc, exponent)
        kc_spread = 3 * spread[0] / max(abs(slopes[0]), 0.1)
        exponent_spread = min(spread[1] / max(abs(slopes[3]), 1e-9), 0.3)
        table, own = self.state.reshape(-1, COUNT), slice(3 * pair, 3 * pair + 3)
        table[X:COVARIANCE][own] = np.array([kc, exponent, 0.0])[:, None]
        table[REFERENCE, pair] = kc
        p = table[COVARIANCE:].reshape(SIZE, SIZE, COUNT)
        p[own, :] = p[:, own] = 0
        for offset, sigma in enumerate(
            [kc_spread, exponent_spread, max(abs(kc), kc_spread) * FILTERS[FIRST_RATE]]
        ):
            p[3 * pair + offset, 3 * pair + offset] = sigma**2
        if pair == 0:
            table[SINCE_STEP], table[WEIGHT], table[SQUARES], table[PRODUCT] = 0, FILTERS[FIRST_WEIGHT], 0, 1

    def update(self, samples: Samples, trace: Floats = NO_TRACE) -> None:
        data = (samples.rows, samples.forces, samples.use, samples.variance)
        kienzle, h0, bounds = self._box
        _run(self.state, kienzle, h0, bounds, self._switch, FILTERS, *data, samples.per_revolution, trace)

    def moments_of(self, state: Floats) -> tuple[Floats, Floats]:
        return _moments(state, *self._box)
