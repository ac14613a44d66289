"""Whether a fit deserves to be called a lock."""

import math
from dataclasses import dataclass, replace

import numpy as np

from chipwatch.sensor.statistics import Summary, summarise
from chipwatch.sensor.zero import AMPLIFIER, Zero
from chipwatch.tracking import search
from chipwatch.tracking.fit import Fit, Window, rough_fit
from chipwatch.tracking.parameters import OFFSET, PHASE, RADIAL_KC, SPEED, TREND
from chipwatch.tracking.setup import Setup


@dataclass(frozen=True)
class Limits:
    hardest_kc: float = 1e5  # N/mm²
    plausible_kc: tuple[float, float] = (100, 20_000)  # from plastics to hardened steel at a thin chip
    # A mean force alone is weak evidence: it must suit these.
    metal_kc: tuple[float, float] = (250.0, 12_000.0)
    usual_radial: float = 2.0  # times kc; more is likelier a feed that has turned than a tool so worn
    search_chi2: float = 5.0  # that the coarse search must explain; with faint ripple the next less, even < 0
    faint_chi2: float = 15.0
    search_share: float = 0.15  # of the structured variance, that it must explain
    chance_chi2: float = 50.0  # that noise stays under, for all the phases, speeds and parameters tried
    revolutions: tuple[float, ...] = (2, 3, 4, 8)  # for which a fit must hold, if it explains the next
    explained: tuple[float, ...] = (0.9, 0.75, 0.55, 0.4)
    clean: float = 0.9  # share explained; only such a fit vouches for a zero that is large against the force
    mimicked_offset: float = 0.1  # of the force, that model error may pass off as a zero
    largest_offset: float = 0.5  # of the force, that is believed however old the zero is
    stray_weight: float = 0.25  # of the square of what exceeds that, against the misfit
    wild_offset: float = 1.5  # of the force, beyond that
    rushing: float = 0.3  # share a revolution, by which no full cut's force moves
    steady: float = 0.025  # share by which it may move over a window
    steady_sigmas: float = 2.5
    # Share over a window: if so much is possible, the window is too short to tell.
    unknown_trend: float = 0.25
    turning_rad: float = 0.04  # over a window, and the next
    turning_sigmas: float = 3.0
    repeating_sigma: float = 0.02  # at most, with model error, which is alike in every revolution
    full_kc: float = 0.85  # of the last cut's; with less, the tool is not yet fully in the work
    error_excess: float = 0.05**2  # of the force's mean square, over twice the last cut's model error
    other_arc_excess: float = 0.02
    sharp_rad: float = 0.4  # of a tooth's period, one sigma: ripple that is out of step would bias exponents
    hidden_ripple: float = 0.3  # of the noise's variance
    no_ripple: float = 0.02  # of the force
    clear_mean: float = 4.5  # squared mean over variance, where the zero is unknown
    zero_sigmas: float = 3.0  # of an unmeasured zero: a smaller constant is taken for the amplifier's
    other_motion: float = 0.03  # of the force: if more moves it, the missing ripple counts against a cut


LIMITS = Limits()


def candidate(window: Window) -> Fit | None:
    """The rough fit, unless the search shows that there is nothing to fit."""
    thin = window.thinned()
    starts, seen = thin.starts(), summarise(thin.samples[thin.ok])
    noise, faint = min(seen.white, seen.variance), window.setup.geometry.has_faint_ripple
    needed = max(LIMITS.search_chi2 * noise, LIMITS.search_share * thin.count * seen.structured)
    promising = seen.variance and starts[0].explained > needed - faint * LIMITS.faint_chi2 * noise
    return rough_fit(window, starts) if promising else None


def explained_share(fit: Fit) -> float:
    """Of the variance that is not white noise."""
    return 1 - fit.model_error / max(fit.variance - fit.white, 1e-30)


def is_clean(fit: Fit) -> bool:
    zero_fits = fit.window.setup.zero_between_teeth or not stray_offset(fit)
    return explained_share(fit) > LIMITS.clean and zero_fits and points_right(fit)


def stray_offset(fit: Fit) -> float:
    """How far the zero that the fit needs exceeds a believable one, in N."""
    allowed = (
        2 * math.sqrt(float(fit.window.zero.variance[:2].sum())) + LIMITS.mimicked_offset * fit.force_rms
    )
    allowed = min(allowed, LIMITS.largest_offset * fit.force_rms + AMPLIFIER.unmeasured_n)
    return max(math.hypot(*fit.parameters[OFFSET][:2]) - allowed, 0)


def stray_misfit(fit: Fit) -> float:
    """What an unbelievable zero counts for, beside the misfit."""
    return 0.0 if fit.window.setup.zero_between_teeth else LIMITS.stray_weight * stray_offset(fit) ** 2


def is_plausible(setup: Setup, kc: complex, within: tuple[float, float] = LIMITS.plausible_kc) -> bool:
    """Starting values vouch for any size."""
    return search.points_right(kc) and (
        within[0] <= kc.real <= within[1] or bool(setup.config.initial_coefficients)
    )


def points_right(fit: Fit) -> bool:
    return search.points_right(complex(fit.kc, fit.parameters[RADIAL_KC]))


def points_aside(fit: Fit) -> bool:
    return bool(fit.parameters[RADIAL_KC] > LIMITS.usual_radial * fit.kc)


def has_pattern(fit: Fit) -> bool:
    """The force repeats as this tool's would. A poor fit must show that for longer than a good one."""
    window, share = fit.window, explained_share(fit)
    significant = (fit.variance - fit.misfit) * window.independent > LIMITS.chance_chi2 * fit.white / 2
    needed = float(np.interp(window.revolutions + window.encoder, LIMITS.revolutions, LIMITS.explained))
    believable = share > LIMITS.clean or stray_offset(fit) < LIMITS.wild_offset * fit.force_rms
    return significant and share >= needed and believable and points_right(fit)


def power(fit: Fit) -> float:
    """Measured over predicted, noise removed."""
    measured = float(((fit.residual + fit.predicted)[:2] ** 2).sum()) / fit.window.count
    return (measured - fit.white) / (fit.force_rms**2 + 1e-30)


def is_rushing(fit: Fit) -> bool:
    return abs(float(fit.parameters[TREND])) >= LIMITS.rushing


def is_steady(fit: Fit) -> bool:
    change = abs(float(fit.parameters[TREND])) * fit.window.revolutions
    sigma = math.sqrt(fit.covariance[TREND, TREND]) * fit.window.revolutions
    if fit.model_error:
        sigma = min(sigma, LIMITS.repeating_sigma)
    return (
        change < max(LIMITS.steady, LIMITS.steady_sigmas * sigma)
        and change + 2 * sigma < LIMITS.unknown_trend
    )


def is_turning(fit: Fit) -> bool:
    """The force rotates within the window. A fit to a short one would take that for another law."""
    (x, y), (missed_x, missed_y) = fit.predicted[:2], fit.residual[:2]
    since = np.linspace(-0.5, 0.5, x.size)
    power = float(since**2 @ (x * x + y * y)) + 1e-30
    turn = float(since @ (x * missed_y - y * missed_x)) / power
    sigma = 1 / math.sqrt(power * fit.weights.samples[:2].min())
    return abs(turn) > max(LIMITS.turning_rad, LIMITS.turning_sigmas * sigma)


def is_as_good(fit: Fit, last_model_error: float) -> bool:
    """As the last cut's, for all that another arc may fit a little worse. One in two pieces is not."""
    return fit.model_error < (2 * last_model_error + LIMITS.other_arc_excess) * fit.force_rms**2


def is_full_cut(fit: Fit, last_kc: float, last_model_error: float) -> bool:
    """It is clean for long, or as good and as strong as the last cut."""
    as_good = fit.model_error / fit.force_rms**2 <= 2 * last_model_error + LIMITS.error_excess
    clean_for_long = is_clean(fit) and fit.window.revolutions >= LIMITS.revolutions[-1]
    return clean_for_long or (as_good and fit.kc >= LIMITS.full_kc * last_kc)


def is_sharp(fit: Fit) -> bool:
    """The teeth's angle is sure enough for the next revolution."""
    window, c = fit.window, fit.covariance
    ahead = len(window.samples) * window.stride + window.setup.revolution
    variance = c[PHASE, PHASE] + 2 * ahead * c[PHASE, SPEED] + ahead**2 * c[SPEED, SPEED]
    return window.encoder or bool(variance * window.setup.config.tool.teeth**2 < LIMITS.sharp_rad**2)


def kc_from_mean(setup: Setup, zero: Zero, seen: Summary) -> complex | None:
    """Tangential + i radial kc, if these samples may be a cut whose tooth ripple is lost in the noise."""
    geometry, mean = setup.geometry, seen.mean[:2] - zero.value[:2]
    kc = geometry.kc_from_mean(mean)
    # Without a zero, a constant is the amplifier's wherever a usual tool would show some ripple.
    ripple = geometry.least_ripple if zero.measured else geometry.unit_ripple
    hidden = (abs(kc) * ripple) ** 2 < LIMITS.hidden_ripple * seen.variance
    hidden = hidden or (zero.measured and ripple < LIMITS.no_ripple * geometry.unit_rms)
    least = max(LIMITS.clear_mean * seen.variance, (LIMITS.zero_sigmas * AMPLIFIER.unmeasured_n) ** 2)
    clear = zero.measured or mean @ mean > least
    possible = not setup.zero_between_teeth and seen.variance > 0
    return kc if hidden and clear and possible and search.points_right(kc) else None


def mean_fit(window: Window, patterned: bool) -> Fit | None:
    """A fit of the mean force alone, for a cut that shows no angle; if `patterned`, not a sharp one yet."""
    seen, geometry = summarise(window.samples[window.ok]), window.setup.geometry
    kc = kc_from_mean(window.setup, window.zero, seen)
    if kc is None or not is_plausible(window.setup, kc, LIMITS.metal_kc):
        return None
    if not patterned and seen.structured > (LIMITS.other_motion * kc.real * geometry.unit_rms) ** 2:
        return None
    return rough_fit(
        replace(window, mean_only=not window.encoder), [search.Start(0.0, geometry.step_rad, kc, 0.0)]
    )
