"""The ensemble Kalman filter with perturbed observations and box constraints, classic or inflated (EnKF*).

After Schwenzer et al., "Identifying trending coefficients with an ensemble Kalman filter", arXiv 2001.10861.
The channels of a sample are taken in one after another; for each member j,

    x_j += cov(x, y) / (var(y) + R) * (z + sqrt(R) e_j - y_j)

and the members are then projected on the box. Members lie along the last axis, which fills the vector lanes.
"""

import math

import numpy as np

from chipwatch.config import EnkfConfig, EnkfStarConfig
from chipwatch.estimators.base import NO_TRACE, Estimator, Problem, Samples
from chipwatch.estimators.draws import normal_table, uniform, uniforms, window
from chipwatch.mechanics.discs import Nine, P, Q, U
from chipwatch.mechanics.laws import TERMS
from chipwatch.numerics.compiled import Flags, Floats, Matrix, Vector, inner, kernel, vector_inner

# Layout of the state: counters, the first ensemble's standard deviations, the members [6, J].
DRAWS, SINCE_INFLATION, SPREAD, MEMBERS = 0, 1, 2, 8
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(TERMS))


@inner
def _scales(kienzle: bool, h0: float) -> tuple[float, float]:
    """The factor on a row's polynomials, and the `rate` of `_predict`."""
    return (1 / math.sqrt(h0), -math.log(h0) / 4) if kienzle else (1.0, 1 / h0)


@vector_inner
def _terms(rows: Floats, i: int, first: int, scale: float) -> Nine:
    """One polynomial of row i, times `scale`."""
    a, s = rows[i, first : first + TERMS], scale
    return s * a[0], s * a[1], s * a[2], s * a[3], s * a[4], s * a[5], s * a[6], s * a[7], s * a[8]


@vector_inner
def _horner(a: tuple[float, ...], x: float) -> float:
    return a[0] + x * (
        a[1] + x * (a[2] + x * (a[3] + x * (a[4] + x * (a[5] + x * (a[6] + x * (a[7] + x * a[8]))))))
    )


@vector_inner
def _kienzle(a: Nine, rate: float, k: float, m: float) -> float:
    """h0^-m = h0^-1/2 exp(u)^4, with u = `rate` (m - 1/2). The first factor is part of `a`.

    |u| < 1.2 for any h0 from 0.1 µm up: nine terms are good to 1e-4 there, and to 1e-7 from 10 µm up.
    """
    root = _horner(_EXP_SERIES, (m - 0.5) * rate)
    square = root * root
    return k * _horner(a, m - 0.5) * square * square


@vector_inner
def _altintas(a: Nine, per_h0: float, cutting: float, edge: float) -> float:
    return cutting * (a[0] - a[1] / 2) + edge * ((a[0] + a[1] / 2) * per_h0)


@vector_inner
def _predict(
    members: Floats, p: int, a: Nine, q: int, b: Nine, kienzle: bool, rate: float, out: Floats
) -> float:
    """Each member's force from the pair in rows p, p + 1 and, unless q is p, that at q. Returns the mean."""
    total, count = 0.0, out.size
    if not kienzle:
        for j in range(count):
            own = _altintas(a, rate, members[p, j], members[p + 1, j])
            out[j] = own + _altintas(b, rate, members[q, j], members[q + 1, j])
            total += out[j]
    elif q == p:
        for j in range(count):
            out[j] = _kienzle(a, rate, members[p, j], members[p + 1, j])
            total += out[j]
    else:
        for j in range(count):
            own = _kienzle(a, rate, members[p, j], members[p + 1, j])
            out[j] = own + _kienzle(b, rate, members[q, j], members[q + 1, j])
            total += out[j]
    return total / count


@vector_inner
def _mean(values: Floats) -> float:
    total = 0.0
    for j in range(values.size):
        total += values[j]
    return total / values.size


@vector_inner
def _clip(value: float, low: float, high: float) -> float:
    value = low if value < low else value
    return high if value > high else value


@vector_inner
def _gains(
    members: Floats, p: int, q: int, predicted: Floats, mean: float, variance: float
) -> tuple[float, float, float, float]:
    """Of the rows p, p + 1, q and q + 1."""
    spread = a = b = c = d = 0.0
    for j in range(predicted.size):
        y = predicted[j] - mean
        spread += y * y
        a, b = a + members[p, j] * y, b + members[p + 1, j] * y
        c, d = c + members[q, j] * y, d + members[q + 1, j] * y
    scale = 1 / (spread + predicted.size * variance)
    return a * scale, b * scale, c * scale, d * scale


@vector_inner
def _correct(
    members: Floats,
    p: int,
    gains: tuple[float, float],
    bounds: Floats,
    predicted: Floats,
    measured: float,
    sigma: float,
    normals: Floats,
) -> None:
    """Move the pair in rows p and p + 1 towards each member's own noisy measurement."""
    k_low, k_high, m_low, m_high = bounds[0, p], bounds[1, p], bounds[0, p + 1], bounds[1, p + 1]
    for j in range(predicted.size):
        innovation = measured + sigma * normals[j] - predicted[j]
        members[p, j] = _clip(members[p, j] + gains[0] * innovation, k_low, k_high)
        members[p + 1, j] = _clip(members[p + 1, j] + gains[1] * innovation, m_low, m_high)


@inner
def _inflate(
    state: Floats,
    members: Floats,
    rows: int,
    bounds: Floats,
    size: int,
    scale: float,
    seed: int,
    table: Floats,
) -> None:
    """Redraw `size` random members around their own mean, `scale` times as wide as the first ensemble."""
    count, draws = members.shape[1], int(state[DRAWS])
    chosen = np.arange(count)
    for j in range(size):
        other = j + int(uniform(seed, draws + j) * (count - j))
        chosen[j], chosen[other] = chosen[other], chosen[j]
    for row in range(rows):
        start, centre = window(seed, draws + size + row), 0.0
        for j in range(size):
            centre += members[row, chosen[j]] / size
        for j in range(size):
            drawn = centre + scale * state[SPREAD + row] * table[start + j]
            members[row, chosen[j]] = min(max(drawn, bounds[0, row]), bounds[1, row])
    state[DRAWS] += size + rows


@kernel
def _run(
    state: Vector,
    kienzle: bool,
    h0: float,
    edge_frame: bool,
    bounds: Matrix,
    seed: int,
    step: int,
    size: int,
    scale: float,
    table: Vector,
    rows: Matrix,
    forces: Matrix,
    use: Flags,
    variance: Vector,
    trace: Matrix,
) -> None:
    count = (state.size - MEMBERS) // 6
    members = state[MEMBERS:].reshape((6, count))
    predicted = np.empty(count)
    unit, rate = _scales(kienzle, h0)
    for i in range(use.size):
        if not use[i]:
            continue
        channels = 2 if math.isnan(forces[i, 2]) else 3
        for channel in range(channels):
            p = 2 * channel
            q = p if edge_frame or channel == 2 else 2 - p  # in the machine frame x and y each see both pairs
            a = _terms(rows, i, U if channel == 2 else P, unit)
            b = _terms(rows, i, Q, 0.0 if q == p else unit if channel else -unit)
            mean = _predict(members, p, a, q, b, kienzle, rate, predicted)
            gains = _gains(members, p, q, predicted, mean, variance[channel])
            normals = table[window(seed, int(state[DRAWS])) :]
            state[DRAWS] += 1
            z, sigma = forces[i, channel], math.sqrt(variance[channel])
            _correct(members, p, gains[:2], bounds, predicted, z, sigma, normals)
            if q != p:
                _correct(members, q, gains[2:], bounds, predicted, z, sigma, normals)
        if trace.size:
            for row in range(6):
                trace[i, row] = _mean(members[row])
        state[SINCE_INFLATION] += 1
        if step and state[SINCE_INFLATION] >= step:
            state[SINCE_INFLATION] = 0
            _inflate(state, members, 2 * channels, bounds, size, scale, seed, table)


@vector_inner
def _covariance(a: Floats, mean_a: float, b: Floats, mean_b: float) -> float:
    total = 0.0
    for j in range(a.size):
        total += (a[j] - mean_a) * (b[j] - mean_b)
    return total / (a.size - 1)


@kernel
def _moments(state: Vector) -> tuple[Floats, Floats]:
    count = (state.size - MEMBERS) // 6
    members = state[MEMBERS:].reshape((6, count))
    mean, covariance = np.empty(6), np.empty((6, 6))
    for a in range(6):
        mean[a] = _mean(members[a])
        for b in range(a + 1):
            covariance[a, b] = covariance[b, a] = _covariance(members[a], mean[a], members[b], mean[b])
    return mean, covariance


class Enkf(Estimator):
    """Inflates only if given an `EnkfStarConfig`."""

    def __init__(self, problem: Problem, config: EnkfConfig) -> None:
        super().__init__(problem)
        self._config = config
        self.state = np.zeros(MEMBERS + 6 * config.members)
        inflation = (0, 0, 0.0)
        if isinstance(config, EnkfStarConfig):
            size = max(1, round(config.inflation_fraction * config.members))
            inflation = (config.inflation_step, size, config.inflation_lambda**-0.5)
        law, edge_frame = problem.law, problem.frame == "edge"
        self._fixed = (law.kienzle, law.chip_mm, edge_frame, problem.bounds, problem.seed, *inflation)

    def start(self, pair: int, low: Floats, high: Floats) -> None:
        count, pair_rows = self._config.members, slice(2 * pair, 2 * pair + 2)
        draws = uniforms(self.problem.seed, int(self.state[DRAWS]), 2 * count).reshape(2, count)
        self.state[DRAWS] += draws.size
        width = (high - low) * self._config.initial_spread
        self.state[SPREAD:MEMBERS][pair_rows] = width / math.sqrt(12)
        drawn = ((low + high) / 2)[:, None] + width[:, None] * (draws - 0.5)
        self.state[MEMBERS:].reshape(6, count)[pair_rows] = drawn

    def update(self, samples: Samples, trace: Floats = NO_TRACE) -> None:
        data = (samples.rows, samples.forces, samples.use, samples.variance)
        _run(self.state, *self._fixed, normal_table(), *data, trace)

    def moments_of(self, state: Floats) -> tuple[Floats, Floats]:
        return _moments(state)
