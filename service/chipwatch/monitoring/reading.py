"""What one revolution says of wear: kc and the radial kc that its mean force gives at fixed exponents.

On a worn tool kc trades against its exponent, and a dynamometer's ringing moves both. The mean force owes
nothing to either, so these figures agree from pass to pass and from machine to machine. It is taken as
the fitted law's mean plus what that law missed, so that neither a wrong shape nor a lost sample moves it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from chipwatch.mechanics.discs import P, Q, force
from chipwatch.mechanics.geometry import Geometry
from chipwatch.mechanics.laws import polynomial
from chipwatch.numerics.compiled import Floats, Matrix, Vector, kernel
from chipwatch.numerics.state import stored
from chipwatch.tracking.parameters import LAW
from chipwatch.tracking.revolution import RevolutionFit
from chipwatch.tracking.tracker import Tracker

FIXED_EXPONENTS = (0.25, 0.5)  # tangential and radial
EXPONENT_SIGMA = 0.04  # on real tools one cut's exponent carries to another feed no better
TRUE_SHAPE = 0.015  # of the force: with less error that repeats, what the law misses of the mean is noise


@stored
@dataclass
class Reading:
    """Each pair but the force is tangential, then radial."""

    time_s: float  # the tool's cutting time
    kc: list[float]  # at the baseline's chip
    systematic: list[float]  # relative sigma that no smoothing removes
    force_n: list[float]  # the mean of x and y
    stated_mm: list[float]  # the feed and the depths that kc rests on


@kernel
def _restated(
    mean_rows: Matrix, law: Vector, missed_n: Vector, tangential: float, radial: float
) -> tuple[float, ...]:
    """The mean x and y force, and the two kc that give the same force at these exponents."""
    x, y, _ = force(mean_rows, 0, law)
    x, y = x + missed_n[0], y + missed_n[1]
    tx, ty = polynomial(mean_rows, 0, P, tangential)[0], polynomial(mean_rows, 0, Q, tangential)[0]
    rx, ry = -polynomial(mean_rows, 0, Q, radial)[0], polynomial(mean_rows, 0, P, radial)[0]
    determinant = tx * ry - rx * ty
    return x, y, (x * ry - rx * y) / determinant, (tx * y - x * ty) / determinant


def at_fixed_exponents(
    geometry: Geometry, law: Floats, missed_n: Floats, exponents: Sequence[float], chip_mm: float
) -> tuple[list[float], list[float]]:
    """The mean force, and the two kc. The law's own exponents only carry them from this cut's chip."""
    kind, here = geometry.law, geometry.mean_chip_mm
    fixed = list(exponents)
    if not kind.kienzle:  # the edge force's share is meant to hold at this cut's chip
        fixed = [each * here / (each * here + (1 - each) * kind.chip_mm) for each in fixed]
    x, y, *restated = _restated(geometry.mean_row[None], law, missed_n, *fixed)
    return [x, y], [
        kind.specific_force(kc, exponent, here)
        * kind.specific_force(1.0, own, chip_mm)
        / kind.specific_force(1.0, own, here)
        for kc, exponent, own in zip(restated, fixed, law[1:4:2].tolist(), strict=True)
    ]


def read(
    tracker: Tracker, fit: RevolutionFit, exponents: Sequence[float], chip_mm: float, time_s: float
) -> Reading:
    """Of the revolution that the tracker has just learned from."""
    setup, known = tracker.setup, tracker.uncertainty
    error = tracker.repeating.plane_power / fit.predicted_n2
    missed_n = fit.missed_n * (error / (error + TRUE_SHAPE**2))
    force_n, kc = at_fixed_exponents(
        setup.geometry, fit.update.belief.applied[LAW], missed_n, exponents, chip_mm
    )
    distance = abs(math.log(setup.geometry.mean_chip_mm / chip_mm))
    from_zero = 0.0
    if not setup.zero_between_teeth:
        from_zero = math.sqrt(max(known.systematic.tracked.item(0), known.from_drift.item(0)))
    systematic = [
        math.hypot(
            distance * math.sqrt(known.exponent_variance.item(pair) + EXPONENT_SIGMA**2),
            from_zero / max(abs(tracker.law.item(2 * pair)), 1e-9),
        )
        for pair in range(2)
    ]
    cut = setup.cut
    stated_mm = [cut.feed_per_tooth_mm, cut.axial_depth_mm, cut.radial_depth_mm]
    return Reading(time_s, kc, systematic, force_n, stated_mm)
