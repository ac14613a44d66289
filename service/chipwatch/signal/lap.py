"""Sums over one finished lap."""

import math

import numpy as np

from chipwatch.mechanics.discs import MEASURED, ONE, TEETH, force
from chipwatch.mechanics.geometry import GRID, TURN
from chipwatch.numerics.compiled import Flags, Floats, kernel
from chipwatch.numerics.linalg import inverse, times
from chipwatch.signal.channels import ANGLE, scatter


@kernel
def tooth_gains(rows: Floats, residual: Floats, weights: Floats) -> Floats:
    """For each tooth: measured over predicted force, its sigma, and the predicted and measured load."""
    teeth = (rows.shape[1] - TEETH) // 3
    matrix, vector, out = np.eye(teeth), np.zeros(teeth), np.zeros((4, teeth))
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
        out[3, j] = max(out[0, j], 0.0) * out[2, j]
    return out


@kernel
def collapsed_tooth(gains: Floats, fraction: float) -> int:
    """The tooth that carries under `fraction` of its predicted load while the others keep theirs, or -1.

    A tooth that run-out keeps nearly out of the cut has no load to lose.
    """
    teeth, total, carried, found, lowest = gains.shape[1], 0.0, 0.0, -1, fraction
    for j in range(teeth):
        total, carried = total + gains[2, j], carried + gains[0, j] * gains[2, j]
    for j in range(teeth):
        gain, sigma, load = gains[0, j], gains[1, j], gains[2, j]
        others_keep = carried - gain * load > 0.8 * (total - load)
        if gain < lowest and 1 - gain > 5 * sigma and load * teeth > 0.3 * total and others_keep:
            found, lowest = j, gain
    return found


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
def powers(residual: Floats, predicted: Floats, corrected: Floats, ok: Flags, lag: int) -> tuple[float, ...]:
    """Mean squares of x and y together: predicted, measured, the measurement about its mean, the corrected
    residual, and the white part of that."""
    seen, own, left = (
        scatter(residual + predicted, ok, lag),
        scatter(predicted, ok, lag),
        scatter(corrected, ok, lag),
    )
    expected = measured = spread = misfit = white = 0.0
    for c in range(2):
        expected += own[0, c] ** 2 + own[1, c]
        measured += seen[0, c] ** 2 + seen[1, c]
        spread += seen[1, c]
        misfit += left[0, c] ** 2 + left[1, c]
        white += min(left[2, c], left[1, c])
    return expected + 1e-30, measured, spread, misfit, white


@kernel
def cutting_samples(ok: Flags, chips: Floats) -> tuple[Flags, int]:
    """Which samples have a tooth in the cut, and how many are usable at all."""
    cutting, usable = ok.copy(), 0
    for i in range(ok.size):
        cutting[i], usable = ok[i] and chips[i] > 0, usable + ok[i]
    return cutting, usable


@kernel
def count_cutting(ok: Flags, chips: Floats) -> int:
    count = 0
    for i in range(ok.size):
        count += ok[i] and chips[i] > 0
    return count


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
    wave: Floats,
) -> float:
    """Add a lap to fading sums for R², and to `bins` [measured xyz, predicted xyz, weight; angle].

    `sums` holds the count, the squared error, the squared force, and the two channels' sums. Returns R².
    `wave` [sample; measured xyz, predicted xyz] gets the lap itself, with NaN first for a sample left out.
    """
    for k in range(sums.size):
        sums[k] *= keep
    for row in range(7):
        for b in range(bins.shape[1]):
            bins[row, b] *= keep
    for i in range(ok.size):
        if not ok[i]:
            wave[i, 0] = math.nan
            continue
        predicted, b = force(rows, i, law), math.floor(angles[i] * bins.shape[1] / TURN) % bins.shape[1]
        sums[0] += 1
        bins[6, b] += 1
        for c in range(3):
            measured = rows[i, MEASURED + c] - zero[c] * rows[i, ONE]
            wave[i, c], wave[i, 3 + c] = measured, predicted[c]
            bins[c, b] += measured
            bins[3 + c, b] += predicted[c]
            if c < 2:
                sums[1] += (measured - predicted[c]) ** 2
                sums[2] += measured**2
                sums[3 + c] += measured
    total = sums[2] - (sums[3] ** 2 + sums[4] ** 2) / max(sums[0], 1e-9)
    return 1 - sums[1] / total if total > 1e-12 * sums[2] else math.nan
