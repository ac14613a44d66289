"""The whole force model, linearised over a stretch of samples. Locking and tracking both build on it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chipwatch.mechanics.discs import MEASURED, ONE, RINGING, TEETH, P, Q, U
from chipwatch.mechanics.laws import polynomial
from chipwatch.numerics.compiled import Flags, Floats, Matrix, Stack, Vector, kernel
from chipwatch.numerics.linalg import dot
from chipwatch.tracking.parameters import ANGLE, BEARS_ON, COLUMN, LAW, OFFSET, PHASE, SIZE, SPEED, TREND
from chipwatch.tracking.setup import Setup


@dataclass(frozen=True)
class ModelError:
    noise_floor: float = 1e-3  # of the force: no signal is believed to be cleaner
    mean: float = 0.015  # of the mean force, one sigma: a few per cent of cross-talk between the axes
    harmonic: float = 0.07  # of a harmonic that rings, however well modes seem to fit it
    hidden: float = 6.0  # times the variance that shows: error that mimics an offset leaves no residual
    offset_chi2: float = 12.0  # beyond which an offset that only the model implies is beyond doubt
    # Of a revolution's noise: there the angle is never sharp, which biases exponents.
    faint_ripple: float = 0.15


MODEL_ERROR = ModelError()


class Linear(NamedTuple):
    slopes: Stack  # [channel, parameter, sample]; after the parameters come the forces of the teeth
    residual: Matrix  # [channel, sample]
    predicted: Matrix


class Weights(NamedTuple):
    """For each channel, in 1/N²."""

    samples: Vector
    sums: Vector  # of the residual's sum over all samples: the mean force's own say


def anchored(
    setup: Setup, variances: Floats, noise: Floats, count: int, mean_n: float, ripple_n2: float
) -> Weights:
    """Weights for samples of these `variances`, of which `noise` is white.

    Modes can explain ripple of any size, so where they ring the mean force has to fix kc.
    """
    if not setup.rings:
        return Weights(1 / variances, np.zeros(3))
    in_plane = np.array([1.0, 1.0, 0.0])
    variances = variances + in_plane * count * MODEL_ERROR.harmonic**2 * ripple_n2 / 2
    of_mean = 1 / (noise / count + (MODEL_ERROR.mean * mean_n) ** 2 + 1e-18)
    return Weights(1 / variances, in_plane * np.maximum(of_mean - count / variances, 0) / count**2)


class Equations(NamedTuple):
    matrix: Matrix  # J'WJ
    vector: Vector  # J'Wr


@kernel
def linearise(
    rows: Matrix, ok: Flags, channels: int, parameters: Vector, zero: Vector, stride: int, revolution: int
) -> Linear:
    """Rows are `stride` samples apart, and a revolution has `revolution` samples. The slopes do not ring."""
    n, law, teeth = rows.shape[0], parameters[LAW], (rows.shape[1] - TEETH) // 3
    slopes, residual, predicted = (
        np.zeros((channels, SIZE + teeth, n)),
        np.zeros((channels, n)),
        np.zeros((channels, n)),
    )
    for i in range(n):
        if not ok[i]:
            continue
        from_middle = (i - (n - 1) / 2) * stride / revolution
        growth = 1 + parameters[TREND] * from_middle
        for c in range(channels):
            force = rows[i, RINGING + c] if c < 2 else 0.0
            for term in range(1 if c == 2 else 2):
                pair = c if term == 0 else 1 - c
                value, slope = polynomial(rows, i, U if c == 2 else Q if term else P, law[2 * pair + 1])
                sign = -1.0 if term and c == 0 else 1.0
                force += sign * law[2 * pair] * value
                slopes[c, LAW.start + 2 * pair, i] = sign * growth * value
                slopes[c, LAW.start + 2 * pair + 1, i] = sign * growth * law[2 * pair] * slope
            predicted[c, i] = force * growth
            offset = (zero[c] + parameters[OFFSET.start + c]) * rows[i, ONE]
            residual[c, i] = rows[i, MEASURED + c] - offset - predicted[c, i]
            slopes[c, OFFSET.start + c, i] = rows[i, ONE]
            if c < 2:
                for a in range(LAW.start):
                    if COLUMN[a] >= 0:
                        slopes[c, a, i] = growth * rows[i, COLUMN[a] + c]
                for j in range(teeth):
                    slopes[c, SIZE + j, i] = rows[i, TEETH + 3 * j + c]
                slopes[c, SPEED, i] = slopes[c, PHASE, i] * i * stride
                slopes[c, TREND, i] = force * from_middle
    return Linear(slopes, residual, predicted)


@kernel
def normal_equations(linear: Linear, weights: Weights, encoder: bool) -> Equations:
    """With an `encoder`, the force has no say in the angle."""
    slopes, first = linear.slopes, ANGLE.stop if encoder else 0
    matrix, vector, sums = np.zeros((SIZE, SIZE)), np.zeros(SIZE), np.empty(SIZE)
    for c in range(slopes.shape[0]):
        each, whole, ones = weights.samples[c], weights.sums[c], slopes[c, OFFSET.start + c]
        left = dot(ones, linear.residual[c])
        for a in range(first, SIZE):
            if not BEARS_ON[a, c]:
                continue
            sums[a] = dot(ones, slopes[c, a]) if whole and a >= ANGLE.stop else 0.0
            vector[a] += each * dot(slopes[c, a], linear.residual[c]) + whole * sums[a] * left
            for b in range(first, a + 1):
                if BEARS_ON[b, c]:
                    matrix[a, b] += each * dot(slopes[c, a], slopes[c, b]) + whole * sums[a] * sums[b]
                    matrix[b, a] = matrix[a, b]
    return Equations(matrix, vector)


@kernel
def residual_after(linear: Linear, step: Vector) -> Floats:
    out, slopes = np.empty(linear.residual.shape), linear.slopes
    for c in range(slopes.shape[0]):
        for i in range(slopes.shape[2]):
            out[c, i] = linear.residual[c, i]
        for a in range(SIZE):
            moved = step[a]
            if moved != 0:
                for i in range(slopes.shape[2]):
                    out[c, i] -= moved * slopes[c, a, i]
    return out


@kernel
def offset_trust(offset: Vector, variance: Vector) -> Floats:
    """How much of an offset that only the model implies to apply: none, unless it is beyond doubt.

    Most users reset the amplifier before a cut, and in a slot a small model error mimics a large offset.
    """
    trust, needed = np.empty(3), MODEL_ERROR.offset_chi2
    plane = offset[0] ** 2 / variance[0] + offset[1] ** 2 / variance[1]
    for c in range(3):
        evidence = plane if c < 2 else offset[2] ** 2 / variance[2]
        trust[c] = 1 - (needed / evidence) ** 2 if evidence > needed else 0.0
    return trust
