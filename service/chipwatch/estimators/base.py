"""What every estimator is given, and what it gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from chipwatch.config import Frame, Law
from chipwatch.mechanics.laws import ForceLaw
from chipwatch.numerics.compiled import Flags, Floats

NO_TRACE = np.empty((0, 6))

# Wide enough for any metal or plastic. The axial force may point either way.
DEFAULT_BOUNDS: dict[Law, tuple[tuple[float, float], ...]] = {
    "kienzle": ((1, 1e5), (0, 1), (0, 1e5), (0, 1), (-1e5, 1e5), (0, 1)),
    "altintas": ((1, 1e5), (0, 1e4), (0, 1e5), (0, 1e4), (-1e5, 1e5), (-1e4, 1e4)),
}


@dataclass(frozen=True)
class Problem:
    """What stays fixed in a session. `bounds` is [2, 6]: each coefficient's lowest and highest value."""

    law: ForceLaw
    frame: Frame
    bounds: Floats
    seed: int = 0


@dataclass(slots=True)
class Samples:
    """Consecutive samples, ready for the estimators.

    `rows` is the geometry (see `mechanics.discs`), `forces` [sample, 3] is in N with the zero removed and
    NaN for an absent z, and only samples marked in `use` have any effect. `variance` is each channel's
    noise in N², and `per_revolution` the number of used samples in a revolution.
    """

    rows: Floats
    forces: Floats
    use: Flags
    variance: Floats
    per_revolution: float


class Estimator(ABC):
    """Identifies three pairs of coefficients: tangential, radial, axial.

    All that changes is in the flat array `state`, so a copy of it is a snapshot.
    """

    state: Floats

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def start(self, pair: int, low: Floats, high: Floats) -> None:
        """Start one pair afresh, from a uniform belief between `low` and `high`."""

    @abstractmethod
    def update(self, samples: Samples, trace: Floats = NO_TRACE) -> None:
        """Take samples in. A `trace` [sample, 6] gets the coefficients after each used one."""

    @abstractmethod
    def moments_of(self, state: Floats) -> tuple[Floats, Floats]:
        """The six coefficients and their covariance."""

    def moments(self) -> tuple[Floats, Floats]:
        return self.moments_of(self.state)
