"""What the model leaves over: the part that repeats with the tool angle, and the noise.

On a real machine most of the residual is model error and ringing, alike in every revolution. An estimator
that takes it for noise chases it round the tool. So it is learned over the angle and taken off the signal.
It is learned from what each revolution's own best coefficients leave, and so cannot absorb a change in those.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from chipwatch.mechanics.geometry import TURN
from chipwatch.numerics.compiled import Flags, Floats, Matrix, Vector, inner, kernel
from chipwatch.numerics.state import Stateful
from chipwatch.tracking.setup import Setup


@dataclass(frozen=True)
class Limits:
    most_bins: int = 256
    kept: float = 0.9  # of the pattern and the noise, a revolution
    evidence_kept: float = 0.8
    real_sigmas: float = 3.5  # by which the pattern must have foretold revolutions that it had not seen
    most_trust: float = 1.1
    most_growth: float = 4.0  # of the noise: one revolution with a step or a spike says little about the next
    colour_sigmas: float = 2.5  # by which noise must be stronger over several samples to count as coloured


LIMITS = Limits()

# Rows of `stats`, one column a channel.
CROSS, POWER, COUNT, TRUST, PERIODIC, REVOLUTIONS, PLAIN, BLOCKED, VARIANCE = range(9)


@inner
def locate(angle: float, bins: int) -> tuple[int, int, float]:
    """The two bins beside an angle, and the share of the second."""
    position = (angle / TURN - math.floor(angle / TURN)) * bins
    first = min(int(position), bins - 1)
    return first, first + 1 if first + 1 < bins else 0, position - first


@inner
def pattern(sums: Floats, channel: int, first: int, second: int, share: float) -> float:
    weight = (1 - share) * sums[3, first] + share * sums[3, second]
    return float(((1 - share) * sums[channel, first] + share * sums[channel, second]) / (weight + 1e-3))


@inner
def _measure_noise(stats: Floats, c: int, noise: Floats, ok: Flags, chips: Floats, block: int) -> None:
    """Update one channel's variance. Coloured noise counts with its power over `block` samples."""
    count, blocks, squares, block_squares, running = 0, 0, 0.0, 0.0, 0.0
    for i in range(noise.size):
        if ok[i] and chips[i] > 0:
            count, squares, running = count + 1, squares + noise[i] ** 2, running + noise[i]
            if count == (blocks + 1) * block:
                blocks, block_squares, running = blocks + 1, block_squares + running**2 / block, 0.0
    if count < 4 or blocks == 0:
        return
    stats[REVOLUTIONS, c] += 1
    share = max(1 - LIMITS.kept, 1 / stats[REVOLUTIONS, c])
    for row, value in ((PLAIN, squares / (count - 2)), (BLOCKED, block_squares / blocks)):
        capped = (
            min(value, LIMITS.most_growth * stats[row, c])
            if stats[REVOLUTIONS, c] > 2 and stats[row, c] > 0
            else value
        )
        stats[row, c] += share * (capped - stats[row, c])
    chance = LIMITS.colour_sigmas * math.sqrt(2 / (blocks * min(stats[REVOLUTIONS, c], 19)))
    coloured = stats[BLOCKED, c] > (1 + chance) * stats[PLAIN, c]
    stats[VARIANCE, c] = stats[BLOCKED, c] if coloured else stats[PLAIN, c]


@kernel
def _learn(
    sums: Matrix, stats: Matrix, residual: Matrix, angles: Vector, ok: Flags, chips: Vector, block: int
) -> None:
    channels, n = residual.shape
    expected = np.zeros((channels, n))
    for i in range(n):
        if ok[i]:
            first, second, share = locate(angles[i], sums.shape[1])
            for c in range(channels):
                expected[c, i] = pattern(sums, c, first, second, share)
    for c in range(channels):
        for row in (CROSS, POWER, COUNT):
            stats[row, c] *= LIMITS.evidence_kept
        seen = 0
        for i in range(n):
            stats[CROSS, c] += expected[c, i] * residual[c, i]
            stats[POWER, c] += expected[c, i] ** 2
            seen += ok[i]
        stats[COUNT, c] += seen if stats[POWER, c] > 0 else 0
        real = stats[CROSS, c] > LIMITS.real_sigmas * math.sqrt(stats[PLAIN, c] * stats[POWER, c]) > 0
        if real and stats[TRUST, c] == 0:
            stats[REVOLUTIONS, c] = math.floor(stats[REVOLUTIONS, c] / 2)
        stats[TRUST, c] = min(stats[CROSS, c] / stats[POWER, c], LIMITS.most_trust) if real else 0.0
        stats[PERIODIC, c] = stats[CROSS, c] / stats[COUNT, c] if real else 0.0
        for i in range(n):
            expected[c, i] = residual[c, i] - stats[TRUST, c] * expected[c, i]
        _measure_noise(stats, c, expected[c], ok, chips, block)
    for row in range(4):
        for b in range(sums.shape[1]):
            sums[row, b] *= LIMITS.kept
    for i in range(n):
        if ok[i]:
            first, second, share = locate(angles[i], sums.shape[1])
            for row in range(4):
                value = 1.0 if row == 3 else residual[row, i] if row < channels else 0.0
                sums[row, first] += (1 - share) * value
                sums[row, second] += share * value


class RepeatingError(Stateful):
    STATE = ("sums", "stats")
    RESIZED = ("sums",)

    def __init__(self) -> None:
        self.sums = np.zeros((4, 1))  # x, y, z and their weight, by angle
        self.stats = np.zeros((9, 3))

    def channels(self) -> Iterator[tuple[float, float, float, float]]:
        """Each one's noise, power, variance, and the trust in its pattern."""
        stats = self.stats.tolist()
        return zip(stats[PLAIN], stats[PERIODIC], stats[VARIANCE], stats[TRUST], strict=True)

    @property
    def power(self) -> Floats:
        """Of what repeats, N²."""
        return np.asarray(self.stats[PERIODIC])

    @property
    def plane_power(self) -> float:
        """Of x and y together."""
        return self.stats.item(PERIODIC, 0) + self.stats.item(PERIODIC, 1)

    @property
    def noise(self) -> Floats:
        """The variance of the rest, N²."""
        return np.asarray(self.stats[PLAIN])

    @property
    def variance(self) -> Floats:
        """That of the white noise which would disturb a fit as much."""
        return np.asarray(self.stats[VARIANCE])

    def learn(self, setup: Setup, residual: Floats, angles: Floats, ok: Flags, chips: Floats) -> None:
        _learn(self.sums, self.stats, residual, angles, ok, chips, setup.colour_samples)

    def forget(self, setup: Setup) -> None:
        """Start anew for another cut. Until its pattern is learned, that counts as noise."""
        noise, variance = self.noise + self.power, self.variance + setup.colour_samples * self.power
        self.sums = np.zeros((4, min(round(setup.samples_per_turn), LIMITS.most_bins)))
        self.stats = np.zeros((9, 3))
        self.stats[PLAIN], self.stats[VARIANCE] = noise, variance
