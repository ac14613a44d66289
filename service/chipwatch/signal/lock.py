"""Whether a fit deserves to be called a lock."""

import math
from dataclasses import replace

import numpy as np

from chipwatch.mechanics.discs import forces
from chipwatch.mechanics.laws import typical_law
from chipwatch.signal.channels import Glance, glance
from chipwatch.signal.fit import Fit, Window, rough_fit
from chipwatch.signal.regression import LAW, OFFSET, PHASE, SPEED, TREND
from chipwatch.signal.search import LEAST_RADIAL, MOST_RADIAL, Start
from chipwatch.signal.setting import Setting
from chipwatch.signal.zero import UNMEASURED_N, Zero

HARDEST_KC = 1e5
_CHANCE = 50.0  # chi-square that noise stays under, for all the phases, speeds and parameters tried
_FLAT_KC = (250.0, 12_000.0)  # a mean force alone is weak evidence, so it must suit a metal


def candidate(window: Window) -> Fit | None:
    """The rough fit, unless the search shows that there is nothing to fit."""
    thin = window.thinned()
    starts, seen = thin.starts(), glance(thin.samples[thin.ok])
    geometry, noise = window.setting.geometry, min(seen.white, seen.variance)
    faint = geometry.has_faint_ripple  # then the score may be noise, and still a cut
    needed = max(5 * noise, 0.15 * thin.count * seen.structured) - faint * 15 * noise
    return rough_fit(window, starts) if seen.variance and starts[0].explained > needed else None


def explained_share(fit: Fit) -> float:
    """Of the variance that is not white noise."""
    return 1 - fit.model_error / max(fit.variance - fit.white, 1e-30)


def is_clean(fit: Fit) -> bool:
    return (
        explained_share(fit) > 0.9
        and (fit.window.setting.has_gaps or not stray_offset(fit))
        and points_right(fit)
    )


def stray_offset(fit: Fit) -> float:
    """How far the zero that the fit needs exceeds a believable one, in N."""
    allowed = 2 * math.sqrt(float(fit.window.zero.variance[:2].sum())) + 0.1 * fit.force_rms
    return max(
        math.hypot(*fit.parameters[OFFSET : OFFSET + 2]) - min(allowed, 0.5 * fit.force_rms + UNMEASURED_N), 0
    )


def points_right(fit: Fit) -> bool:
    return LEAST_RADIAL <= math.atan2(fit.parameters[LAW + 2], fit.level) <= MOST_RADIAL


def has_pattern(fit: Fit) -> bool:
    """The force repeats as this tool's would. A poor fit must show that for longer than a good one."""
    window, share = fit.window, explained_share(fit)
    significant = (fit.variance - fit.misfit) * window.independent > _CHANCE * fit.white / 2
    needed = float(np.interp(window.laps + window.encoder, [2, 3, 4, 8], [0.9, 0.75, 0.55, 0.4]))
    # Only a very good fit vouches for a zero that is large against the force itself.
    believable = share > 0.9 or stray_offset(fit) < 1.5 * fit.force_rms
    return significant and share >= needed and believable and points_right(fit)


def is_steady(fit: Fit) -> bool:
    """The force does not rise or fall over the window, and the window is long enough to tell."""
    laps = fit.window.laps
    change = abs(float(fit.parameters[TREND])) * laps
    sigma = math.sqrt(fit.covariance[TREND, TREND]) * laps
    if fit.model_error:  # the covariance takes it for chance, but it is alike in every revolution
        sigma = min(sigma, 0.02)
    return change < max(0.025, 2.5 * sigma) and change + 2 * sigma < 0.25


def is_sharp(fit: Fit) -> bool:
    """The teeth's angle is sure enough for the next lap. Ripple that is out of step would bias the shapes."""
    window, c = fit.window, fit.covariance
    ahead = len(window.samples) * window.stride + window.setting.lap
    variance = c[PHASE, PHASE] + 2 * ahead * c[PHASE, SPEED] + ahead**2 * c[SPEED, SPEED]
    return window.encoder or bool(variance * window.setting.config.tool.teeth**2 < 0.4**2)


def level_from_mean(setting: Setting, zero: Zero, seen: Glance) -> complex | None:
    """Tangential + i radial level, if these samples may be a cut whose tooth ripple is lost in the noise."""
    geometry, law = setting.geometry, typical_law()
    law[2] = 0
    mean = complex(*(seen.mean[:2] - zero.value[:2]))
    level = mean / complex(*forces(geometry.mean_row[None, :].copy(), law)[0, :2])
    ripple = (abs(level) * geometry.least_ripple) ** 2
    hidden = ripple < 0.3 * seen.variance or geometry.least_ripple < 0.02 * geometry.unit_rms
    clear = zero.measured or abs(mean) ** 2 > 4.5 * seen.variance
    pointing = LEAST_RADIAL <= math.atan2(level.imag, level.real) <= MOST_RADIAL
    return level if hidden and clear and pointing and not setting.has_gaps and seen.variance > 0 else None


def flat_fit(window: Window, patterned: bool) -> Fit | None:
    """A fit of the mean force alone, for a cut that shows no angle; if `patterned`, not a sharp one yet."""
    seen = glance(window.samples[window.ok])
    level = level_from_mean(window.setting, window.zero, seen)
    if level is None or not _FLAT_KC[0] <= level.real <= _FLAT_KC[1]:
        return None
    if not patterned and seen.structured > (0.03 * level.real * window.setting.geometry.unit_rms) ** 2:
        return None  # something else moves the force, so the missing tooth ripple counts against a cut
    start = Start(0.0, window.setting.geometry.step_rad, level, 0.0)
    return rough_fit(replace(window, flat=not window.encoder), [start])
