"""The whole force model, linearised over a stretch of samples. Locking and tracking both build on it.

measured = zero + offset + force(angle, run-out, law) * (1 + trend * laps from the middle)
angle    = phase + speed * samples from the start
"""

import numpy as np

from chipwatch.mechanics.discs import BY_ANGLE, BY_RUNOUT, MEASURED, ONE, P, Q, U
from chipwatch.mechanics.laws import SHAPE_SPREADS, polynomial
from chipwatch.numerics.compiled import Flags, Floats, kernel
from chipwatch.numerics.linalg import dot

# Entries of the parameter vector: rad, rad a sample, 2 x mm, 3 x N, 3 x (level, shape), share a lap.
PHASE, SPEED, RUNOUT, OFFSET, LAW, TREND, SIZE = 0, 1, 2, 4, 7, 13, 14
RUNOUT_SPREAD_MM = 0.02
HIDDEN_ERROR = (
    6.0  # model error that mimics an offset leaves no residual, so it exceeds what the residual shows
)
NOISE_FLOOR = 1e-3  # of the force: no signal is believed to be cleaner


@kernel
def linearise(
    rows: Floats, ok: Flags, channels: int, parameters: Floats, zero: Floats, stride: int, lap: int
) -> tuple[Floats, Floats, Floats]:
    """Slopes [channel, parameter, sample], and residuals and predictions [channel, sample].

    Rows are `stride` samples apart. The axial force, poorly modelled on real tools, has no say in the
    angle, run-out or trend.
    """
    n, law = rows.shape[0], parameters[LAW:TREND]
    slopes, residual, predicted = (
        np.zeros((channels, SIZE, n)),
        np.zeros((channels, n)),
        np.zeros((channels, n)),
    )
    for i in range(n):
        if not ok[i]:
            continue
        laps = (i - (n - 1) / 2) * stride / lap
        growth = 1 + parameters[TREND] * laps
        for c in range(channels):
            force = 0.0
            for term in range(1 if c == 2 else 2):
                pair = c if term == 0 else 1 - c
                value, slope = polynomial(rows, i, U if c == 2 else Q if term else P, law[2 * pair + 1])
                sign = -1.0 if term and c == 0 else 1.0
                force += sign * law[2 * pair] * value
                slopes[c, LAW + 2 * pair, i] = sign * growth * value
                slopes[c, LAW + 2 * pair + 1, i] = sign * growth * law[2 * pair] * slope
            predicted[c, i] = force * growth
            offset = (zero[c] + parameters[OFFSET + c]) * rows[i, ONE]
            residual[c, i] = rows[i, MEASURED + c] - offset - predicted[c, i]
            slopes[c, OFFSET + c, i] = rows[i, ONE]
            if c < 2:
                slopes[c, PHASE, i] = growth * rows[i, BY_ANGLE + c]
                slopes[c, SPEED, i] = growth * rows[i, BY_ANGLE + c] * i * stride
                slopes[c, RUNOUT, i] = growth * rows[i, BY_RUNOUT + c]
                slopes[c, RUNOUT + 1, i] = growth * rows[i, BY_RUNOUT + 2 + c]
                slopes[c, TREND, i] = force * laps
    return slopes, residual, predicted


@kernel
def is_axial(parameter: int) -> bool:
    return parameter == OFFSET + 2 or LAW + 4 <= parameter < TREND


@kernel
def _bears_on(parameter: int, channel: int) -> bool:
    return (
        parameter == OFFSET + channel if OFFSET <= parameter < LAW else is_axial(parameter) == (channel == 2)
    )


@kernel
def normal_equations(slopes: Floats, residual: Floats, weights: Floats, first: int) -> tuple[Floats, Floats]:
    """J'WJ and J'Wr. Parameters before `first` get no information."""
    matrix, vector = np.zeros((SIZE, SIZE)), np.zeros(SIZE)
    for c in range(slopes.shape[0]):
        for a in range(first, SIZE):
            if not _bears_on(a, c):
                continue
            vector[a] += weights[c] * dot(slopes[c, a], residual[c])
            for b in range(first, a + 1):
                if _bears_on(b, c):
                    matrix[a, b] += weights[c] * dot(slopes[c, a], slopes[c, b])
                    matrix[b, a] = matrix[a, b]
    return matrix, vector


@kernel
def residual_after(slopes: Floats, residual: Floats, step: Floats) -> Floats:
    out = residual.copy()
    for c in range(slopes.shape[0]):
        for a in range(SIZE):
            if step[a] != 0:
                for i in range(out.shape[1]):
                    out[c, i] -= step[a] * slopes[c, a, i]
    return out


@kernel
def spreads(speed: float, level: float, offset: float) -> Floats:
    """One sigma of each parameter before any sample."""
    out = np.empty(SIZE)
    out[PHASE], out[SPEED], out[TREND] = 1.0, 0.02 * speed, 0.1
    for k in range(2):
        out[RUNOUT + k] = RUNOUT_SPREAD_MM
    for k in range(3):
        out[OFFSET + k], out[LAW + 2 * k], out[LAW + 2 * k + 1] = offset, 10 * level, SHAPE_SPREADS[k]
    return out


@kernel
def keep_physical(parameters: Floats) -> None:
    parameters[LAW] = max(parameters[LAW], 1e-6)
    for k in range(3):
        parameters[LAW + 2 * k + 1] = min(max(parameters[LAW + 2 * k + 1], 0.0), 1.0)


@kernel
def offset_trust(offset: Floats, variance: Floats) -> Floats:
    """How much of an offset that only the model implies to apply: none, unless it is beyond doubt.

    Most users reset the amplifier before a cut, and in a slot a small model error mimics a large offset.
    """
    trust = np.empty(3)
    plane = offset[0] ** 2 / variance[0] + offset[1] ** 2 / variance[1]
    for c in range(3):
        evidence = plane if c < 2 else offset[2] ** 2 / variance[2]
        trust[c] = 1 - (12 / evidence) ** 2 if evidence > 12 else 0.0
    return trust
