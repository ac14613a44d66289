"""Fits in which the engagement is free: the arc's ends, and the axial depth."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from chipwatch.mechanics import discs
from chipwatch.mechanics.geometry import Engagement
from chipwatch.mechanics.laws import TYPICAL_RADIAL, typical_law
from chipwatch.tracking import acceptance, arc_search, harmonics, search
from chipwatch.tracking.fit import Fit, Window, converge, rough_fit
from chipwatch.tracking.parameters import ARC, LAW, PHASE


@dataclass(frozen=True)
class Limits:
    starts: int = 2
    open_end_rad: float = 0.6  # nearer to 0 or π the chip is thin, so that a wall needs evidence
    no_wall_rad: float = 0.1  # so near, none can show
    wall_share: float = 0.4  # of the model error, that a wall may leave
    chance_chi2: float = 25.0
    stated_rad: float = 0.012  # and the next: an arc so near the stated one, or its mirror image, is that one
    stated_sigmas: float = 2.0
    depths: tuple[float, ...] = (0.6, 1.6)  # times the axial depth, that its search begins with
    depth_steps: int = 3
    most_depth_step: float = 0.7  # of its logarithm


LIMITS = Limits()


def _with(window: Window, engagement: Engagement, free_ends: tuple[bool, bool]) -> Window:
    return replace(window, setup=window.setup.engaged(engagement), free_ends=free_ends)


def whole(window: Window, fit: Fit) -> Fit:
    """A fit to a thinned `window`, on all its samples."""
    if fit.window.stride == window.stride:
        return fit
    return Fit(replace(window, setup=fit.window.setup, free_ends=fit.window.free_ends), fit.parameters)


def settled(window: Window, fit: Fit) -> Fit:
    """With the ends that were fitted written into the setup. One that needs no wall is no longer free."""
    setup, parameters = fit.window.setup, fit.parameters.copy()
    present, stated = setup.geometry.engagement, Engagement.stated(setup.tool, setup.cut)
    entry, exit = np.clip(parameters[ARC] + present[:2], 0, math.pi).tolist()
    entry, parameters[ARC] = max(min(entry, exit - discs.NARROWEST), 0.0), 0
    exit = max(exit, entry + discs.NARROWEST)

    def over(ends: Sequence[float], free: tuple[bool, bool]) -> Fit:
        return converge(Fit(_with(window, Engagement(ends[0], ends[1], *present[2:]), free), parameters))

    near = LIMITS.stated_rad + LIMITS.stated_sigmas * np.sqrt(fit.covariance.diagonal()[ARC])
    room, walled = min(LIMITS.open_end_rad, (exit - entry) / 2), None
    ends = 0.0 if entry < room else entry, math.pi if exit > math.pi - room else exit
    if max(entry - ends[0], ends[1] - exit) > LIMITS.no_wall_rad:
        walled = over((entry, exit), (entry > 0, exit < math.pi))
    free = ends[0] > 0, ends[1] < math.pi
    for known in stated[:2], (math.pi - stated.exit, math.pi - stated.entry):
        if (np.abs(np.subtract(ends, known)) <= near * free).all():
            ends, free = (known[0], known[1]), (False, False)
    fit = over(ends, free)
    return walled if walled and is_far_better(walled, fit, LIMITS.wall_share) else fit


def is_far_better(fit: Fit, other: Fit, share: float) -> bool:
    """Beyond chance, it leaves at most this share of the other's model error."""
    gain = other.misfit - fit.misfit
    return gain * fit.window.independent > LIMITS.chance_chi2 * fit.white / 2 and fit.model_error <= share * (
        fit.model_error + gain
    )


def freed(window: Window, fit: Fit) -> Fit:
    """From a fit whose arc is nearly right."""
    window = replace(window, setup=fit.window.setup)
    return settled(window, converge(Fit(replace(fit.window, free_ends=(True, True)), fit.parameters)))


def searched(window: Window) -> Fit | None:
    """From nothing but the feed's direction."""
    setup, found = window.setup, harmonics.analyse(window, harmonics.find_speed(window))
    present, typical = setup.geometry.engagement, complex(1, TYPICAL_RADIAL)
    arcs = arc_search.search(setup, found, typical_law(), setup.cut.feed_per_tooth_mm)
    kc = arcs.gains * cmath.exp(-1j * present.turned) * typical
    possible = (np.angle(kc) > search.LIMITS.least_radial_rad) & (
        np.angle(kc) < search.LIMITS.most_radial_rad
    )
    fits = []
    for arc, shift in arc_search.best(np.where(possible, arcs.explained, -np.inf), LIMITS.starts):
        tried = Engagement(arc_search.ENTRIES.item(arc), arc_search.EXITS.item(arc), *present[2:])
        start = search.Start(arcs.shifts.item(shift) - present.turned, found.speed, kc.item(arc, shift), 0.0)
        fits.append(rough_fit(_with(window, tried, (True, True)), [start]))
    return settled(window, min(fits, key=lambda fit: fit.misfit)) if fits else None


def centred(window: Window) -> Window | None:
    """With a cut of the same width that straddles the tool's path. None for a slot, which does so already."""
    present = window.setup.geometry.engagement
    entry = math.acos((math.cos(present.entry) - math.cos(present.exit)) / 2)
    arc = present._replace(entry=entry, exit=math.pi - entry)
    return _with(window, arc, (True, True)) if abs(entry - present.entry) > LIMITS.no_wall_rad else None


def as_slot(window: Window) -> Fit | None:
    """In a slot the teeth's ripple may cancel, which leaves `searched` nothing to go by."""
    slot = window.setup.geometry.engagement._replace(entry=0.0, exit=math.pi)
    fit = acceptance.candidate(_with(window, slot, (False, False)))
    return freed(window, fit) if fit and acceptance.has_pattern(fit) else None


def with_depth(fit: Fit) -> Fit:
    """The helix smears entry and exit over an angle that grows with the depth. Searched by parabolas."""
    window, tool, present = fit.window, fit.window.setup.tool, fit.window.setup.geometry.engagement
    lag = 2 * present.axial_depth_mm * math.tan(math.radians(tool.helix_deg)) / tool.diameter_mm

    def at(step: float) -> Fit:
        factor, parameters = math.exp(step), fit.parameters.copy()
        parameters[LAW][::2] /= factor
        parameters[PHASE] += lag * (factor - 1) / 2
        deeper = present._replace(axial_depth_mm=factor * present.axial_depth_mm)
        return converge(Fit(_with(window, deeper, window.free_ends), parameters))

    tried = {0.0: fit} | {math.log(factor): at(math.log(factor)) for factor in LIMITS.depths}
    for _ in range(LIMITS.depth_steps):
        steps = sorted(tried, key=lambda step: tried[step].misfit)[:3]
        bend, slope, _ = np.polyfit(steps, [tried[step].misfit for step in steps], 2)
        move = -slope / (2 * bend) - steps[0] if bend > 0 else steps[0] - steps[1]
        if abs(move) < 0.01:
            break
        step = steps[0] + float(np.clip(move, -LIMITS.most_depth_step, LIMITS.most_depth_step))
        tried[step] = at(step)
    return min(tried.values(), key=lambda each: each.misfit)
