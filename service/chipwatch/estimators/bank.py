"""A session's estimators, side by side: their start, snapshots and results."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chipwatch.config import COEFFICIENTS, SessionConfig
from chipwatch.estimators import create
from chipwatch.estimators.base import DEFAULT_BOUNDS, Estimator, Problem, Samples
from chipwatch.mechanics.laws import ForceLaw, Systematic, coefficient_slopes, to_coefficients, to_kc
from chipwatch.numerics.compiled import Floats, Matrix, Vector, inner, kernel
from chipwatch.numerics.linalg import is_finite
from chipwatch.numerics.state import Stateful, check_shapes, stored
from chipwatch.protocol.results import Identified


@dataclass(frozen=True)
class Limits:
    k_width: float = 0.29  # half the first belief in k, relative: that of the paper's tangential pair
    exponent_width: float = 0.275  # the same in m
    least_size: float = 0.35  # of the tangential kc: a small radial or axial one starts no narrower
    near_bound: float = 0.02  # of the allowed range; further in, a vague coefficient is not on its bound


LIMITS = Limits()


@stored
class Moments(NamedTuple):
    """The law's six coefficients, of which the first `pairs` pairs are known."""

    mean: Floats
    covariance: Floats
    pairs: int


@inner
def _specific_force(
    kienzle: bool, chip: float, mean: Floats, covariance: Floats, p: int
) -> tuple[float, float]:
    """Force per chip area of the pair at p, and its variance."""
    value = to_kc(kienzle, chip, mean[p], mean[p + 1])[0]
    a, b = (chip ** -mean[p + 1], -value * math.log(chip)) if kienzle else (1.0, 1 / chip)
    return value, max(
        a * a * covariance[p, p] + 2 * a * b * covariance[p, p + 1] + b * b * covariance[p + 1, p + 1], 0.0
    )


@kernel
def _widen(kienzle: bool, h0: float, mean: Vector, covariance: Matrix, systematic: Systematic) -> Floats:
    out = covariance.copy()
    for pair in range(3):
        p, tracked, lasting = 2 * pair, systematic.tracked[pair], systematic.lasting[pair]
        kc, exponent = to_kc(kienzle, h0, mean[p], mean[p + 1])
        own = _specific_force(kienzle, h0, mean, covariance, p)[1]
        share = min(1.0, systematic.most_ratio[pair] * own / (tracked[0, 0] + 1e-300))
        slopes = coefficient_slopes(kienzle, h0, kc, exponent)
        for a in range(4):
            for b in range(4):
                added = share * tracked[a % 2, b % 2] + lasting[a % 2, b % 2]
                out[p + a // 2, p + b // 2] += slopes[a] * added * slopes[b]
    return out


@kernel
def _figures(
    kienzle: bool,
    h0: float,
    chip: float,
    mean: Vector,
    own: Matrix,
    systematic: Systematic,
    out: Matrix,
) -> bool:
    """Write the six coefficients, kc and the radial kc, and their sigmas. False if one is not finite."""
    covariance, total = _widen(kienzle, h0, mean, own, systematic), 0.0
    for a in range(8):
        value, variance = (
            (mean[a], covariance[a, a])
            if a < 6
            else _specific_force(kienzle, chip, mean, covariance, 2 * (a - 6))
        )
        out[0, a], out[1, a], total = value, math.sqrt(max(variance, 0.0)), total + value + variance
    return math.isfinite(total)


class Results(NamedTuple):
    """An estimator that has broken down has an empty `Identified`."""

    identified: dict[str, Identified]
    lead_kc: float  # at the law's own chip
    lead_on_bounds: list[str]


@stored
class Memory(NamedTuple):
    """All that a bank has learned: each estimator's state, and how many directions have been started."""

    states: list[Floats]
    pairs: int


class Bank(Stateful):
    """Until its estimators have been started, it answers with the moments in `carried`."""

    STATE = ("memory", "carried")

    def __init__(self, config: SessionConfig, law: ForceLaw) -> None:
        self._config, self._law = config, law
        self._box = [
            config.bounds.get(name, default)
            for name, default in zip(COEFFICIENTS[law.name], DEFAULT_BOUNDS[law.name], strict=True)
        ]
        self.bounds = np.array(self._box, dtype=np.float64).T.copy()
        problem = Problem(law, config.signal.frame, self.bounds, config.seed)
        self._estimators = [create(name, problem, config) for name in config.estimators]
        self.pairs = 0  # started so far
        self.carried: list[Moments] = []

    @property
    def memory(self) -> Memory:
        """A copy, which can be assigned back."""
        return Memory([estimator.state.copy() for estimator in self._estimators], self.pairs)

    @memory.setter
    def memory(self, memory: Memory) -> None:
        for estimator, state in zip(self._estimators, memory.states, strict=True):
            check_shapes("an estimator's state", estimator.state, state)
            estimator.state = state.copy()
        self.pairs = memory.pairs

    def _given(self, pair: int) -> tuple[float, float] | None:
        """The configured starting values of a pair, of whichever law, as kc and exponent."""
        given = self._config.initial_coefficients
        for law in sorted(COEFFICIENTS, key=lambda name: name != self._law.name):
            first, second = COEFFICIENTS[law][2 * pair : 2 * pair + 2]
            if first in given:
                kc, exponent = to_kc(law == "kienzle", self._law.chip_mm, given[first], given[second])
                return kc, min(max(exponent, 0.0), 1.0)
        return None

    def start(self, fitted: Floats, pairs: int) -> None:
        """Start the pairs not yet running, around the configured values or else the lock's `fitted` law."""
        self._start(self._estimators, fitted, range(self.pairs, pairs))
        self.pairs = max(self.pairs, pairs)

    def restart_failed(self, fitted: Floats) -> None:
        for estimator in self._estimators:
            if not is_finite(estimator.state):
                estimator.state[:] = 0
                self._start([estimator], fitted, range(self.pairs))

    def _start(self, estimators: list[Estimator], fitted: Floats, pairs: range) -> None:
        kienzle, h0 = self._law.kienzle, self._law.chip_mm
        for pair in pairs:
            own = slice(2 * pair, 2 * pair + 2)
            kc, exponent = self._given(pair) or fitted[own].tolist()
            centre = np.clip(to_coefficients(kienzle, h0, kc, exponent), *self.bounds[:, own])
            size = max(abs(kc), abs(float(fitted[2 * pair])), LIMITS.least_size * float(fitted[0]))
            if kienzle:
                width = np.array([LIMITS.k_width * size * h0 ** centre[1], LIMITS.exponent_width])
            else:
                width = size * np.array([LIMITS.k_width + LIMITS.exponent_width, LIMITS.exponent_width * h0])
            for estimator in estimators:
                estimator.start(pair, centre - width, centre + width)

    def update(self, samples: Samples) -> None:
        for estimator in self._estimators:
            estimator.update(samples)

    def lead_law(self) -> Floats:
        return self._law.from_coefficients(self._estimators[0].moments()[0])

    def moments(self, systematic: Systematic) -> list[Moments]:
        """Each estimator's, widened by what it cannot know of its own error."""
        return [self._widened(own, systematic) for own in self._own_moments()]

    def _own_moments(self, earlier: Memory | None = None) -> list[Moments]:
        if not self.pairs:
            return self.carried
        states, pairs = earlier or ([each.state for each in self._estimators], self.pairs)
        return [
            Moments(*each.moments_of(state), pairs)
            for each, state in zip(self._estimators, states, strict=True)
        ]

    def _widened(self, own: Moments, systematic: Systematic) -> Moments:
        law = self._law
        return Moments(own.mean, _widen(law.kienzle, law.chip_mm, *own[:2], systematic), own.pairs)

    def results(self, systematic: Systematic, chip_mm: float, earlier: Memory | None = None) -> Results:
        law, moments = self._law, self._own_moments(earlier)
        identified = [self._identified(own, systematic, chip_mm) for own in moments]
        lead_kc = to_kc(law.kienzle, law.chip_mm, moments[0].mean.item(0), moments[0].mean.item(1))[0]
        by_name: dict[str, Identified] = dict(zip(self._config.estimators, identified, strict=True))
        return Results(by_name, lead_kc, list(self._on_bounds(moments[0])))

    def _identified(self, own: Moments, systematic: Systematic, chip_mm: float) -> Identified:
        law, names, figures = self._law, self._law.names[: 2 * own.pairs], np.empty((2, 8))
        if not _figures(law.kienzle, law.chip_mm, chip_mm, own.mean, own.covariance, systematic, figures):
            return Identified()
        values, sigmas = figures.tolist()
        return Identified(
            coefficients=dict(zip(names, values, strict=False)),
            std=dict(zip(names, sigmas, strict=False)),
            kc=values[6],
            kc_std=sigmas[6],
            radial_kc=values[7],
            radial_kc_std=sigmas[7],
        )

    def _on_bounds(self, own: Moments) -> Iterator[str]:
        """The coefficients that lie on a bound, or nearer to it than their own noise."""
        columns = (self._law.names[: 2 * own.pairs], own.mean.tolist(), own.covariance.diagonal().tolist())
        for a, (name, value, variance, (low, high)) in enumerate(zip(*columns, self._box, strict=False)):
            room = min(value - low, high - value)
            near = room**2 <= max(variance, 0.0) and room <= LIMITS.near_bound * (high - low)
            if near and (a < 4 or name in self._config.bounds):
                yield name
