"""The charge amplifier's zero and drift, from samples that carry no cutting force."""

import numpy as np

from chipwatch.checkpoint import Stateful
from chipwatch.numerics.compiled import Floats, kernel

UNMEASURED_N = 30.0  # one sigma of a zero that has not been seen
_DRIFT_N_S = 0.5  # one sigma
_WALK_N2_S = 0.01
_DRIFT_WALK_N2_S3 = 1e-3

ZERO, DRIFT, VARIANCE, CROSS, DRIFT_VARIANCE = range(5)


@kernel
def _advance(state: Floats, dt: float) -> None:
    for c in range(3):
        state[ZERO, c] += dt * state[DRIFT, c]
        state[VARIANCE, c] += dt * (2 * state[CROSS, c] + dt * state[DRIFT_VARIANCE, c] + _WALK_N2_S)
        state[CROSS, c] += dt * state[DRIFT_VARIANCE, c]
        if state[DRIFT_VARIANCE, c] < _DRIFT_N_S**2:
            state[DRIFT_VARIANCE, c] += dt * _DRIFT_WALK_N2_S3


@kernel
def observe(state: Floats, mean: Floats, variance: Floats) -> None:
    for c in range(3):
        error = mean[c] - state[ZERO, c]
        if np.isnan(error):
            continue
        total = state[VARIANCE, c] + variance[c] + 1e-12
        if error * error > 25 * total:  # the amplifier was reset: move the zero, but learn no drift from it
            state[VARIANCE, c] += error * error
            total += error * error
        gain, drift_gain = state[VARIANCE, c] / total, state[CROSS, c] / total
        state[ZERO, c] += gain * error
        state[DRIFT, c] += drift_gain * error
        state[DRIFT_VARIANCE, c] -= drift_gain * state[CROSS, c]
        state[CROSS, c] *= 1 - gain
        state[VARIANCE, c] *= 1 - gain


class Zero(Stateful):
    """A Kalman filter over (zero, drift) of each channel. Without measurements it extrapolates."""

    STATE = ("state", "measured")

    def __init__(self) -> None:
        self.state = np.zeros((5, 3))
        self.state[VARIANCE], self.state[DRIFT_VARIANCE] = UNMEASURED_N**2, _DRIFT_N_S**2
        self.measured = False

    @property
    def value(self) -> Floats:
        return np.asarray(self.state[ZERO])

    @property
    def variance(self) -> Floats:
        return np.asarray(self.state[VARIANCE])

    def advance(self, seconds: float) -> None:
        _advance(self.state, seconds)

    def observe(self, mean: Floats, variance: Floats) -> None:
        """Take in a force-free mean and its variance; NaN for an absent channel."""
        observe(self.state, mean, variance)
        self.measured = True
