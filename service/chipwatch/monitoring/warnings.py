"""The warnings of an estimate: why there is no number, or why to doubt it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from chipwatch.estimators.bank import Results
from chipwatch.monitoring.breakage import has_idle_tooth
from chipwatch.monitoring.findings import Findings
from chipwatch.monitoring.wear import ToolWear
from chipwatch.protocol.results import Notice
from chipwatch.tracking import acceptance, search
from chipwatch.tracking.exits import ExitDetector
from chipwatch.tracking.setup import Setup
from chipwatch.tracking.states import Machine, State


@dataclass(frozen=True)
class Limits:
    poor_fit: float = 0.06  # share of the force's variation
    mean_force_only: float = 0.25  # the same, where the dynamometer rings
    uncertain: float = 0.05  # kc_std over kc
    unseparated: float = 0.08  # one sigma of the exponent
    load_change: float = 0.06  # of kc, plus two sigma up to the next: faster than wear
    load_margin: float = 0.03
    from_zero: float = 0.03  # one sigma of kc, relative
    # Of cutting, and the next, without an update of wear: more than a relock takes.
    unmonitored_s: float = 3.0
    unmonitored_revolutions: int = 30
    interruptions: int = 8  # changes of the cut in a row, with no whole revolution between


LIMITS = Limits()
Warnings = Iterator[tuple[str, str]]


def about_state(machine: Machine, notice: Notice | None, interruptions: int, identified: bool) -> Warnings:
    """`notice` is from the search for the angle."""
    if interruptions >= LIMITS.interruptions and not machine.in_air:
        yield (
            "changes_too_often",
            "The cut is changed so often that no whole revolution passes between two changes, and the angle "
            "cannot be followed. Leave at least five revolutions between them.",
        )
    if machine.locked and not identified:
        yield "no_used_samples", "Every sample is below chip_threshold_mm, so nothing is identified."
        return
    if notice and notice.code == "better_fit" and not machine.locked:
        yield "poor_fit", "As configured, the model fits too poorly to identify anything."
    if (warning := machine.rule.warning) and not (notice and machine.state is State.ENTERING):
        yield warning.code, warning.message


def about_wear(setup: Setup, tool: ToolWear, unmonitored_s: float, because: str) -> Warnings:
    allowed_s = max(LIMITS.unmonitored_s, LIMITS.unmonitored_revolutions * setup.revolution_s)
    if setup.config.monitoring.enabled and unmonitored_s > allowed_s:
        yield "wear_paused", f"Wear has not been updated for {unmonitored_s:.0f} s of cutting: {because}."
    elif tool.tangential.overdue:
        yield (
            "wear_paused",
            "Wear is not monitored: the force is too unsteady or too noisy to learn a baseline from. Cut "
            "steadily for a while, or give a baseline.",
        )
    elif tool.radial.overdue:
        yield (
            "wear_paused",
            "Wear is judged by kc alone, which may be late: the radial force is too small or too unsteady "
            "to learn a baseline from. Check the feed direction, or give a baseline with radial_kc.",
        )
    if factors := tool.misstatement.factors:
        yield (
            "cut_corrected",
            "The stated cut has changed and the force has not. That is taken for a correction: kc and its "
            f"baseline move by {factors[0] - 1:+.0%}, and the wear stays.",
        )


def about_fit(findings: Findings, setup: Setup, speed_is_current: bool) -> Warnings:
    if findings.unexplained > LIMITS.poor_fit:
        missed = (
            f"The model misses {min(findings.unexplained, 9.99):.0%} of the force's variation, noise apart"
        )
        if modes := setup.modes.x + setup.modes.y:
            strongest = max(modes, key=lambda mode: mode.share / mode.damping_ratio)
            missed += f", although it includes the dynamometer's resonance at {strongest.frequency_hz:.0f} Hz"
        yield "poor_fit", f"{missed}. Check the tool, the depths, the direction and the axes."
    if not findings.explains_force:
        yield "no_fit", "The model does not explain the force, so there is no result."
    elif findings.rings and findings.unexplained > LIMITS.mean_force_only:
        yield (
            "mean_force_only",
            "The waveform is not explained, so kc rests on the mean force, which does not ring.",
        )
    if abs((depth_mm := setup.geometry.engagement.axial_depth_mm) / setup.cut.axial_depth_mm - 1) > 1e-6:
        yield (
            "depth_differs",
            f"The helix shows an axial depth of {depth_mm:.3g} mm, not {setup.cut.axial_depth_mm:g}, and "
            "kc rests on that. If the stated depth is right, tool.helix_deg is wrong.",
        )
    if findings.mean_only:
        yield (
            "angle_unobservable",
            "This cut shows no tooth ripple, so kc rests on the mean force alone. Angle, speed and run-out "
            "are unknown.",
        )
    if setup.lost_teeth or (findings.loads is not None and has_idle_tooth(findings.loads)):
        yield (
            "tooth_not_cutting",
            "A tooth takes next to no load: it is broken, run-out lifts it from the cut, or tool.teeth is "
            "too high.",
        )
    rpm, programmed = findings.rpm, setup.cut.spindle_rpm
    if rpm and speed_is_current and abs(rpm / programmed - 1) > search.LIMITS.speed_range:
        yield (
            "speed_mismatch",
            f"The spindle turns at {rpm:.0f} rpm, not {programmed:g}. Check that feed_per_tooth_mm still "
            "holds.",
        )


def about_lead(findings: Findings, setup: Setup, results: Results, steady: ExitDetector | None) -> Warnings:
    """`steady` is given while samples are reaching the estimators."""
    lead, law, known = results.identified[setup.config.estimators[0]], setup.law, findings.uncertainty
    if lead.kc is None or lead.kc_std is None or lead.std is None:
        yield "estimator_failed", "The lead estimator has broken down. It restarts with the next revolution."
        return
    kc, sigma, (first, second) = lead.kc, lead.kc_std, law.names[:2]
    if steady and steady.kc:
        change = results.lead_kc / steady.kc - 1
        if steady.falling >= 2 or abs(change) > LIMITS.load_change + min(2 * sigma / kc, LIMITS.load_margin):
            yield (
                "load_changing",
                f"The force has moved by {change:+.0%} within a few revolutions. Unless the coefficients "
                "really change that fast, the tool is entering or leaving, or the cut has changed "
                "unannounced.",
            )
    from_zero = math.sqrt(known.from_zero.item(0)) / results.lead_kc
    from_drift = math.sqrt(known.from_drift.item(0)) / results.lead_kc
    if findings.zero_assumed and (from_zero > LIMITS.from_zero or findings.rings):
        yield (
            "zero_assumed",
            "There was no air, and no rest between teeth, to measure the amplifier's zero in. If it was not "
            f"reset before the cut, kc may be off by {min(from_zero, 1):.0%} or more.",
        )
    if from_drift > LIMITS.from_zero:
        yield (
            "zero_drift",
            "Without a rest between teeth, a drift or step of the zero does not show, so kc may be off by "
            f"{min(2 * from_drift, 1):.0%}. A moment in air measures the zero again.",
        )
    if sigma > LIMITS.uncertain * kc:
        yield "uncertain", f"kc is known only to ±{min(2 * sigma / kc, 9.99):.0%} (two sigma)."
    if not acceptance.is_plausible(setup, kc):
        yield (
            "implausible_force",
            f"kc = {kc:.3g} N/mm² suits no metal. Check signal.scale, the feed and the depths.",
        )
    own = lead.std[second] / (1.0 if law.kienzle else results.lead_kc * law.chip_mm)
    if (
        min(own**2, known.exponent_variance.item(0) + known.systematic.lasting.item(0, 1, 1))
        > LIMITS.unseparated**2
    ):
        yield (
            "not_separable",
            f"This cut cannot separate {first} from {second}: use kc, or announce a second feed to tell "
            "them apart.",
        )
    if names := results.lead_on_bounds:
        yield (
            "at_bound",
            f"On the edge of the allowed range, so the true value may lie beyond: {', '.join(names)}.",
        )


ABOUT_SAMPLES = {
    "missing": (
        "missing_samples",
        "Samples are missing from the stream; the angle was carried across the gap.",
    ),
    "invalid": (
        "invalid_samples",
        "Samples that are no number, absurdly large or lone spikes were left out.",
    ),
    "clipped": (
        "saturation",
        "The signal is clipped, and those samples were left out. Raise the amplifier's range.",
    ),
}
