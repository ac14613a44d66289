"""The fit of one finished revolution."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chipwatch.mechanics.discs import TEETH
from chipwatch.mechanics.geometry import GRID, TURN
from chipwatch.numerics.compiled import Flags, Floats, Matrix, Vector, kernel
from chipwatch.numerics.linalg import dot, inverse, times
from chipwatch.sensor.channels import ANGLE
from chipwatch.sensor.statistics import scatter_of
from chipwatch.tracking.kalman import Update, Weighting
from chipwatch.tracking.parameters import SIZE
from chipwatch.tracking.regression import Equations, Linear


class ToothLoads(NamedTuple):
    gain: Floats  # measured over predicted force
    sigma: Floats
    predicted: Floats
    measured: Floats


class Powers(NamedTuple):
    """Mean squares of x and y together, N²."""

    predicted: float
    measured: float
    variation: float  # of the measurement about its mean
    misfit: float
    white: float  # the part of the misfit
    shift: float  # of the measured mean from the predicted


@dataclass(slots=True)
class RevolutionFit:
    matches: bool  # the model's shape and, roughly, its size
    kc: float
    kc_sigma: float  # relative
    power: float  # measured over predicted, noise removed
    predicted_n2: float  # the mean square
    shift_n2: float  # of the mean force, from the predicted
    usable: int  # samples
    model_error: float  # variance, over the force's mean square; so is the next
    ripple: float
    teeth: ToothLoads
    missed_n: Floats  # of the mean x and y force, by the law that was fitted
    linear: Linear
    weighting: Weighting
    equations: Equations
    update: Update


@kernel
def tooth_loads(rows: Matrix, linear: Linear, weights: Vector) -> ToothLoads:
    teeth, slopes = (rows.shape[1] - TEETH) // 3, linear.slopes
    matrix, vector, predicted = np.zeros((teeth, teeth)), np.zeros(teeth), np.zeros(teeth)
    for j in range(teeth):
        matrix[j, j] = 1.0
        for i in range(rows.shape[0]):
            predicted[j] += rows[i, TEETH + 3 * j + 2]
        for c in range(2):
            vector[j] += weights[c] * dot(slopes[c, SIZE + j], linear.residual[c])
            for k in range(teeth):
                matrix[j, k] += weights[c] * dot(slopes[c, SIZE + j], slopes[c, SIZE + k])
    covariance = inverse(matrix)
    gain, sigma, measured = times(covariance, vector), np.empty(teeth), np.empty(teeth)
    for j in range(teeth):
        gain[j], sigma[j] = 1 + gain[j], math.sqrt(covariance[j, j])
        measured[j] = max(gain[j], 0.0) * predicted[j]
    return ToothLoads(gain, sigma, predicted, measured)


@kernel
def count_cutting(ok: Flags, chips: Vector) -> int:
    count = 0
    for i in range(ok.size):
        count += ok[i] and chips[i] != 0
    return count


@kernel
def powers(linear: Linear, corrected: Matrix, ok: Flags, lag: int) -> Powers:
    """The misfit is that of the `corrected` residual, so that a wandering speed is none."""
    predicted = measured = variation = misfit = white = shift = 0.0
    seen = np.empty(ok.size)
    for c in range(2):
        for i in range(ok.size):
            seen[i] = linear.residual[c, i] + linear.predicted[c, i]
        own_mean, own_variance, _ = scatter_of(linear.predicted[c], ok, lag)
        seen_mean, seen_variance, _ = scatter_of(seen, ok, lag)
        left_mean, left_variance, left_white = scatter_of(corrected[c], ok, lag)
        predicted += own_mean**2 + own_variance
        measured += seen_mean**2 + seen_variance
        variation += seen_variance
        misfit += left_mean**2 + left_variance
        white += min(left_white, left_variance)
        shift += (seen_mean - own_mean) ** 2
    return Powers(predicted + 1e-30, measured, variation, misfit, white, shift)


@kernel
def zero_between_teeth(
    residual: Matrix, zero: Vector, angles: Vector, ok: Flags, free: Flags
) -> tuple[Floats, int]:
    """Each channel's zero, from where the table `free` says that no tooth cuts, and the number of samples."""
    mean, count = np.zeros(3), 0
    for i in range(ok.size):
        if ok[i] and free[math.floor(angles[i] * GRID / TURN) % GRID]:
            count += 1
            for c in range(residual.shape[0]):
                mean[c] += residual[c, i]
    for c in range(3):
        mean[c] = mean[c] / count + zero[c] if c < residual.shape[0] else math.nan
    return mean, count


@kernel
def missed_mean(residual: Matrix, angles: Vector, free: Flags) -> Floats:
    """What x and y of the residual add to the mean force. Where no tooth cuts, they are only noise."""
    missed = np.zeros(2)
    for i in range(angles.size):
        if not free[math.floor(angles[i] * GRID / TURN) % GRID]:
            for c in range(2):
                missed[c] += residual[c, i] / angles.size
    return missed


@kernel
def encoder_motion(samples: Matrix, speed: float) -> tuple[float, float]:
    """Phase at the first sample and speed, from the angles sent; NaN if there are too few."""
    first, last, angle, sent = -1, -1, 0.0, samples[:, ANGLE]
    for i in range(sent.size):
        if math.isnan(sent[i]):
            continue
        if first < 0:
            first, angle = i, sent[i]
        else:
            ahead = angle + speed * (i - last)
            angle = ahead + (sent[i] - ahead + math.pi) % TURN - math.pi
        last = i
    if last - first < 4:
        return math.nan, math.nan
    speed = (angle - sent[first]) / (last - first)
    return sent[first] - speed * first, speed
