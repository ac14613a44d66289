"""From a block's channels to the model's axes.

A mapped sample is (x, y, z, angle) in N and rad. An absent z or angle is NaN; a sample that is missing or
invalid is NaN throughout.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chipwatch.config import AxesConfig, SignalConfig
from chipwatch.errors import InputError
from chipwatch.numerics.compiled import Floats, Matrix, Vector, kernel
from chipwatch.protocol.block import Block

ANGLE = 3
CHANNELS = ("fx", "fy", "fz")
FRAME_CHANNELS = {"machine": CHANNELS, "edge": ("ft", "fr", "fz")}
_NO_ANGLE = np.empty(0)


@kernel
def _map(forces: Matrix, angle_deg: Vector, mapping: Matrix, limit: float, samples: Matrix) -> bool:
    """Fill in `samples`. Returns whether any is unusable."""
    all_valid = True
    for i in range(forces.shape[1]):
        valid = angle_deg.size == 0 or abs(angle_deg[i]) < 1e15
        samples[i, 2] = samples[i, ANGLE] = math.nan
        for axis in range(3):
            if mapping[0, axis] < forces.shape[0]:
                samples[i, axis] = mapping[1, axis] * forces[int(mapping[0, axis]), i]
                valid = valid and abs(samples[i, axis]) <= limit
        if not valid:
            samples[i, 0] = samples[i, 1] = samples[i, 2] = math.nan
            all_valid = False
        elif angle_deg.size:
            samples[i, ANGLE] = math.radians(angle_deg[i] % 360)
    return not all_valid


@np.errstate(invalid="ignore")  # widening a signalling NaN raises the flag
def _widened(values: NDArray[np.floating]) -> Floats:
    return np.array(values, dtype=np.float64, order="C")


@kernel
def _count_known(samples: Matrix, column: int) -> int:
    count = 0
    for i in range(samples.shape[0]):
        count += not math.isnan(samples[i, column])
    return count


def count_unusable(samples: Floats) -> int:
    return len(samples) - _count_known(samples, 0)


class ChannelMap:
    def __init__(self, config: SignalConfig, mounting: AxesConfig | None = None) -> None:
        self.axes = mounting or config.axes
        axes = (self.axes.x, self.axes.y, self.axes.z)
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


class Remapping:
    """Takes x and y, on the last axis of an array, from one mounting to another of the same two channels."""

    def __init__(self, old: AxesConfig, new: AxesConfig) -> None:
        self.order = [0, 1] if old.x[-1] == new.x[-1] else [1, 0]
        self.signs = np.where(
            [(old.x, old.y)[k] == axis for k, axis in zip(self.order, (new.x, new.y), strict=True)], 1, -1
        )

    def __call__(self, values: Floats) -> Floats:
        out = values.copy()
        out[..., :2] = values[..., self.order] * self.signs
        return out


class Presence(NamedTuple):
    """How many samples are usable, have z, and have an angle."""

    usable: int
    axial: int
    angled: int


def presence(samples: Floats) -> Presence:
    return Presence(_count_known(samples, 0), _count_known(samples, 2), _count_known(samples, ANGLE))
