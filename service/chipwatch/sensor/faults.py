"""Faulty samples that show without a model: saturation and spikes."""

import math
from dataclasses import dataclass

import numpy as np

from chipwatch.config import SignalConfig
from chipwatch.numerics.compiled import Flags, Floats, Matrix, inner, kernel


@dataclass(frozen=True)
class Limits:
    # Samples on the extreme, over those on the next value: more than coarse steps give.
    pile_ratio: float = 4.0
    pile_share: float = 0.005  # of all samples; fewer on the extreme are chance
    widest_step: float = 0.5  # of the range, up to the extreme; beyond, the signal has just two values
    lowest_limit: float = 0.3  # of the range; a pile nearer to 0 is the time between teeth
    spike_rarity: int = 200  # samples for each that may be a spike
    spike_distance: float = 1.5  # ranges of the other samples; no tooth's peak is that far out


LIMITS = Limits()


def configured_saturation(config: SignalConfig) -> Floats:
    """The lowest and highest value [2, 3] that each channel can take."""
    limit = math.inf if config.clip_n is None else config.clip_n * (1 - 1e-6)
    return np.array([[-limit] * 3, [limit] * 3])


@inner
def _pile(samples: Floats, channel: int, sign: float) -> float:
    """The channel's extreme on one side if samples pile up on it, else infinity.

    Coarse steps of an A/D converter repeat a peak too, but then the next step is about as frequent.
    """
    top, second, bottom, at_top, at_second, in_a_row = -math.inf, -math.inf, math.inf, 0, 0, False
    for i in range(samples.shape[0]):
        value = sign * samples[i, channel]
        bottom = value if value < bottom else bottom
        if value > top:
            top, second, at_top, at_second, in_a_row = value, top, 1, at_top, False
        elif value == top:
            at_top += 1
            other = 1 if channel == 0 else 0  # between teeth, and without noise, every channel stands still
            moving = samples[i, other] != samples[i - 1, other]
            in_a_row = in_a_row or (moving and sign * samples[i - 1, channel] == top)
        elif value > second:
            second, at_second = value, 1
        elif value == second:
            at_second += 1
    piled = (
        in_a_row
        and at_second > 0
        and at_top >= max(LIMITS.pile_ratio * at_second, LIMITS.pile_share * len(samples))
    )
    continuous = top - second < LIMITS.widest_step * (top - bottom)
    return top if piled and continuous and top > LIMITS.lowest_limit * (top - bottom) else math.inf


@kernel
def update_saturation(samples: Matrix, configured: Matrix, saturation: Matrix) -> None:
    """Note where these samples clip, and forget a limit that they have passed."""
    for channel in range(3):
        for side in range(2):
            sign = 2.0 * side - 1
            limit = sign * saturation[side, channel]
            for i in range(samples.shape[0] if limit < math.inf else 0):
                if sign * samples[i, channel] > limit:
                    limit = math.inf
            limit = min(limit, _pile(samples, channel, sign), sign * configured[side, channel])
            saturation[side, channel] = sign * limit


def clipped(samples: Floats, saturation: Floats) -> Flags:
    return np.asarray(((samples[:, :3] <= saturation[0]) | (samples[:, :3] >= saturation[1])).any(axis=1))


def spikes(samples: Floats) -> Flags:
    """Samples far outside the range of nearly all others, for use before there is a model."""
    found = np.zeros(len(samples), dtype=bool)
    for values in samples[:, :3].T:
        known = np.sort(values[~np.isnan(values)])
        trim = max(2, known.size // LIMITS.spike_rarity)
        if known.size > 8 * trim:
            low, high = known[trim], known[-1 - trim]
            margin = LIMITS.spike_distance * (high - low)
            found |= (values < low - margin) | (values > high + margin)
    return found
