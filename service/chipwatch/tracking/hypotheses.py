"""What explains a window best: the dynamometer as it is known, a rigid one, or one with other modes."""

import math
from dataclasses import dataclass, replace

from chipwatch.config import ModesConfig
from chipwatch.tracking import acceptance, harmonics, modal
from chipwatch.tracking.fit import Fit, Window, converge
from chipwatch.tracking.parameters import OFFSET


@dataclass(frozen=True)
class Limits:
    suspicious: float = 0.01  # share of the force's variation: with less misfit, no modes are looked for
    evidence: float = 0.75  # share of the misfit that other modes may leave
    zero_sigmas: float = 3.0  # with the next: how far a fit may put the zero from the measured one for free
    zero_share: float = 0.02  # of the force
    fewest_revolutions: float = 1.9
    fewest_usable: float = 0.9  # share of the samples: holes smear the harmonics
    periodic: float = 0.5  # share of the structured variance that must repeat with the spindle
    at_teeth: float = 0.3  # share of that which must repeat with the teeth; run-out makes the rest


LIMITS = Limits()


def badness(fit: Fit) -> float:
    """Model error in N². A rigid model explains amplified ripple by moving the zero, so that counts too."""
    zero = fit.window.zero
    allowed = LIMITS.zero_sigmas * math.sqrt(zero.variance[:2].sum()) + LIMITS.zero_share * fit.force_rms
    moved = (
        max(math.hypot(*(fit.parameters[OFFSET] - fit.window.offset)[:2]) - allowed, 0.0)
        if zero.measured
        else 0.0
    )
    return fit.model_error + moved**2


def _least(fit: Fit) -> float:
    return LIMITS.suspicious * max(fit.variance - fit.white, 0.0)


def is_suspicious(fit: Fit | None) -> bool:
    return fit is None or not acceptance.points_right(fit) or badness(fit) > _least(fit)


def beats(fit: Fit, other: Fit | None) -> bool:
    if other is None or not acceptance.points_right(other):
        return True
    return badness(fit) < min(LIMITS.evidence * badness(other), badness(other) - _least(other) / 2)


def periodic_force(window: Window) -> harmonics.Harmonics | None:
    """The window's harmonics, if it repeats as this tool's teeth pass."""
    setup, usable = window.setup, window.count / len(window.ok)
    if (
        setup.config.signal.frame != "machine"
        or window.revolutions < LIMITS.fewest_revolutions
        or usable < LIMITS.fewest_usable
    ):
        return None
    found, teeth = harmonics.analyse(window, harmonics.find_speed(window)), setup.config.tool.teeth
    white = float(window.floor[:2].sum())
    excess = found.powers - 2 * white / found.independent
    if (
        excess.sum() < LIMITS.periodic * (found.variance - white)
        or excess.sum() * found.independent < acceptance.LIMITS.chance_chi2 * white
    ):
        return None
    at_teeth = (
        setup.lost_teeth
        or setup.config.tool.pitch_deg
        or excess[teeth - 1 :: teeth].sum() > LIMITS.at_teeth * excess.sum()
    )
    return found if at_teeth or setup.geometry.has_faint_ripple else None


def with_modes(window: Window) -> Fit | None:
    """The fit with modes found afresh, if any. None if the mean force cannot be this cut's."""
    found = periodic_force(window) if acceptance.is_plausible(window.setup, window.mean_kc) else None
    if found is None or not (problem := modal.Problem(window, found)).has_room:
        return None
    solution = problem.solve()
    solution.parameters[OFFSET] = window.offset
    setup = replace(window.setup, modes=problem.published(solution))
    return converge(Fit(replace(window, setup=setup), solution.parameters))


def best_fit(window: Window) -> Fit | None:
    fit = acceptance.candidate(window)
    if is_suspicious(fit) and window.setup.rings:
        rigid = acceptance.candidate(replace(window, setup=replace(window.setup, modes=ModesConfig())))
        fit = rigid if rigid and beats(rigid, fit) else fit
    if is_suspicious(fit) and (other := with_modes(window)) and acceptance.points_right(other):
        fit = other if beats(other, fit) else fit
    return fit
