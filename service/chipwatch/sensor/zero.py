"""The charge amplifier's zero and drift, from samples that carry no cutting force."""

import math
from dataclasses import dataclass

import numpy as np

from chipwatch.numerics.compiled import Floats, Matrix, Vector, kernel
from chipwatch.sensor.channels import Remapping


@dataclass(frozen=True)
class Amplifier:
    unmeasured_n: float = 30.0  # one sigma of a zero that has not been seen: most users reset before a cut
    drift_n_per_s: float = 0.5  # one sigma
    walk_n2_per_s: float = 0.01
    drift_walk_n2_per_s3: float = 1e-3
    reset_sigmas: float = 5.0  # a zero that moves further has been reset, and shows no drift


AMPLIFIER = Amplifier()

ZERO, DRIFT, VARIANCE, CROSS, DRIFT_VARIANCE = range(5)


@kernel
def _advance(state: Matrix, dt: float) -> None:
    for c in range(3):
        state[ZERO, c] += dt * state[DRIFT, c]
        state[VARIANCE, c] += dt * (
            2 * state[CROSS, c] + dt * state[DRIFT_VARIANCE, c] + AMPLIFIER.walk_n2_per_s
        )
        state[CROSS, c] += dt * state[DRIFT_VARIANCE, c]
        if state[DRIFT_VARIANCE, c] < AMPLIFIER.drift_n_per_s**2:
            state[DRIFT_VARIANCE, c] += dt * AMPLIFIER.drift_walk_n2_per_s3


@kernel
def _observe(state: Matrix, mean: Vector, variance: Vector) -> None:
    for c in range(3):
        error = mean[c] - state[ZERO, c]
        if math.isnan(error):
            continue
        total = state[VARIANCE, c] + variance[c] + 1e-12
        if error * error > AMPLIFIER.reset_sigmas**2 * total:
            state[VARIANCE, c] += error * error
            total += error * error
        gain, drift_gain = state[VARIANCE, c] / total, state[CROSS, c] / total
        state[ZERO, c] += gain * error
        state[DRIFT, c] += drift_gain * error
        state[DRIFT_VARIANCE, c] -= drift_gain * state[CROSS, c]
        state[CROSS, c] *= 1 - gain
        state[VARIANCE, c] *= 1 - gain


class Zero:
    """A Kalman filter over (zero, drift) of each channel. Without measurements it extrapolates."""

    def __init__(self) -> None:
        self.state = np.zeros((5, 3))
        self.state[VARIANCE], self.state[DRIFT_VARIANCE] = (
            AMPLIFIER.unmeasured_n**2,
            AMPLIFIER.drift_n_per_s**2,
        )
        self.measured = False
        self.suspected = 0.0  # N²: the square of a jump of the force, which may have been one of the zero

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
        _observe(self.state, mean, variance)
        self.measured, self.suspected = True, 0.0

    def step(self, by: Floats, variance: float) -> None:
        self.state[ZERO] += by
        self.state[VARIANCE] += variance

    def remap(self, remapping: Remapping) -> None:
        self.state = remapping(self.state)
        self.state[VARIANCE:] = np.abs(self.state[VARIANCE:])
