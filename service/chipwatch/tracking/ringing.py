"""The model as the dynamometer would show it."""

from copy import copy

import numpy as np

from chipwatch.config import MAX_MODES
from chipwatch.mechanics.discs import RINGING, forces
from chipwatch.numerics.compiled import Floats
from chipwatch.numerics.state import Stateful
from chipwatch.sensor import response
from chipwatch.tracking.parameters import OFFSET, PHASE, SIZE, SPEED, TREND
from chipwatch.tracking.regression import Linear
from chipwatch.tracking.setup import Setup

_STILL = [SPEED, TREND, *range(SIZE)[OFFSET]]  # slopes that do not pass through the modes by themselves


class Ringing(Stateful):
    """The modes' state under the model's force, and under each of its slopes."""

    STATE = ("force", "slopes")

    def __init__(self, teeth: int) -> None:
        self.force = np.zeros((2, 1, MAX_MODES, 2))
        self.slopes = np.zeros((2, SIZE + teeth, MAX_MODES, 2))

    def copy(self) -> "Ringing":
        other = copy(self)
        other.force, other.slopes = self.force.copy(), self.slopes.copy()
        return other

    def add_to_rows(self, setup: Setup, rows: Floats, law: Floats, period: float = 0.0) -> None:
        """With a `period`, in samples, these rows are taken to have been repeating all along."""
        rigid = np.ascontiguousarray(forces(rows, law).T[:2, None])
        for c, modes in enumerate(setup.filters):
            if period:
                response.settle(modes, self.force[c], rigid[c], period)
            rows[:, RINGING + c] = response.ring(modes, self.force[c], rigid[c])[0]

    def add_to_slopes(self, setup: Setup, linear: Linear, period: float = 0.0) -> None:
        for c, modes in enumerate(setup.filters):
            slopes = linear.slopes[c]
            if period:
                response.settle(modes, self.slopes[c], slopes, period)
            added = response.ring(modes, self.slopes[c], slopes)
            added[_STILL], self.slopes[c, _STILL] = 0, 0
            slopes += added * (slopes[OFFSET.start + c] != 0)
            slopes[SPEED] = slopes[PHASE] * np.arange(slopes.shape[1])

    def correct(self, step: Floats, samples: int) -> None:
        """Ring on as if the last `samples` had been computed with parameters moved by `step`."""
        step = step.copy()
        step[PHASE] += samples * step[SPEED]
        self.force[:, 0] += np.tensordot(step, self.slopes[:, :SIZE], (0, 1))
