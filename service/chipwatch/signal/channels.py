"""Channel mapping, and samples that cannot be used: invalid, clipped, spikes.

A mapped sample is (x, y, z, angle) in N and rad. An absent z or angle is NaN; a sample that is missing or
invalid is NaN throughout.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chipwatch.config import SignalConfig
from chipwatch.errors import InputError
from chipwatch.numerics.compiled import Flags, Floats, kernel
from chipwatch.protocol.block import Block

ANGLE = 3
CHANNELS = ("fx", "fy", "fz")
FRAME_CHANNELS = {"machine": CHANNELS, "edge": ("ft", "fr", "fz")}
_NO_ANGLE = np.empty(0)


@kernel
def _map(forces: Floats, angle_deg: Floats, mapping: Floats, limit: float, samples: Floats) -> bool:
    """Fill in `samples`. Returns whether any is unusable."""
    all_valid = True
    for i in range(forces.shape[1]):
        valid = angle_deg.size == 0 or abs(angle_deg[i]) < 1e15
        samples[i, 2] = samples[i, ANGLE] = np.nan
        for axis in range(3):
            if mapping[0, axis] < forces.shape[0]:
                samples[i, axis] = mapping[1, axis] * forces[int(mapping[0, axis]), i]
                valid = valid and abs(samples[i, axis]) <= limit
        if not valid:
            samples[i, 0] = samples[i, 1] = samples[i, 2] = np.nan
            all_valid = False
        elif angle_deg.size:
            samples[i, ANGLE] = math.radians(angle_deg[i] % 360)
    return not all_valid


@np.errstate(invalid="ignore")  # widening a signalling NaN raises the flag
def _widened(values: NDArray[np.floating]) -> Floats:
    return np.array(values, dtype=np.float64, order="C")


@kernel
def count_unusable(samples: Floats) -> int:
    count = 0
    for i in range(samples.shape[0]):
        count += math.isnan(samples[i, 0])
    return count


class ChannelMap:
    def __init__(self, config: SignalConfig) -> None:
        axes = (config.axes.x, config.axes.y, config.axes.z)
        sources = [CHANNELS.index(axis.lstrip("-")) for axis in axes]
        gains = [-config.scale if axis.startswith("-") else config.scale for axis in axes]
        self._config, self._mapping, self._needs_fz = config, np.array([sources, gains]), sources[2] != 2

    def samples(self, block: Block) -> tuple[Floats, bool]:
        """The block as mapped samples, and whether any is unusable. Raises InputError if it does not suit."""
        forces, angle, frame = block.forces, block.angle_deg, self._config.frame
        if block.frame != frame:
            first, second, _ = FRAME_CHANNELS[frame]
            raise InputError("wrong_frame", f"signal.frame is {frame}, so a block needs {first} and {second}")
        if forces.ndim != 2 or forces.shape[0] not in (2, 3):
            raise InputError("bad_block", "forces must be two or three channels of equal length")
        if self._needs_fz and forces.shape[0] < 3:
            raise InputError("bad_block", "fz is missing, and signal.axes takes x or y from it")
        if angle is not None and angle.shape != (len(block),):
            raise InputError("bad_block", f"angle_deg has {angle.size} values for {len(block)} samples")
        samples = np.empty((forces.shape[1], 4))
        angle_deg = _NO_ANGLE if angle is None else _widened(angle)
        return samples, _map(_widened(forces), angle_deg, self._mapping, self._config.max_force_n, samples)


def first_rails(config: SignalConfig) -> Floats:
    """The lowest and highest value [2, 3] that each channel can take."""
    limit = math.inf if config.clip_n is None else config.clip_n * (1 - 1e-6)
    return np.array([[-limit] * 3, [limit] * 3])


@kernel
def _is_rail(samples: Floats, channel: int, sign: float) -> float:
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
    piled = in_a_row and at_second > 0 and at_top >= max(4 * at_second, 0.005 * samples.shape[0])
    gapless = top - second < 0.5 * (top - bottom)
    return top if piled and gapless and top > 0.3 * (top - bottom) else math.inf


@kernel
def update_rails(samples: Floats, configured: Floats, rails: Floats) -> None:
    """Note where these samples clip, and forget a rail that they have passed."""
    for channel in range(3):
        for side in range(2):
            sign = 2.0 * side - 1
            rail = sign * rails[side, channel]
            for i in range(samples.shape[0] if rail < math.inf else 0):
                if sign * samples[i, channel] > rail:
                    rail = math.inf
            rail = min(rail, _is_rail(samples, channel, sign), sign * configured[side, channel])
            rails[side, channel] = sign * rail


def clipped(samples: Floats, rails: Floats) -> Flags:
    return np.asarray(((samples[:, :3] <= rails[0]) | (samples[:, :3] >= rails[1])).any(axis=1))


def spikes(samples: Floats) -> Flags:
    """Samples far outside the range of nearly all others, for use before there is a model."""
    found = np.zeros(len(samples), dtype=bool)
    for values in samples[:, :3].T:
        known = np.sort(values[~np.isnan(values)])
        trim = max(2, known.size // 200)
        if known.size > 8 * trim:
            low, high = known[trim], known[-1 - trim]
            found |= (values < low - 1.5 * (high - low)) | (values > high + 1.5 * (high - low))
    return found


@kernel
def scatter(values: Floats, ok: Flags, lag: int) -> Floats:
    """Of each channel of `values` [channel, sample]: mean, variance, and the variance of its white part.

    The white part is half the mean square difference of samples `lag` apart.
    """
    out = np.zeros((3, 3))
    for channel in range(values.shape[0]):
        count, pairs, total, squares, steps = 0, 0, 0.0, 0.0, 0.0
        for i in range(ok.size):
            if ok[i]:
                count, total = count + 1, total + values[channel, i]
        mean = total / max(count, 1)
        for i in range(ok.size):
            if ok[i]:
                squares += (values[channel, i] - mean) ** 2
                if i >= lag and ok[i - lag]:
                    pairs, steps = pairs + 1, steps + (values[channel, i] - values[channel, i - lag]) ** 2
        variance = squares / max(count - 1, 1)
        out[0, channel], out[1, channel] = mean, variance
        out[2, channel] = steps / (2 * pairs) if pairs else variance
    return out


class Glance(NamedTuple):
    """What samples look like without a model. The variances are those of x and y together."""

    usable: int
    mean: Floats
    variances: Floats
    variance: float
    white: float

    @property
    def structured(self) -> float:
        """The variance that white noise cannot account for."""
        return max(self.variance - self.white * (1 + 4 / math.sqrt(max(self.usable, 1))), 0.0)


def glance(samples: Floats) -> Glance:
    ok = ~np.isnan(samples[:, 0])
    mean, variance, white = scatter(np.ascontiguousarray(samples[:, :3].T), ok, 1)
    return Glance(int(ok.sum()), mean, variance, float(variance[:2].sum()), float(white[:2].sum()))
