"""Recursive least squares with exponential forgetting, linearised at the current coefficients.

G = P M / (ρ + M' P M)        x += G (z - f(x))        P = (P - G M' P) / ρ
"""

import math

import numpy as np

from chipwatch.config import RlsConfig
from chipwatch.estimators.base import NO_TRACE, Estimator, Problem, Samples
from chipwatch.mechanics.discs import P, Q, U
from chipwatch.mechanics.laws import polynomial
from chipwatch.numerics.compiled import Flags, Floats, Matrix, Vector, inner, kernel, lazy_kernel

# Layout of the state: coefficients, the first belief's standard deviations, noise variances, P [6, 6].
SPREAD, NOISE, COVARIANCE = 6, 12, 18
_WIDEST = 2.0  # times the first belief's standard deviation


@inner
def _term(
    kienzle: bool, h0: float, x: Floats, pair: int, rows: Floats, i: int, first: int
) -> tuple[float, ...]:
    """One pair's force from one polynomial of row i, and its slopes in the two coefficients."""
    k, m = x[2 * pair], x[2 * pair + 1]
    if not kienzle:
        cutting = rows[i, first] - rows[i, first + 1] / 2
        edge = (rows[i, first] + rows[i, first + 1] / 2) / h0
        return k * cutting + m * edge, cutting, edge
    value, slope = polynomial(rows, i, first, m)
    log = math.log(h0)
    scale = math.exp(-m * log)
    return k * scale * value, scale * value, k * scale * (slope - log * value)


@inner
def _forget(state: Floats, p: Floats, first: int, last: int, forgetting: float, column: Floats) -> None:
    """P /= ρ, but what the samples do not show decays to the widest belief, and never beyond.

    That is the guard against wind-up: a pseudo-measurement of each coefficient at its present value.
    """
    for a in range(first, last):
        for b in range(first, last):
            p[a, b] /= forgetting
    for a in range(first, last):
        widest = (_WIDEST * state[SPREAD + a]) ** 2 / state[NOISE + a]
        information = max((1 - forgetting) / widest, 1 / widest - 1 / p[a, a])
        for b in range(first, last):
            column[b] = p[a, b]
        kept = 1 / (1 + information * column[a])
        for b in range(first, last):
            for c in range(first, last):
                own = (a - b) * (a - c) == 0  # the same value as below, without the cancellation
                p[b, c] = p[b, c] * kept if own else p[b, c] - column[b] * column[c] * information * kept


@inner
def _project(state: Floats, p: Floats, first: int, last: int, bounds: Floats) -> None:
    """Back into the box. A coefficient that is moved takes along those correlated with it."""
    for a in range(first, last):
        push = (min(max(state[a], bounds[0, a]), bounds[1, a]) - state[a]) / p[a, a]
        if push:
            for b in range(first, last):
                state[b] += push * p[b, a]
    for a in range(first, last):
        state[a] = min(max(state[a], bounds[0, a]), bounds[1, a])


@kernel
def _run(
    state: Vector,
    kienzle: bool,
    h0: float,
    edge_frame: bool,
    bounds: Matrix,
    forgetting: float,
    rows: Matrix,
    forces: Matrix,
    use: Flags,
    variance: Vector,
    trace: Matrix,
) -> None:
    p = state[COVARIANCE:].reshape((6, 6))
    slopes, direction = np.empty(6), np.empty(6)
    for i in range(use.size):
        if not use[i]:
            continue
        channels = 2 if math.isnan(forces[i, 2]) else 3
        for a in range(2 * channels):
            shared = a < 4 and not edge_frame
            state[NOISE + a] = (variance[0] + variance[1]) / 2 if shared else variance[a // 2]
        for first in range(0, 2 * channels, 4):
            _forget(state, p, first, min(first + 4, 6), forgetting, direction)
        for channel in range(channels):
            first, last = 2 * channel, 2 * channel + 2
            own = _term(kienzle, h0, state, channel, rows, i, U if channel == 2 else P)
            error, slopes[first], slopes[first + 1] = forces[i, channel] - own[0], own[1], own[2]
            if channel < 2 and not edge_frame:
                other, sign = _term(kienzle, h0, state, 1 - channel, rows, i, Q), 2.0 * channel - 1
                error -= sign * other[0]
                slopes[2 - first], slopes[3 - first] = sign * other[1], sign * other[2]
                first, last = 0, 4
            weight = 1.0
            for a in range(first, last):
                direction[a] = 0.0
                for b in range(first, last):
                    direction[a] += p[a, b] * slopes[b]
                weight += slopes[a] * direction[a]
            if not 1 <= weight < math.inf:
                continue
            for a in range(first, last):
                state[a] += direction[a] * error / weight
                for b in range(first, last):
                    p[a, b] -= direction[a] * direction[b] / weight
                p[a, a] = abs(p[a, a]) * (1 + 1e-9) + 1e-200  # rounding must not cost P its definiteness
            _project(state, p, first, last, bounds)
        if trace.size:
            for a in range(6):
                trace[i, a] = state[a]


class Rls(Estimator):
    """The service's RLS, guarded against wind-up."""

    def __init__(self, problem: Problem, config: RlsConfig) -> None:
        super().__init__(problem)
        self._config = config
        self.state = np.zeros(COVARIANCE + 36)
        law = problem.law
        self._fixed = (law.kienzle, law.chip_mm, problem.frame == "edge", problem.bounds, config.forgetting)

    def start(self, pair: int, low: Floats, high: Floats) -> None:
        own = slice(2 * pair, 2 * pair + 2)
        self.state[own] = (low + high) / 2
        self.state[SPREAD:NOISE][own] = (high - low) / math.sqrt(12)
        self.state[NOISE:COVARIANCE][own] = 1.0
        p = self.state[COVARIANCE:].reshape(6, 6)
        p[own, :] = p[:, own] = 0
        p[own, own] = self._config.initial_covariance * np.eye(2)

    def update(self, samples: Samples, trace: Floats = NO_TRACE) -> None:
        _run(self.state, *self._fixed, samples.rows, samples.forces, samples.use, samples.variance, trace)

    def moments_of(self, state: Floats) -> tuple[Floats, Floats]:
        return state[:6].copy(), state[COVARIANCE:].reshape(6, 6) * state[NOISE:COVARIANCE, None]


@lazy_kernel
def unguarded_rls(
    chips_mm: Floats, width_mm: float, force: Floats, start: Floats, forgetting: float, covariance: float
) -> Floats:
    """The paper's RLS for one Kienzle pair: (k, m) after each sample. It may diverge, to NaN too.

    `chips_mm` is [sample, disc]. The sum is exact here, because m is free to leave [0, 1].
    """
    k, m, pkk, pkm, pmm = start[0], start[1], covariance, 0.0, covariance
    trace = np.empty((force.size, 2))
    for i in range(force.size):
        by_k = by_m = 0.0
        for h in chips_mm[i]:
            if h > 0:
                term = width_mm * h ** (1 - m)
                by_k, by_m = by_k + term, by_m - k * term * math.log(h)
        a, b = pkk * by_k + pkm * by_m, pkm * by_k + pmm * by_m
        weight, error = forgetting + by_k * a + by_m * b, force[i] - k * by_k
        k, m = k + a * error / weight, m + b * error / weight
        pkk, pkm = (pkk - a * a / weight) / forgetting, (pkm - a * b / weight) / forgetting
        pmm = (pmm - b * b / weight) / forgetting
        trace[i, 0], trace[i, 1] = k, m
    return trace
