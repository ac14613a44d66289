"""A session's estimators, side by side: their start, snapshots and results."""

import math
from typing import Any, NamedTuple

import numpy as np

from chipwatch.checkpoint import Stateful
from chipwatch.config import COEFFICIENTS, SessionConfig
from chipwatch.estimators import create
from chipwatch.estimators.base import DEFAULT_BOUNDS, Problem, Samples
from chipwatch.mechanics.laws import ForceLaw, coefficient_slopes, to_coefficients, to_level
from chipwatch.numerics.compiled import Floats, kernel
from chipwatch.signal.tracker import INFLATION, MODEL, OTHER, TRACKED

# Half widths of the first belief: those of the paper's tangential pair, with k's relative to its value.
_K_WIDTH, _SHAPE_WIDTH = 0.29, 0.275


@kernel
def _specific_force(
    kienzle: bool, chip: float, mean: Floats, covariance: Floats, p: int
) -> tuple[float, float]:
    """Force per chip area of the pair at p, and its variance."""
    value = to_level(kienzle, chip, mean[p], mean[p + 1])[0]
    a, b = (chip ** -mean[p + 1], -value * math.log(chip)) if kienzle else (1.0, 1 / chip)
    return value, max(
        a * a * covariance[p, p] + 2 * a * b * covariance[p, p + 1] + b * b * covariance[p + 1, p + 1], 0.0
    )


@kernel
def _widen(kienzle: bool, h0: float, mean: Floats, covariance: Floats, doubt: Floats) -> None:
    """Add to an estimator's covariance the doubt about angle, run-out, zero and the model itself.

    Tracked errors that are new in every lap average out just as the noise does, so their part is capped at
    the ratio that they have to the noise within one lap.
    """
    for pair in range(3):
        p = 2 * pair
        level, shape = to_level(kienzle, h0, mean[p], mean[p + 1])
        own = _specific_force(kienzle, h0, mean, covariance, p)[1]
        share = min(1.0, doubt[pair, OTHER, INFLATION] * own / (doubt[pair, TRACKED, 0] + 1e-300))
        cc = share * doubt[pair, TRACKED, 0] + doubt[pair, MODEL, 0]
        cs = share * doubt[pair, TRACKED, 1] + doubt[pair, MODEL, 1]
        ss = share * doubt[pair, TRACKED, 2] + doubt[pair, MODEL, 2]
        a, b, c, d = coefficient_slopes(kienzle, h0, level, shape)
        covariance[p, p] += a * a * cc + 2 * a * b * cs + b * b * ss
        covariance[p + 1, p + 1] += c * c * cc + 2 * c * d * cs + d * d * ss
        covariance[p, p + 1] += a * c * cc + (a * d + b * c) * cs + b * d * ss
        covariance[p + 1, p] = covariance[p, p + 1]


@kernel
def _on_bounds(mean: Floats, covariance: Floats, bounds: Floats) -> int:
    """A bit for each coefficient that lies on a bound, or nearer to it than its own noise."""
    found = 0
    for a in range(6):
        room = min(mean[a] - bounds[0, a], bounds[1, a] - mean[a])
        if room**2 <= max(covariance[a, a], 0.0) and room <= 0.02 * (bounds[1, a] - bounds[0, a]):
            found |= 1 << a
    return found


@kernel
def _figures(
    kienzle: bool,
    h0: float,
    chip: float,
    mean: Floats,
    covariance: Floats,
    doubt: Floats,
    bounds: Floats,
    out: Floats,
) -> tuple[float, int]:
    """Write the coefficients, their sigmas, then kc and the radial kc, each with its sigma.

    Returns the tangential level, and `_on_bounds`.
    """
    on_bounds = _on_bounds(mean, covariance, bounds)
    _widen(kienzle, h0, mean, covariance, doubt)
    for a in range(6):
        out[a], out[6 + a] = mean[a], math.sqrt(max(covariance[a, a], 0.0))
    for pair in range(2):
        value, variance = _specific_force(kienzle, chip, mean, covariance, 2 * pair)
        out[12 + 2 * pair], out[13 + 2 * pair] = value, math.sqrt(variance)
    return to_level(kienzle, h0, mean[0], mean[1])[0], on_bounds


class Results(NamedTuple):
    """`identified` holds each estimator's `Identified` as a dictionary, empty if it has broken down."""

    identified: dict[str, dict[str, Any]]
    lead_level: float
    lead_on_bounds: list[str]


class Bank(Stateful):
    STATE = ("states", "pairs")

    def __init__(self, config: SessionConfig, law: ForceLaw) -> None:
        self._config, self._law = config, law
        box = [
            config.bounds.get(name, default)
            for name, default in zip(COEFFICIENTS[law.name], DEFAULT_BOUNDS[law.name], strict=True)
        ]
        self.bounds = np.array(box, dtype=np.float64).T.copy()
        problem = Problem(law, config.signal.frame, self.bounds, config.seed)
        self._estimators = [create(name, problem, config) for name in config.estimators]
        self.pairs = 0  # started so far

    @property
    def states(self) -> list[Floats]:
        """A snapshot, which can be assigned back."""
        return [estimator.state.copy() for estimator in self._estimators]

    @states.setter
    def states(self, states: list[Floats]) -> None:
        for estimator, state in zip(self._estimators, states, strict=True):
            estimator.state = state.copy()

    def _given(self, pair: int) -> tuple[float, float] | None:
        """The configured starting values of a pair, of whichever law, as level and shape."""
        given = self._config.initial_coefficients
        for law in sorted(COEFFICIENTS, key=lambda name: name != self._law.name):
            first, second = COEFFICIENTS[law][2 * pair : 2 * pair + 2]
            if first in given:
                level, shape = to_level(law == "kienzle", self._law.chip_mm, given[first], given[second])
                return level, min(max(shape, 0.0), 1.0)
        return None

    def start(self, levels: Floats, pairs: int) -> None:
        """Start the pairs not yet running, around the configured values or else the lock's `levels`."""
        kienzle, h0 = self._law.kienzle, self._law.chip_mm
        for pair in range(self.pairs, pairs):
            own = slice(2 * pair, 2 * pair + 2)
            level, shape = self._given(pair) or levels[own].tolist()
            centre = np.clip(to_coefficients(kienzle, h0, level, shape), *self.bounds[:, own])
            size = max(abs(level), abs(float(levels[2 * pair])), 0.35 * float(levels[0]))
            if kienzle:
                width = np.array([_K_WIDTH * size * h0 ** centre[1], _SHAPE_WIDTH])
            else:
                width = size * np.array([_K_WIDTH + _SHAPE_WIDTH, _SHAPE_WIDTH * h0])
            for estimator in self._estimators:
                estimator.start(pair, centre - width, centre + width)
        self.pairs = max(self.pairs, pairs)

    def update(self, samples: Samples) -> None:
        for estimator in self._estimators:
            estimator.update(samples)

    def lead_levels(self) -> Floats:
        return self._law.levels(self._estimators[0].moments()[0])

    def moments(self, doubt: Floats) -> tuple[Floats, Floats]:
        """The lead's, widened by `doubt`."""
        mean, covariance = self._estimators[0].moments()
        _widen(self._law.kienzle, self._law.chip_mm, mean, covariance, doubt)
        return mean, covariance

    def results(self, doubt: Floats, chip_mm: float) -> Results:
        identified: dict[str, dict[str, Any]] = {}
        law, out, extras = self._law, np.empty(16), []
        names = law.names[: 2 * self.pairs]
        for name, estimator in zip(self._config.estimators, self._estimators, strict=True):
            extras.append(
                _figures(law.kienzle, law.chip_mm, chip_mm, *estimator.moments(), doubt, self.bounds, out)
            )
            v, identified[name] = out.tolist(), {}
            if math.isfinite(sum(v)):
                identified[name] = {
                    "coefficients": dict(zip(names, v, strict=False)),
                    "std": dict(zip(names, v[6:], strict=False)),
                    "kc": v[12],
                    "kc_std": v[13],
                    "radial_kc": v[14],
                    "radial_kc_std": v[15],
                }
        level, bits = extras[0]
        on_bounds = [n for a, n in enumerate(names) if bits >> a & 1 and (a < 4 or n in self._config.bounds)]
        return Results(identified, level, on_bounds)
