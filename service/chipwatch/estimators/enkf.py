"""The ensemble Kalman filter with perturbed observations and box constraints, classic or inflated (EnKF*).

After Schwenzer et al., "Identifying trending coefficients with an ensemble Kalman filter", arXiv 2001.10861.
The channels of a sample are taken in one after another; for each member j,

    x_j += cov(x, y) / (var(y) + R) * (z + sqrt(R) e_j - y_j)

and the members are then projected on the box. Members lie along the last axis, which fills the vector lanes.
"""

import math

import numpy as np

from chipwatch.compiled import Flags, Floats, inlined, kernel, sample_loop, vector_kernel
from chipwatch.config import EnkfConfig, EnkfStarConfig
from chipwatch.estimators.base import NO_TRACE, Estimator, Problem, Samples
from chipwatch.estimators.draws import normal_table, uniform, uniforms, window
from chipwatch.mechanics.discs import P, Q, U
from chipwatch.mechanics.laws import TERMS

# Layout of the state: counters, the first ensemble's standard deviations, the members [6, J].
DRAWS, SINCE_INFLATION, SPREAD, MEMBERS = 0, 1, 2, 8
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(TERMS))


@vector_kernel
def _add_force(
    members: Floats,
    pair: int,
    kienzle: bool,
    h0: float,
    rows: Floats,
    i: int,
    first: int,
    sign: float,
    out: Floats,
) -> None:
    """Add each member's force from one pair of coefficients and one polynomial of row i to `out`."""
    a = rows[i, first : first + TERMS]
    a0, a1, a2, a3, a4, a5, a6, a7, a8 = a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8]
    k, m = members[2 * pair], members[2 * pair + 1]
    if not kienzle:
        cutting, edge = sign * (a0 - a1 / 2), sign * (a0 + a1 / 2) / h0
        for j in range(out.size):
            out[j] += k[j] * cutting + m[j] * edge
        return
    # h0^-m = h0^-1/2 exp(u)^4, with |u| < 1.2 for any h0 from 0.1 µm up: nine terms are good to 1e-4 there
    # and to 1e-7 from 10 µm up.
    rate, scale, e = -math.log(h0) / 4, sign / math.sqrt(h0), _EXP_SERIES
    for j in range(out.size):
        x = m[j] - 0.5
        u = x * rate
        value = a0 + x * (a1 + x * (a2 + x * (a3 + x * (a4 + x * (a5 + x * (a6 + x * (a7 + x * a8)))))))
        root = 1 + u * (
            1 + u * (e[2] + u * (e[3] + u * (e[4] + u * (e[5] + u * (e[6] + u * (e[7] + u * e[8]))))))
        )
        square = root * root
        out[j] += scale * k[j] * value * square * square


@vector_kernel
def _mean(values: Floats) -> float:
    total = 0.0
    for j in range(values.size):
        total += values[j]
    return total / values.size


@inlined
def _clip(value: float, low: float, high: float) -> float:
    value = low if value < low else value
    return high if value > high else value


@vector_kernel
def _assimilate(
    members: Floats,
    first: int,
    last: int,
    bounds: Floats,
    predicted: Floats,
    measured: float,
    variance: float,
    normals: Floats,
    innovation: Floats,
) -> None:
    """Update rows first..last of the members with one channel, and clear `predicted`."""
    count, mean, sigma, spread = predicted.size, _mean(predicted), math.sqrt(variance), 0.0
    for j in range(count):
        innovation[j] = measured + sigma * normals[j] - predicted[j]
        predicted[j] -= mean
        spread += predicted[j] * predicted[j]
    scale = 1 / (spread + count * variance)
    for row in range(first, last, 2):
        k_low, k_high, m_low, m_high = bounds[0, row], bounds[1, row], bounds[0, row + 1], bounds[1, row + 1]
        k_gain = m_gain = 0.0
        for j in range(count):
            k_gain += members[row, j] * predicted[j]
            m_gain += members[row + 1, j] * predicted[j]
        k_gain, m_gain = k_gain * scale, m_gain * scale
        for j in range(count):
            members[row, j] = _clip(members[row, j] + k_gain * innovation[j], k_low, k_high)
            members[row + 1, j] = _clip(members[row + 1, j] + m_gain * innovation[j], m_low, m_high)
    for j in range(count):
        predicted[j] = 0.0


@kernel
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


@sample_loop("use")
def _run(
    state: Floats,
    kienzle: bool,
    h0: float,
    edge_frame: bool,
    bounds: Floats,
    seed: int,
    step: int,
    size: int,
    scale: float,
    table: Floats,
    rows: Floats,
    forces: Floats,
    use: Flags,
    variance: Floats,
    trace: Floats,
) -> None:
    count = (state.size - MEMBERS) // 6
    members = state[MEMBERS:].reshape((6, count))
    predicted, innovation = np.zeros(count), np.empty(count)
    for i in range(use.size):
        if not use[i]:
            continue
        channels = 2 if math.isnan(forces[i, 2]) else 3
        for channel in range(channels):
            first, last = 2 * channel, 2 * channel + 2
            _add_force(members, channel, kienzle, h0, rows, i, U if channel == 2 else P, 1.0, predicted)
            if channel < 2 and not edge_frame:  # in the machine frame x and y each see both pairs
                first, last = 0, 4
                _add_force(members, 1 - channel, kienzle, h0, rows, i, Q, 2.0 * channel - 1, predicted)
            start = window(seed, int(state[DRAWS]))
            state[DRAWS] += 1
            normals, z = table[start : start + count], forces[i, channel]
            _assimilate(members, first, last, bounds, predicted, z, variance[channel], normals, innovation)
        if trace.size:
            for row in range(6):
                trace[i, row] = _mean(members[row])
        state[SINCE_INFLATION] += 1
        if step and state[SINCE_INFLATION] >= step:
            state[SINCE_INFLATION] = 0
            _inflate(state, members, 2 * channels, bounds, size, scale, seed, table)


@vector_kernel
def _moments(state: Floats) -> tuple[Floats, Floats]:
    count = (state.size - MEMBERS) // 6
    members = state[MEMBERS:].reshape((6, count))
    mean, covariance = np.empty(6), np.empty((6, 6))
    for a in range(6):
        mean[a] = _mean(members[a])
        for b in range(a + 1):
            total, mean_a, mean_b = 0.0, mean[a], mean[b]
            for j in range(count):
                total += (members[a, j] - mean_a) * (members[b, j] - mean_b)
            covariance[a, b] = covariance[b, a] = total / (count - 1)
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

    def moments(self) -> tuple[Floats, Floats]:
        return _moments(self.state)
