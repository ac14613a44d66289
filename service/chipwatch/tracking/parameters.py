"""The parameters that are fitted and tracked, block by block. The kernels take all they need from here.

measured = zero + offset + force(angle, run-out, path, law) * (1 + trend * revolutions from the middle)
angle    = phase + speed * samples from the start
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from chipwatch.mechanics.discs import BY_ANGLE, BY_PATH, BY_RUNOUT
from chipwatch.mechanics.laws import EXPONENT_SPREADS, TYPICAL_EXPONENTS
from chipwatch.numerics.compiled import Floats, Vector, inner, kernel


@dataclass(frozen=True)
class Parameter:
    """`spread`, `walk` and `widest` are sigmas, in multiples of `scale`."""

    spread: float  # before any sample
    scale: Literal["one", "speed", "kc", "force"] = "one"
    walk: float = 0.0  # at random, each revolution
    widest: float = 0.0  # where that walk stops
    channels: tuple[int, ...] = (0, 1)  # that it bears on; z is too poorly modelled to have a say in the rest
    typical: float = math.nan  # if given, it is held near this against model error
    lowest: float = -math.inf
    highest: float = math.inf
    column: int = -1  # of a row: its slope of Fx, before that of Fy


_TABLE: list[Parameter] = []


def _block(*parameters: Parameter) -> slice:
    _TABLE.extend(parameters)
    return slice(len(_TABLE) - len(parameters), len(_TABLE))


def _direction(pair: int) -> tuple[Parameter, Parameter]:
    on, typical, spread = (2,) if pair == 2 else (0, 1), TYPICAL_EXPONENTS[pair], EXPONENT_SPREADS[pair]
    return (
        Parameter(10.0, "kc", walk=0.1, widest=1.0, channels=on, lowest=-math.inf if pair else 1e-6),
        Parameter(spread, walk=0.002, widest=0.15, channels=on, typical=typical, lowest=0.0, highest=1.0),
    )


# The estimators take the blocks before LAW as given.
ANGLE = _block(Parameter(1.0, column=BY_ANGLE), Parameter(0.02, "speed"))  # rad, and rad a sample
RUNOUT = _block(*(Parameter(0.02, walk=2e-5, widest=0.02, typical=0.0, column=BY_RUNOUT + k) for k in (0, 2)))
# Entry, exit, turn and feed, from those of the setup. They are held unless a fit sets them free.
PATH = _block(*(Parameter(1e-7, column=BY_PATH + 2 * k) for k in range(4)))
OFFSET = _block(*(Parameter(1.0, "force", channels=(c,)) for c in range(3)))  # N, from the measured zero
LAW = _block(*_direction(0), *_direction(1), *_direction(2))  # kc and exponent: tangential, radial, axial
TREND = _block(Parameter(0.1)).start  # share of the force, a revolution

PHASE, SPEED, KC, RADIAL_KC, SIZE = ANGLE.start, ANGLE.start + 1, LAW.start, LAW.start + 2, len(_TABLE)
ARC = slice(PATH.start, PATH.start + 2)
SPREAD, WALK, WIDEST, TYPICAL, LOWEST, HIGHEST, COLUMN = (
    np.array([getattr(each, name) for each in _TABLE])
    for name in ("spread", "walk", "widest", "typical", "lowest", "highest", "column")
)
BEARS_ON = np.array([[c in each.channels for c in range(3)] for each in _TABLE])
_SCALE = np.array([("one", "speed", "kc", "force").index(each.scale) for each in _TABLE])


@inner
def scaled(sigmas: Floats, speed: float, kc: float, force: float) -> Floats:
    out = np.empty(SIZE)
    for a in range(SIZE):
        out[a] = sigmas[a] * (1.0, speed, kc, force)[_SCALE[a]]
    return out


@kernel
def spreads(speed: float, kc: float, force: float) -> Floats:
    return scaled(SPREAD, speed, kc, force)


@kernel
def keep_physical(parameters: Vector) -> None:
    for a in range(SIZE):
        parameters[a] = min(max(parameters[a], LOWEST[a]), HIGHEST[a])
