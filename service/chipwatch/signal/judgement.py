"""The fit of one finished lap: whether it is sound, and what the tracker and the ripple learn from it."""

import math
from typing import NamedTuple

import numpy as np

from chipwatch.numerics.compiled import Flags, Floats, kernel
from chipwatch.signal import lap, regression, ripple, screen, tracker, zero
from chipwatch.signal.regression import LAW, PHASE, RUNOUT, SIZE, SPEED, TREND

FADE = 0.15  # of the running means, each lap
_LEVEL_JUMP = 1.6  # from one lap to the next; coefficients do not move like that

Belief = tuple[Floats, Floats, Floats]  # see `Tracker.belief`


class Terms(NamedTuple):
    """What stays the same from lap to lap."""

    channels: int
    encoder: bool
    lag: int  # see `Setting.lag`
    block: int  # samples over which coloured noise counts
    repeats: float  # how often each value of the model error is seen in a lap
    least_error: float
    breakage_fraction: float
    between_teeth: Flags


@kernel
def weigh(terms: Terms, noise: Floats, stats: Floats, model_error_n2: float) -> tuple[Floats, Floats]:
    """Each channel's weight, and the model error over the noise as it bears on one lap's fit.

    Where model error outweighs the noise, x and y count alike, however their noise differs.
    """
    white = (noise[0] + noise[1]) / 2
    periodic = max(stats[ripple.PERIODIC, 0] + stats[ripple.PERIODIC, 1], model_error_n2) / 2
    weights, errors, scale = np.empty(3), np.empty(2), (white + periodic) / white
    weights[0], weights[1] = scale / (noise[0] + periodic), scale / (noise[1] + periodic)
    weights[2] = 1 / noise[2]
    errors[0] = max(terms.repeats * periodic / white, terms.least_error)
    errors[1] = terms.repeats * stats[ripple.PERIODIC, 2] / noise[2]
    return weights, errors


@kernel
def _accept(held: Belief, mean: Floats, covariance: Floats, applied: Floats) -> tuple[float, float, float]:
    """Take an update over. Returns the arguments of `Tracker.note_update`."""
    moved = (applied[PHASE] - held[2][PHASE], mean[SPEED] - held[0][SPEED], held[1][SPEED, SPEED])
    for a in range(SIZE):
        held[0][a], held[2][a] = mean[a], applied[a]
        for b in range(SIZE):
            held[1][a, b] = covariance[a, b]
    return moved


@kernel
def _expect_trend(belief: Belief, change: float, sigma: float) -> None:
    """A level that has just changed is likely to go on doing so in the next lap."""
    trend = change * max(0.0, 1 - 12 * sigma**2 / (change**2 + 1e-30))
    tracker.reset(*belief, TREND, 0.5 * trend, (abs(trend) + 0.002) ** 2)


@kernel
def judge(
    now: tuple[Floats, Floats, Floats, Flags],
    plain_terms: tuple[int, bool, int, int, float, float, float, Flags],
    belief: Belief,
    learned: tuple[Floats, Floats, Floats],
    zeros: tuple[Floats, bool, float],
    levels: Floats,
    noise: Floats,
    recent: tuple[float, float, float, float],
    halted: bool,
) -> tuple[
    tuple[bool, float, float, float, float, int],
    tuple[float, float, bool],
    tuple[float, float, float],
    tuple[Floats, Floats, Floats],
]:
    """Fit a lap. If it is sound, update `belief`, `learned` and the zero in place.

    `now` holds the lap's angles, rows, chips and usable samples; `learned` the ripple's sums and stats, and
    the teeth's loads; `zeros` the zero's state, whether it was measured, and the largest offset to apply;
    `recent` the level, the model error, the ripple's power and the force's rms.

    Returns the fields of a `Verdict`. Then, of a sound lap: its slip, its ripple's power and whether it
    showed the zero; the arguments of `Tracker.note_update`; and what `tracker.doubt` needs of the fit.
    """
    (last_level, last_error, last_ripple, force_rms), (sums, stats, loads) = recent, learned
    (zero_state, zero_measured, largest_offset), before = zeros, belief[2]
    (angles, rows, chips, ok), terms = now, Terms(*plain_terms)
    slopes, residual, predicted = regression.linearise(
        rows, ok, terms.channels, before, zero_state[zero.ZERO], 1, ok.size
    )
    weights, errors = weigh(terms, noise, stats, last_error * force_rms**2)
    matrix, vector = regression.normal_equations(slopes, residual, weights, RUNOUT * terms.encoder)
    drift = zero_state[zero.VARIANCE] if zero_measured else np.zeros(3)
    mean, covariance, applied, offsets = tracker.correct(
        *belief, matrix, vector, errors, largest_offset, drift
    )

    # Judged on the residual after the whole correction, so that a wandering speed is no misfit.
    corrected = regression.residual_after(slopes, residual, applied - before)
    expected, measured, spread, misfit, white = lap.powers(residual, predicted, corrected, ok, terms.lag)
    cutting, count = lap.cutting_samples(ok, chips)
    chance = 3 * white / math.sqrt(count / terms.lag)
    level, model_error = applied[LAW], max(misfit - white - chance, 0.0) / expected
    level_sigma = (matrix[LAW, LAW] + 1e-30) ** -0.5 / last_level
    power = (measured - min(white, noise[0] + noise[1])) / expected
    gains = lap.tooth_gains(rows, residual, weights)
    tooth = lap.collapsed_tooth(gains, terms.breakage_fraction)
    misshapen = model_error - 1.6 * last_error > max(0.01, 0.25 * last_ripple)
    plausible = 1 / _LEVEL_JUMP < level / last_level < _LEVEL_JUMP and math.isfinite(model_error)
    sound = plausible and not (halted or misshapen or tooth >= 0)

    slip, seen, moved = 0.0, 0, (0.0, 0.0, 0.0)
    if sound:
        step, slip = tracker.lap_step(matrix, vector, before, applied[TREND] - before[TREND])
        left = regression.residual_after(slopes, residual, step)
        ripple.learn(sums, stats, left, angles, ok, cutting, terms.block)
        moved = _accept(belief, mean, covariance, applied)
        _expect_trend(belief, level / last_level - 1, level_sigma)
        for j in range(loads.size):
            loads[j] += FADE * (gains[3, j] - loads[j])
        free, seen = lap.zero_between_teeth(residual, levels[screen.ZERO], angles, ok, terms.between_teeth)
        if seen:
            zero.observe(zero_state, free, noise / seen)
    verdict = (sound, level, level_sigma, power, model_error, tooth)
    return verdict, (slip, (spread - white) / expected, seen > 0), moved, (matrix, errors, offsets)
