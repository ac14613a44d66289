"""The warnings of an estimate: why there is no number, or why to doubt it."""

import math
from collections.abc import Iterator

from chipwatch.estimators.bank import Results
from chipwatch.history import Findings
from chipwatch.identification import Identification
from chipwatch.signal.tracker import FROM_DRIFT, FROM_ZERO, MODEL, OTHER, SHAPE_VARIANCE

POOR_FIT = 0.06  # share of the force's variation
UNCERTAIN = 0.05  # kc_std over kc
UNSEPARATED = 0.08  # one sigma of the shape
LOAD_CHANGE = 0.06

Warnings = Iterator[tuple[str, str]]


def about_lock(session: Identification) -> Warnings:
    hunter = session.hunter
    if session.interruptions >= 8 and not hunter.in_air:
        yield (
            "changes_too_often",
            "The cut is changed so often that no whole revolution passes between two changes, and the angle "
            "cannot be followed. Leave at least five revolutions between them.",
        )
    if session.locked:
        if not session.bank.pairs:
            yield "no_used_samples", "Every sample is below chip_threshold_mm, so nothing is identified."
        elif not session.following:
            yield "load_changing", "The force has changed abruptly. The estimates are held."
        return
    if hunter.notice:
        yield hunter.notice["code"], hunter.notice["message"]
        if hunter.notice["code"] == "better_fit":
            yield "poor_fit", "As configured, the model fits too poorly to identify anything."
    if hunter.in_air:
        return
    if session.reason == "lost":
        yield "lock_lost", "The force no longer fits the tool's angle. The estimates are held until it does."
    elif hunter.wary and not hunter.notice:
        yield (
            "load_changing",
            "The force is not yet that of a steady, full cut, as when the tool enters or leaves. "
            "Identification waits until it is.",
        )


def about_fit(session: Identification, findings: Findings) -> Warnings:
    if findings["notice"] and findings["notice"] != (None if session.locked else session.hunter.notice):
        yield findings["notice"]["code"], findings["notice"]["message"]
    if findings["unexplained"] > POOR_FIT:
        yield (
            "poor_fit",
            f"The model misses {min(findings['unexplained'], 1):.0%} of the force's variation, noise apart. "
            "Check the tool, depths and direction; if the dynamometer rings, set signal.band_limit_hz.",
        )
    if findings["flat"]:
        yield (
            "angle_unobservable",
            "This cut shows no tooth ripple, so kc rests on the mean force alone. Angle, speed and run-out "
            "are unknown.",
        )
    loads = findings["loads"].tolist() if findings["loads"] is not None else []
    if session.setting.lost_teeth or (loads and min(loads) * len(loads) < 0.1 * sum(loads)):
        yield (
            "tooth_not_cutting",
            "A tooth takes next to no load: it is broken, run-out lifts it from the cut, or tool.teeth is "
            "too high.",
        )
    rpm, programmed = findings["rpm"], session.setting.cut.spindle_rpm
    if rpm and session.following and not session.grace and abs(rpm / programmed - 1) > 0.03:
        yield (
            "speed_mismatch",
            f"The spindle turns at {rpm:.0f} rpm, not {programmed:g}. Check that feed_per_tooth_mm still "
            "holds.",
        )


def about_lead(session: Identification, findings: Findings, results: Results) -> Warnings:
    lead, level = results.identified[session.config.estimators[0]], results.lead_level
    if not lead:
        yield "estimator_failed", "The lead estimator has broken down. A tool change restarts it."
        return
    law, doubt, kc, sigma = session.setting.law, findings["doubt"][0].tolist(), lead["kc"], lead["kc_std"]
    first, second = law.names[:2]
    steady = session.engagement.level
    if session.following and steady:
        change = level / steady - 1
        if session.engagement.falling >= 2 or abs(change) > LOAD_CHANGE + min(2 * sigma / kc, 0.03):
            yield (
                "load_changing",
                f"The force has moved by {change:+.0%} within a few revolutions. Unless the coefficients "
                "really change that fast, the tool is entering or leaving, or the cut has changed "
                "unannounced.",
            )
    from_zero = math.sqrt(doubt[OTHER][FROM_ZERO]) / level
    if findings["zero_assumed"] and from_zero > 0.03:
        yield (
            "zero_assumed",
            "There was no air, and no gap between teeth, to measure the amplifier's zero in. If it was not "
            f"reset before the cut, kc may be off by {min(from_zero, 1):.0%} or more.",
        )
    from_drift = math.sqrt(doubt[OTHER][FROM_DRIFT]) / level
    if from_drift > 0.03:
        yield (
            "zero_drift",
            "This cut has no gap between teeth to follow the amplifier's drift in, so kc may be off by "
            f"{min(2 * from_drift, 1):.0%}. A moment in air measures the zero again.",
        )
    if sigma > UNCERTAIN * kc:
        yield "uncertain", f"kc is known only to ±{min(2 * sigma / kc, 9.99):.0%} (two sigma)."
    if not 100 <= kc <= 20_000 and not session.config.initial_coefficients:
        yield (
            "implausible_force",
            f"kc = {kc:.3g} N/mm² suits no metal. Check signal.scale, the feed and the depths.",
        )
    shape_sigma = lead["std"][second] / (1.0 if law.kienzle else level * law.chip_mm)
    if min(shape_sigma**2, doubt[OTHER][SHAPE_VARIANCE] + doubt[MODEL][2]) > UNSEPARATED**2:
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


def about_samples(recent: set[str]) -> Warnings:
    if "missing" in recent:
        yield "missing_samples", "Samples are missing from the stream; the angle was carried across the gap."
    if "invalid" in recent:
        yield "invalid_samples", "Samples that are no number, absurdly large or lone spikes were left out."
    if "clipped" in recent:
        yield (
            "saturation",
            "The signal is clipped, and those samples were left out. Raise the amplifier's range.",
        )
