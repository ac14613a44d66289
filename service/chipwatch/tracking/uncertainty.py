"""What the estimators cannot know about their own error."""

from typing import NamedTuple

import numpy as np

from chipwatch.mechanics.laws import Systematic
from chipwatch.numerics.compiled import Floats, Matrix, Vector, kernel
from chipwatch.numerics.state import stored
from chipwatch.sensor.zero import AMPLIFIER
from chipwatch.tracking.kalman import Belief, law_covariance, with_prior
from chipwatch.tracking.parameters import KC, OFFSET, SIZE, SPEED, TREND, spreads


@stored
class Uncertainty(NamedTuple):
    """Each array has an entry for the tangential, the radial and the axial direction."""

    systematic: Systematic
    exponent_variance: Vector  # the filter's own
    sensitivity: Vector  # the share by which kc moves with the exponent
    from_zero: Vector  # variance of kc, from a zero that is only assumed
    from_drift: Vector


def no_uncertainty() -> Uncertainty:
    return Uncertainty(Systematic(np.zeros((3, 2, 2)), np.zeros(3), np.zeros((3, 2, 2))), *np.zeros((4, 3)))


@kernel
def _fill(
    out: Uncertainty, belief: Belief, matrix: Matrix, errors: Vector, offsets: Vector, drifted: Vector
) -> None:
    (_, covariance, applied), (tracked, most_ratio, lasting) = belief, out.systematic
    own, moves = law_covariance(matrix, applied[KC]), np.zeros((6, KC))
    for a in range(6):  # how an error in each given parameter moves each of the law's
        for b in range(KC):
            for k in range(6):
                moves[a, b] += own[a, k] * matrix[KC + k, b]
    spread = spreads(applied[SPEED], applied[KC], 1e4)
    spread[TREND] = 1e-6
    free = with_prior(matrix, spread, np.ones(SIZE))
    for k in range(OFFSET.start, OFFSET.stop):
        spread[k] = 1e-6
    model = with_prior(matrix, spread, errors)
    for pair in range(3):
        p, kc = 2 * pair, KC + 2 * pair
        for a in range(2):
            for b in range(2):
                for i in range(KC):
                    for j in range(KC):
                        tracked[pair, a, b] += moves[p + a, i] * covariance[i, j] * moves[p + b, j]
                lasting[pair, a, b] = model[kc + a, kc + b] if errors[kc] > 0 else 0.0
                for c, k in enumerate(range(OFFSET.start, OFFSET.stop)):
                    lasting[pair, a, b] += moves[p + a, k] * moves[p + b, k] * drifted[c]
        most_ratio[pair] = max(free[kc, kc] / own[p, p] - 1, 0.0)
        out.exponent_variance[pair] = covariance[kc + 1, kc + 1]
        out.sensitivity[pair] = (
            covariance[kc, kc + 1] / covariance[kc + 1, kc + 1] / (abs(applied[kc]) + 1e-9)
        )
        for c, k in enumerate(range(OFFSET.start, OFFSET.stop)):
            out.from_drift[pair] += moves[p, k] ** 2 * drifted[c]
            out.from_zero[pair] += moves[p, k] ** 2 * min(offsets[c], AMPLIFIER.unmeasured_n**2)


def uncertainty(
    belief: Belief, matrix: Floats, errors: Floats, offsets: Floats, drifted: Floats
) -> Uncertainty:
    """From one revolution's normal equations. `offsets` is the variance of the offsets, and `drifted` that of
    each zero's lasting error, which no number of revolutions averages out."""
    out = no_uncertainty()
    _fill(out, belief, matrix, errors, offsets, drifted)
    return out
