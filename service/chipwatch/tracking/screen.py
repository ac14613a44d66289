"""Sample by sample, while locked: what reaches the estimators, and what does not."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chipwatch.mechanics.discs import MEASURED, ONE, RINGING, force
from chipwatch.numerics.compiled import Flags, Matrix, Vector, inner, kernel
from chipwatch.numerics.state import stored
from chipwatch.sensor.channels import ANGLE
from chipwatch.tracking.repeating import locate, pattern

# Entries of `memory`, which runs on from sample to sample.
SPIKE_RUN, OUTLIER_RUN, AGREEMENT, POWER, COLLAPSED, MEMORY = range(6)


@dataclass(frozen=True)
class Limits:
    # Of the noise; with the next, the residual from which a lone sample is blunted.
    outlier_sigmas: float = 5.0
    outlier_peaks: float = 0.02  # of the peak force, for a signal with next to no noise
    spike_sigmas: float = 8.0  # with the next, the residual that no error of the model explains
    spike_peaks: float = 2.0
    longest_spike: int = 3  # samples; more in a row are a real force
    # A sample predicted so near goes too: those that noise pulls back would bias.
    saturation_sigmas: float = 2.0
    collapse_share: float = 0.5  # of the predicted force
    collapse_sigmas: float = 3.0
    collapse_samples: float = 8.0  # at least, that a collapse is judged on; else a third of a tooth's pass


LIMITS = Limits()


class Conditioned(NamedTuple):
    """Samples of a revolution or window, with the geometry and what the estimators are to see of them."""

    angles: Vector
    rows: Matrix
    chips: Vector
    ok: Flags
    forces: Matrix
    use: Flags

    @classmethod
    def empty(cls, samples: int, columns: int) -> "Conditioned":
        rows, forces = np.zeros((samples, columns)), np.zeros((samples, 3))
        ok, use = np.zeros(samples, bool), np.zeros(samples, bool)
        return cls(np.zeros(samples), rows, np.zeros(samples), ok, forces, use)

    def part(self, start: int, stop: int) -> "Conditioned":
        angles, rows, chips, ok, forces, use = self
        at = slice(start, stop)
        return Conditioned(angles[at], rows[at], chips[at], ok[at], forces[at], use[at])


@stored
class Expected(NamedTuple):
    """What a revolution's samples are screened by, for each channel, in N."""

    zero: Vector
    sigma: Vector  # of the noise, as the estimators meet it
    trust: Vector  # in the repeating error, 0 to 1
    outlier: Vector
    spike: Vector
    lowest: Vector
    highest: Vector


@kernel
def set_angles(
    angles: Vector, samples: Matrix, phase: float, speed: float, start: int, encoder: bool
) -> None:
    for i in range(angles.size):
        sent = encoder and not math.isnan(samples[i, ANGLE])
        angles[i] = samples[i, ANGLE] if sent else phase + speed * (start + i)


@kernel
def admit(
    samples: Matrix,
    rows: Matrix,
    ok: Flags,
    channels: int,
    law: Vector,
    expected: Expected,
    memory: Vector,
) -> tuple[int, int]:
    """Put the measurement into its rows, or clear those left out. Returns the spikes and the clipped."""
    spikes = clipped = 0
    zero, sigma, _, _, widest, lowest, highest = expected
    for i in range(ok.size):
        ok[i] = not math.isnan(samples[i, 0])
        if ok[i]:
            predicted, spike, saturated = force(rows, i, law), False, False
            for c in range(channels):
                likely = predicted[c] + zero[c] + (rows[i, RINGING + c] if c < 2 else 0.0)
                margin = LIMITS.saturation_sigmas * sigma[c]
                value = likely if math.isnan(samples[i, c]) else samples[i, c]
                rows[i, MEASURED + c] = value
                spike = spike or abs(value - likely) > widest[c]
                saturated = saturated or min(value, likely - margin) <= lowest[c]
                saturated = saturated or max(value, likely + margin) >= highest[c]
            memory[SPIKE_RUN] = memory[SPIKE_RUN] + 1 if spike else 0
            if saturated:
                ok[i], clipped = False, clipped + 1
            elif spike and memory[SPIKE_RUN] <= LIMITS.longest_spike:
                ok[i], spikes = False, spikes + 1
        rows[i, ONE] = 1.0
        if not ok[i]:
            for k in range(rows.shape[1]):
                rows[i, k] = 0.0
    return spikes, clipped


@inner
def _has_collapsed(agreement: float, power: float) -> bool:
    return LIMITS.collapse_share * power - agreement > LIMITS.collapse_sigmas * math.sqrt(power)


@kernel
def clean(
    samples: Matrix,
    now: Conditioned,
    channels: int,
    threshold_mm: float,
    per_tooth: float,
    law: Vector,
    expected: Expected,
    repeating: Matrix,
    memory: Vector,
) -> int:
    """Take zero, ringing and repeating error off, blunt lone outliers, and count those to use.

    When the force collapses (the tool has left, a tooth is gone, the angle has slipped) nothing more is
    used in this revolution. A tooth's pass has `per_tooth` samples.
    """
    (angles, rows, chips, ok, forces, use), (zero, sigma, trust, widest, _, _, _) = now, expected
    used, keep, lone = 0, 1 - 1 / max(LIMITS.collapse_samples, per_tooth / 3), min(2, int(per_tooth / 3))
    for i in range(ok.size):
        use[i] = ok[i] and chips[i] > 0 and chips[i] >= threshold_mm and not memory[COLLAPSED]
        if not ok[i]:
            continue
        predicted, outlier, agreement, power = force(rows, i, law), False, 0.0, 0.0
        first, second, share = locate(angles[i], repeating.shape[1])
        forces[i, 2] = math.nan
        for c in range(2 if math.isnan(samples[i, 2]) else channels):
            repeated = trust[c] * pattern(repeating, c, first, second, share)
            repeated += rows[i, RINGING + c] if c < 2 else 0.0
            forces[i, c] = rows[i, MEASURED + c] - zero[c] * rows[i, ONE] - repeated
            error = forces[i, c] - predicted[c]
            if c < 2:
                shown = predicted[c] + rows[i, RINGING + c]
                agreement += (shown + error) * shown / sigma[c] ** 2
                power += (shown / sigma[c]) ** 2
            if abs(error) > widest[c]:
                outlier = True
                if memory[OUTLIER_RUN] < lone:
                    excess = error - math.copysign(widest[c], error)
                    forces[i, c] -= excess
                    rows[i, MEASURED + c] -= excess
        memory[OUTLIER_RUN] = memory[OUTLIER_RUN] + 1 if outlier else 0
        if not use[i]:
            continue
        agreement = max(agreement, -power)  # one wild sample must not pass for a collapse
        memory[AGREEMENT], memory[POWER] = keep * memory[AGREEMENT] + agreement, keep * memory[POWER] + power
        if _has_collapsed(memory[AGREEMENT], memory[POWER]) or memory[SPIKE_RUN] > LIMITS.longest_spike:
            memory[COLLAPSED] = 1.0
        use[i] = not (memory[COLLAPSED] or _has_collapsed(agreement, power))
        used += use[i]
    return used
