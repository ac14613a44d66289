"""From a lap's samples to what the estimators see, in one call."""

import math
from typing import NamedTuple

import numpy as np

from chipwatch.mechanics.discs import PlainCutter, fill_rows
from chipwatch.numerics.compiled import Flags, Floats, sample_loop
from chipwatch.signal import band_limit, screen
from chipwatch.signal.channels import ANGLE
from chipwatch.signal.regression import LAW, OFFSET, PHASE, RUNOUT, SPEED, TREND


class Conditioned(NamedTuple):
    """Samples of a lap or window, with the geometry and what the estimators are to see of them."""

    angles: Floats
    rows: Floats
    chips: Floats
    ok: Flags
    forces: Floats
    use: Flags

    @classmethod
    def empty(cls, samples: int, columns: int) -> "Conditioned":
        rows, forces = np.zeros((samples, columns)), np.zeros((samples, 3))
        ok, use = np.zeros(samples, bool), np.zeros(samples, bool)
        return cls(np.zeros(samples), rows, np.zeros(samples), ok, forces, use)

    def part(self, start: int, stop: int) -> "Conditioned":
        s = slice(start, stop)
        return Conditioned(
            self.angles[s], self.rows[s], self.chips[s], self.ok[s], self.forces[s], self.use[s]
        )


PlainConditioned = tuple[Floats, Floats, Floats, Flags, Floats, Flags]


@sample_loop
def condition(
    samples: Floats,
    start: int,
    lap: PlainConditioned,
    cutter: PlainCutter,
    applied: Floats,
    flat: bool,
    encoder: bool,
    channels: int,
    threshold: float,
    per_tooth: float,
    levels: Floats,
    ripple: Floats,
    memory: Floats,
    sections: Floats,
    filter_memory: Floats,
) -> tuple[int, int, int, bool]:
    """Fill in `lap` from `start` on. Returns the used, the spikes, the clipped, and if it has halted.

    If `flat`, the angle is unknown, and the caller has put in the mean rows and chips.
    """
    s, law = slice(start, start + samples.shape[0]), applied[LAW:TREND]
    now = Conditioned(*lap)
    angles, rows, chips, ok = now.angles[s], now.rows[s], now.chips[s], now.ok[s]
    for i in range(angles.size):
        sent = encoder and not math.isnan(samples[i, ANGLE])
        angles[i] = samples[i, ANGLE] if sent else applied[PHASE] + applied[SPEED] * (start + i)
    if not flat:
        fill_rows(cutter, applied[RUNOUT:OFFSET], law, angles, rows, chips)
    spikes, clipped = screen.admit(samples, channels, law, levels, memory, rows, ok)
    band_limit.apply(sections, filter_memory, rows)
    forces, use = now.forces[s], now.use[s]
    used = screen.clean(
        samples,
        rows,
        chips,
        angles,
        ok,
        channels,
        threshold,
        per_tooth,
        law,
        levels,
        ripple,
        memory,
        forces,
        use,
    )
    return used, spikes, clipped, memory[screen.HALTED] != 0
