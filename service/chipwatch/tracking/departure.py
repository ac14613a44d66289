"""While a steady cut is tracked: has the path moved on?

An arc that moves changes the force's shape. A turn does not: it looks like another ratio of radial to
tangential force. But it keeps the resultant, which wear lengthens as it turns it.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from chipwatch.mechanics.discs import force
from chipwatch.numerics.compiled import Floats, Matrix, Vector, inner, kernel
from chipwatch.numerics.linalg import approach, dot, times
from chipwatch.numerics.state import Stateful
from chipwatch.tracking.kalman import with_prior
from chipwatch.tracking.parameters import ARC, KC, LAW, SIZE, SPEED, spreads
from chipwatch.tracking.regression import Equations
from chipwatch.tracking.revolution import RevolutionFit
from chipwatch.tracking.tracker import Tracker


@dataclass(frozen=True)
class Limits:
    kept: float = 0.8  # a revolution, of the evidence on the arc
    arc_sigma: float = 0.2  # rad, before any
    arc_chi2: float = 30.0
    least_arc: float = 0.02  # rad
    arc_share: float = 0.5  # of the misfit, that the arc must explain: model error is no change of it
    quick_gain: float = 0.3  # a revolution, by which the law is smoothed
    slow_gain: float = 0.1
    noise_gain: float = 0.05
    known_revolutions: int = 8  # that the reference and the noise must rest on
    least_turn: float = 0.035  # rad
    least_step: float = 0.035  # share of the force, that it must move by within a few revolutions
    sigmas: float = 4.5
    # Share by which the resultant has grown, when the ratio is taken to have moved with it.
    worn: float = 0.03
    # Of the smaller kc over the larger, as far as a turn is judged by it.
    ratios: tuple[float, float] = (0.2, 1.0)


LIMITS = Limits()
_NOW, _LAST, _QUICK, _SLOW, _REFERENCE = range(5)


@inner
def _arc_evidence(matrix: Floats, vector: Floats, applied: Floats) -> Floats:
    """Normal equations [2, 3] for the arc's ends, with the angle and the law as free as before any sample.

    The filter's own belief would not do: little by little, it moves the angle to stand in for a wall.
    """
    covariance = with_prior(matrix, spreads(applied[SPEED], applied[KC], 1e-6), np.ones(SIZE))
    step, out = times(covariance, vector), np.empty((2, 3))
    for i, a in enumerate(range(ARC.start, ARC.stop)):
        taken = times(covariance, matrix[a])
        out[i, 2] = vector[a] - dot(matrix[a], step)
        for j in range(2):
            out[i, j] = matrix[a, ARC.start + j] - dot(taken, matrix[ARC.start + j])
    return out


@inner
def _arc_chi2(evidence: Floats, entry: float, exit: float) -> float:
    """That the ends gain by moving within 0 and π; 0 if they move too little to matter."""
    a, b, c = evidence[0, 0] + LIMITS.arc_sigma**-2, evidence[0, 1], evidence[1, 1] + LIMITS.arc_sigma**-2
    u, v = evidence[0, 2], evidence[1, 2]
    y = min((a * v - b * u) / (a * c - b * b), math.pi - exit)
    x = max((u - b * y) / a, -entry)
    y = min((v - b * x) / c, math.pi - exit)
    gain = 2 * (x * u + y * v) - a * x * x - 2 * b * x * y - c * y * y
    return gain if max(abs(x), abs(y)) > LIMITS.least_arc else 0.0


@kernel
def _weigh_arc(
    equations: Equations, applied: Vector, kept: Matrix, entry: float, exit: float
) -> tuple[float, float]:
    """`_arc_chi2` of this revolution, and of the evidence that is `kept`, to which it is added."""
    own = _arc_evidence(equations.matrix, equations.vector, applied)
    for i in range(2):
        for j in range(3):
            kept[i, j] = LIMITS.kept * kept[i, j] + own[i, j]
    return _arc_chi2(own, entry, exit), _arc_chi2(kept, entry, exit)


@kernel
def _mean_forces(mean_rows: Matrix, laws: Matrix, law: Vector) -> Floats:
    """Of all `laws`, once those that follow every revolution have taken this one's in."""
    for a in range(law.size):
        laws[_LAST, a], laws[_NOW, a] = laws[_NOW, a], law[a]
    approach(laws[_QUICK], law, LIMITS.quick_gain)
    out = np.empty((laws.shape[0], 2))
    for k in range(laws.shape[0]):
        out[k, 0], out[k, 1], _ = force(mean_rows, 0, laws[k])
    return out


class Departure(Stateful):
    """The law is judged by its mean force, whose complex logarithm holds its size and its angle."""

    STATE = ("arc", "laws", "noise", "count", "weight")

    def __init__(self, law: Floats, revolutions: float = 0.0, reference: Floats | None = None) -> None:
        """`law` rests on so many revolutions. A `reference` is given if the direction was found by it."""
        self.arc, self.laws = np.zeros((2, 3)), np.tile(law, (5, 1))
        # A revolution's variance, and its own count.
        self.noise, self.count, self.weight = (0.0, 0, revolutions)
        if reference is not None:
            self.laws[_REFERENCE], self.weight = reference, max(revolutions, LIMITS.known_revolutions)

    @property
    def reference(self) -> Floats:
        """The law before any turn that is under way."""
        return np.asarray(self.laws[_REFERENCE])

    def has_moved(self, tracker: Tracker, fit: RevolutionFit, feed_is_reported: bool) -> bool:
        """A fall of the force always counts, since it may be an exit. So does a rise, if the feed moves."""
        laws, law = self.laws, fit.update.belief.applied[LAW]
        means = _mean_forces(tracker.setup.geometry.mean_row[None], laws, law).tolist()
        now, last, quick, slow, reference = [complex(x + 1e-30, y) for x, y in means]
        expected = (
            (tracker.noise.item(0) + tracker.noise.item(1)) / 2 / tracker.setup.revolution / abs(slow) ** 2
        )
        noise = max(self.noise, expected * (self.count < 2 * LIMITS.known_revolutions))
        of_one = LIMITS.sigmas * math.sqrt(noise * (1 + 1 / (self.weight + 1)))
        of_few = LIMITS.sigmas * math.sqrt(noise * (LIMITS.quick_gain / 2 + 1 / (self.weight + 1)))
        step, drift, since = cmath.log(now / slow), cmath.log(quick / slow), cmath.log(quick / reference)
        for moved, chance in ((step.real, of_one), (drift.real, of_few)):
            if abs(moved) > max(LIMITS.least_step, chance) and (moved < 0 or feed_is_reported):
                return True
        # Wear of the smaller force alone lengthens the resultant least. With half of that, it is a turn.
        smaller, larger = sorted((abs(law.item(0)), abs(law.item(2))))
        lengthening = min(max(smaller / larger, LIMITS.ratios[0]), LIMITS.ratios[1]) / 2
        for turn, chance in ((step, of_one), (drift, of_few), (since, of_few)):
            if abs(turn.imag) > max(
                LIMITS.least_turn, chance / lengthening / 2
            ) and turn.real < lengthening * abs(turn.imag):
                return True
        if self._arc_has_moved(tracker, fit):
            return True
        self.count, self.weight = self.count + 1, self.weight + 1
        jitter = min(abs(cmath.log(now / last)) ** 2 / 4, 9 * noise + 1e-8)
        self.noise += max(LIMITS.noise_gain, 1 / self.count) * (jitter - self.noise)
        approach(laws[_SLOW], law, max(LIMITS.slow_gain, 1 / self.weight))
        if step.real > max(LIMITS.least_step, of_one):  # a step that is taken for the coefficients'
            laws[:] = law
        elif self.weight <= LIMITS.known_revolutions or abs(cmath.log(slow / reference).real) > LIMITS.worn:
            laws[_REFERENCE] = laws[_SLOW]
        return False

    def _arc_has_moved(self, tracker: Tracker, fit: RevolutionFit) -> bool:
        own, kept = _weigh_arc(fit.equations, tracker.applied, self.arc, *tracker.engagement[:2])
        misfit_n2 = max(fit.model_error * fit.predicted_n2, tracker.repeating.plane_power)
        misfit = (
            LIMITS.arc_share * tracker.setup.revolution * misfit_n2 * fit.weighting.weights.samples.item(0)
        )
        return own > max(LIMITS.arc_chi2, misfit) or kept > max(LIMITS.arc_chi2, misfit / (1 - LIMITS.kept))
