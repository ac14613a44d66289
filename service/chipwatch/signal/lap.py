"""Sums over one finished lap."""

import math

import numpy as np

from chipwatch.compiled import Flags, Floats, inverse, kernel, times
from chipwatch.mechanics.discs import MEASURED, ONE, TEETH, force
from chipwatch.mechanics.geometry import GRID, TURN
from chipwatch.signal.channels import ANGLE


@kernel
def tooth_gains(rows: Floats, residual: Floats, weights: Floats) -> Floats:
    """For each tooth: measured over predicted force, one sigma of that, and its predicted tangential load."""
    teeth = (rows.shape[1] - TEETH) // 3
    matrix, vector, out = np.eye(teeth), np.zeros(teeth), np.zeros((3, teeth))
    for i in range(rows.shape[0]):
        for j in range(teeth):
            if rows[i, TEETH + 3 * j + 2] == 0:
                continue
            out[2, j] += rows[i, TEETH + 3 * j + 2]
            for c in range(2):
                own = weights[c] * rows[i, TEETH + 3 * j + c]
                vector[j] += own * residual[c, i]
                for k in range(teeth):
                    matrix[j, k] += own * rows[i, TEETH + 3 * k + c]
    covariance = inverse(matrix)
    step = times(covariance, vector)
    for j in range(teeth):
        out[0, j], out[1, j] = 1 + step[j], math.sqrt(covariance[j, j])
    return out


@kernel
def force_free_mean(samples: Floats, angles: Floats, ok: Flags, free: Flags) -> tuple[Floats, int]:
    """The raw channels' mean where the table `free` says that no tooth cuts, and the number of samples."""
    mean, count = np.zeros(3), 0
    for i in range(ok.size):
        if ok[i] and free[int(math.floor(angles[i] * GRID / TURN)) % GRID]:
            count += 1
            for c in range(3):
                mean[c] += (samples[i, c] - mean[c]) / count
    return mean, count


@kernel
def encoder_motion(samples: Floats, speed: float) -> tuple[float, float]:
    """Phase at the first sample and speed, from the angles sent; NaN if there are too few."""
    first, last, angle = -1, -1, 0.0
    for i in range(samples.shape[0]):
        if math.isnan(samples[i, ANGLE]):
            continue
        if first < 0:
            first, angle = i, samples[i, ANGLE]
        else:
            ahead = angle + speed * (i - last)
            angle = ahead + (samples[i, ANGLE] - ahead + math.pi) % TURN - math.pi
        last = i
    if last - first < 4:
        return math.nan, math.nan
    speed = (angle - samples[first, ANGLE]) / (last - first)
    return samples[first, ANGLE] - speed * first, speed


@kernel
def presence(samples: Floats) -> tuple[int, int, int]:
    """How many samples are usable, have z, and have an angle."""
    usable = axial = angled = 0
    for i in range(samples.shape[0]):
        usable += not math.isnan(samples[i, 0])
        axial += not math.isnan(samples[i, 2])
        angled += not math.isnan(samples[i, ANGLE])
    return usable, axial, angled


@kernel
def compare(
    rows: Floats,
    angles: Floats,
    ok: Flags,
    law: Floats,
    zero: Floats,
    keep: float,
    sums: Floats,
    bins: Floats,
) -> float:
    """Add a lap to fading sums for R², and to `bins` [measured xyz, predicted xyz, weight; angle].

    `sums` holds the count, the squared error, the squared force, and the two channels' sums. Returns R².
    """
    for k in range(sums.size):
        sums[k] *= keep
    for row in range(7):
        for b in range(bins.shape[1]):
            bins[row, b] *= keep
    for i in range(ok.size):
        if not ok[i]:
            continue
        predicted, b = force(rows, i, law), int(math.floor(angles[i] * bins.shape[1] / TURN)) % bins.shape[1]
        sums[0] += 1
        bins[6, b] += 1
        for c in range(3):
            measured = rows[i, MEASURED + c] - zero[c] * rows[i, ONE]
            bins[c, b] += measured
            bins[3 + c, b] += predicted[c]
            if c < 2:
                sums[1] += (measured - predicted[c]) ** 2
                sums[2] += measured**2
                sums[3 + c] += measured
    total = sums[2] - (sums[3] ** 2 + sums[4] ** 2) / max(sums[0], 1e-9)
    return 1 - sums[1] / total if total > 1e-12 * sums[2] else math.nan
