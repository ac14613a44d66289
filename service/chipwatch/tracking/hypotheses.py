"""What explains a window best: the setup as it is known, other modes, or another engagement."""

import math
from dataclasses import dataclass, replace

from chipwatch.config import ModesConfig
from chipwatch.tracking import acceptance, engagement, harmonics, modal
from chipwatch.tracking.fit import Fit, Window, converge
from chipwatch.tracking.parameters import OFFSET


@dataclass(frozen=True)
class Limits:
    suspicious: float = 0.01  # share of the force's variation: with less misfit, no modes are looked for
    evidence: float = 0.75  # share of the misfit that other modes may leave
    other_arc: float = 0.4  # the same for another arc
    other_depth: float = 0.15  # and for another axial depth, which goes straight into kc
    spared_modes: int = 2  # by which another arc wins if it only fits as well
    zero_sigmas: float = 3.0  # with the next: how far a fit may put the zero from the measured one for free
    zero_share: float = 0.02  # of the force
    fewest_revolutions: float = 1.9
    fewest_usable: float = 0.9  # share of the samples: holes smear the harmonics
    periodic: float = 0.5  # share of the structured variance that must repeat with the spindle
    at_teeth: float = 0.3  # share of that which must repeat with the teeth; run-out makes the rest
    one_line: float = 0.9  # share of the ripple in one harmonic, from which it has no shape to go by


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


def _can_be_analysed(window: Window) -> bool:
    return window.revolutions >= LIMITS.fewest_revolutions and window.count >= LIMITS.fewest_usable * len(
        window.ok
    )


def periodic_force(window: Window) -> harmonics.Harmonics | None:
    """The window's harmonics, if it repeats as this tool's teeth pass."""
    setup = window.setup
    if setup.config.signal.frame != "machine" or not _can_be_analysed(window):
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


def _another_arc(window: Window, given: Fit | None, search: bool = True) -> Fit | None:
    """A fit with another arc, if that takes most of the misfit away. Model error alone would move any arc."""
    usable = given if given and acceptance.points_right(given) else None
    fit = engagement.freed(window, usable) if usable and acceptance.has_pattern(usable) else None
    if search and is_suspicious(given) and is_suspicious(fit):
        other = engagement.searched(window) if periodic_force(window) else engagement.as_slot(window)
        fit = other if other and (fit is None or beats(other, fit)) else fit
    if fit is None or not acceptance.points_right(fit):
        return None
    return fit if usable is None or is_other_arc(window, fit, usable) else None


def is_other_arc(window: Window, fit: Fit, given: Fit, share: float = LIMITS.other_arc) -> bool:
    return engagement.is_far_better(fit, engagement.whole(window, given), share) and badness(fit) <= badness(
        given
    )


def _with_modes_and_arc(window: Window, fit: Fit | None, start: Window | None, share: float) -> Fit | None:
    """From the arc of `start`, if that leaves this `share` of the misfit at most, or needs fewer modes."""
    other = start and with_modes(replace(start, free_ends=(True, True)))
    if not other or not acceptance.points_right(other):
        return fit
    other = engagement.settled(other.window, other)
    if fit is None or not acceptance.points_right(fit):
        return other
    spared = fit.window.setup.mode_count - other.window.setup.mode_count
    simpler = spared >= LIMITS.spared_modes and other.misfit <= fit.misfit and badness(other) <= badness(fit)
    return other if simpler or (is_other_arc(window, other, fit, share) and beats(other, fit)) else fit


def _shows_both(window: Window) -> bool:
    """With both free, only a known mean force and several harmonics tell the arc from the ringing."""
    found = periodic_force(window) if window.zero.measured else None
    return found is not None and found.powers.max() <= LIMITS.one_line * found.powers.sum()


def improved(window: Window, given: Fit | None, depth: bool) -> Fit | None:
    """The `given` fit, unless another arc, other modes or, if asked for, another `depth` is needed."""
    path_is_free = window.setup.follows_path and _can_be_analysed(window)
    moved = _another_arc(window, given) if path_is_free else None
    fit = same_modes = moved or given
    if is_suspicious(fit) and (other := with_modes(window)) and acceptance.points_right(other):
        fit = other if beats(other, fit) else fit
    if path_is_free and is_suspicious(fit) and _shows_both(window):
        start = moved or engagement.searched(window)
        share = LIMITS.evidence if fit is moved else LIMITS.other_arc
        fit = _with_modes_and_arc(window, fit, start.window if start else None, share)
    # Enough modes can make a side cut look like a face cut of its width, and hide that from the search.
    first_modes = fit and fit.window.setup.rings and not window.setup.rings
    if path_is_free and fit and first_modes and fit.model_error and _shows_both(window):
        fit = _with_modes_and_arc(window, fit, engagement.centred(window), LIMITS.other_arc)
    # Modes smear an edge as the helix does, so only a rigid dynamometer shows the depth.
    shows_depth = same_modes and acceptance.has_pattern(same_modes) and not window.setup.rings
    if depth and path_is_free and fit and same_modes and shows_depth and is_suspicious(same_modes):
        deeper = engagement.with_depth(same_modes)
        if engagement.is_far_better(deeper, same_modes, LIMITS.other_depth) and not beats(fit, deeper):
            fit = engagement.settled(deeper.window, deeper) if any(deeper.window.free_ends) else deeper
    return fit


def quick_fit(window: Window) -> Fit | None:
    """No search for arcs or modes. A nearly right arc is mended: the exponents would hide its error."""
    given = acceptance.candidate(window)
    return (window.setup.follows_path and _another_arc(window, given, search=False)) or given


def best_fit(window: Window, depth: bool = False) -> Fit | None:
    given = acceptance.candidate(window)
    if is_suspicious(given) and window.setup.rings:
        other = acceptance.candidate(replace(window, setup=replace(window.setup, modes=ModesConfig())))
        given = other if other and beats(other, given) else given
    return improved(window, given, depth)


def turned_square(window: Window) -> Fit | None:
    """With the mounting known, the force shows a new tool's first direction to a right angle."""
    present = window.setup.geometry.engagement
    for quarters in (1, 2, 3):
        turned = math.remainder(present.turned + quarters * math.pi / 2, math.tau)
        other = replace(window, setup=window.setup.engaged(present._replace(turned=turned)))
        if (fit := acceptance.candidate(other)) and acceptance.has_pattern(fit) and not is_suspicious(fit):
            return fit
    return None
