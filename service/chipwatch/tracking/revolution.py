"""The fit of one finished revolution."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chipwatch.mechanics.discs import TEETH
from chipwatch.mechanics.geometry import GRID, TURN
from chipwatch.numerics.compiled import Flags, Floats, kernel
from chipwatch.numerics.linalg import dot, inverse, times
from chipwatch.sensor import channels
from chipwatch.sensor.statistics import scatter
from chipwatch.tracking.kalman import Update, Weighting
from chipwatch.tracking.parameters import SIZE
from chipwatch.tracking.regression import Equations, Linear


class ToothLoads(NamedTuple):
    gain: Floats  # measured over predicted force
    sigma: Floats
    predicted: Floats

    @property
    def measured(self) -> Floats:
        return np.asarray(np.maximum(self.gain, 0) * self.predicted)


class Powers(NamedTuple):
    """Mean squares of x and y together, N²."""

    predicted: float
    measured: float
    variation: float  # of the measurement about its mean
    misfit: float
    white: float  # the part of the misfit


@dataclass(slots=True)
class RevolutionFit:
    matches: bool  # the model's shape and, roughly, its size
    kc: float
    kc_sigma: float  # relative
    power: float  # measured over predicted, noise removed
    predicted_n2: float  # the mean square
    model_error: float  # variance, over the force's mean square; so is the next
    ripple: float
    teeth: ToothLoads
    missed_n: Floats  # of the mean x and y force, by the law that was fitted
    linear: Linear
    weighting: Weighting
    equations: Equations
    update: Update


@kernel
def tooth_loads(rows: Floats, linear: Linear, weights: Floats) -> ToothLoads:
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
    gain, sigma = times(covariance, vector), np.empty(teeth)
    for j in range(teeth):
        gain[j], sigma[j] = 1 + gain[j], math.sqrt(covariance[j, j])
    return ToothLoads(gain, sigma, predicted)


@kernel
def powers(linear: Linear, corrected: Floats, ok: Flags, lag: int) -> Powers:
    """The misfit is that of the `corrected` residual, so that a wandering speed is none."""
    seen, own = scatter(linear.residual + linear.predicted, ok, lag), scatter(linear.predicted, ok, lag)
    left = scatter(corrected, ok, lag)
    predicted = measured = variation = misfit = white = 0.0
    for c in range(2):
        predicted += own.mean[c] ** 2 + own.variance[c]
        measured += seen.mean[c] ** 2 + seen.variance[c]
        variation += seen.variance[c]
        misfit += left.mean[c] ** 2 + left.variance[c]
        white += min(left.white[c], left.variance[c])
    return Powers(predicted + 1e-30, measured, variation, misfit, white)


@kernel
def zero_between_teeth(
    residual: Floats, zero: Floats, angles: Floats, ok: Flags, free: Flags
) -> tuple[Floats, int]:
    """Each channel's zero, from where the table `free` says that no tooth cuts, and the number of samples."""
    mean, count = np.zeros(3), 0
    for i in range(ok.size):
        if ok[i] and free[math.floor(angles[i] * GRID / TURN) % GRID]:
            count += 1
            for c in range(residual.shape[0]):
                mean[c] += (residual[c, i] - mean[c]) / count
    for c in range(3):
        mean[c] = mean[c] + zero[c] if c < residual.shape[0] else math.nan
    return mean, count


@kernel
def missed_mean(residual: Floats, angles: Floats, free: Flags) -> Floats:
    """What x and y of the residual add to the mean force. Where no tooth cuts, they are only noise."""
    missed = np.zeros(2)
    for i in range(angles.size):
        if not free[math.floor(angles[i] * GRID / TURN) % GRID]:
            for c in range(2):
                missed[c] += residual[c, i] / angles.size
    return missed


@kernel
def encoder_motion(samples: Floats, speed: float) -> tuple[float, float]:
    """Phase at the first sample and speed, from the angles sent; NaN if there are too few."""
    first, last, angle, sent = -1, -1, 0.0, samples[:, channels.ANGLE]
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
