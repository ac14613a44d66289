"""A session's estimate, as it is published."""

import math
from typing import Any

from chipwatch.mechanics.geometry import reference_chip_mm
from chipwatch.monitoring import warnings
from chipwatch.monitoring.findings import Findings
from chipwatch.protocol.results import Engagement, Estimate, Identified, Notice, SampleCounts
from chipwatch.session.durable import Stream
from chipwatch.session.identification import Identification
from chipwatch.session.rollback import Snapshot
from chipwatch.tracking import departure

_RECENT_S = 5.0  # how long a bad sample is warned of


def fault_counts(stream: Stream, session: Identification) -> dict[str, int]:
    return {"missing": stream.missing, "invalid": stream.invalid + session.spikes, "clipped": session.clipped}


def estimate(stream: Stream, session: Identification) -> Estimate:
    config, setup, machine, snapshot = session.config, session.setup, session.machine, session.rollback.last
    index, chip_mm, feeding = (
        stream.next_index,
        reference_chip_mm(setup.tool, session.next_cut)
        if session.next_cut
        else setup.geometry.reference_chip_mm,
        machine.rule.feeds_estimators,
    )
    said = [
        *warnings.about_state(machine, session.finder.notice, session.interruptions, bool(session.bank.pairs))
    ]
    said += [("on_hold", f"Nothing is identified or monitored: {why}.") for why in stream.holds.values()]
    if not machine.in_air:
        said += warnings.about_wear(setup, session.wear.tool, session.unmonitored_s, session.paused_because)
    fields: dict[str, Any] = {}
    identified, notices = None, [] if machine.locked else [session.finder.notice]
    if snapshot:
        findings = snapshot.findings
        notices += [findings.notice] if findings.notice not in notices else []
        results = session.bank.results(findings.uncertainty.systematic, chip_mm)
        if feeding and setup.follows_path and _is_sudden(session, results.lead_kc, snapshot):
            results = session.bank.results(findings.uncertainty.systematic, chip_mm, snapshot.memory)
        said += warnings.about_fit(findings, setup, feeding and not session.excused)
        said += warnings.about_lead(findings, setup, results, session.exits if feeding else None)
        fields = _about_tool(findings) | {"dynamometer": setup.published_modes}
        identified = results.identified if findings.explains_force else None
        fields["coefficients_index"] = index if feeding else snapshot.index
    if session.tools.geometry:  # a patch of the configuration's tool would not reach the one in use
        notices = [
            each and each.model_copy(update={"advice": _without_tool(each.advice)}) for each in notices
        ]
    counts = fault_counts(stream, session)
    for kind, count in counts.items():
        noted, at = stream.faults.get(kind, (0, 0))
        if count != noted or (count and at > index - _RECENT_S * config.signal.sample_rate_hz):
            said.append(warnings.ABOUT_SAMPLES[kind])
    received, pending = index - stream.missing, session.pending
    skipped = received - session.used - counts["invalid"] - pending
    return Estimate(
        index=index,
        time_s=index / config.signal.sample_rate_hz,
        state="waiting"
        if not index
        else "locking"
        if machine.locked and not session.bank.pairs
        else machine.rule.public,
        tool_id=session.tools.tool_id,
        lead=config.estimators[0],
        estimators=identified or dict.fromkeys(config.estimators, Identified()),
        wear=session.wear.report(),
        reference_chip_mm=chip_mm,
        axes=vars(setup.axes),
        engagement=_engagement(session) if machine.locked else None,
        zero_n=_zero(session),
        samples=SampleCounts(
            received=received, used=session.used, skipped=skipped, pending=pending, **counts
        ),
        warnings=[
            *filter(None, notices),
            *(Notice(code=code, message=text) for code, text in dict.fromkeys(said)),
        ],
        **fields,
    )


def _without_tool(advice: list[dict[str, Any]] | None) -> list[dict[str, Any]] | None:
    return [patch for patch in advice or () if "tool" not in patch] or None


def _is_sudden(session: Identification, kc: float, snapshot: Snapshot) -> bool:
    """Since the last revolution's end kc has moved as in an exit or a slow-down. The next end will tell."""
    change = kc / snapshot.kc - 1 if snapshot.kc else 0.0
    return abs(change) > departure.LIMITS.least_step and (change < 0 or session.feed_is_reported)


def _engagement(session: Identification) -> Engagement:
    now, setup = session.engagement, session.setup
    return Engagement(
        entry_deg=math.degrees(now.entry),
        exit_deg=math.degrees(now.exit),
        radial_depth_mm=now.radial_depth_mm(setup.tool),
        axial_depth_mm=now.axial_depth_mm,
        feed_direction_deg=math.remainder(setup.feed_direction_deg + math.degrees(now.turned), 360),
    )


def _zero(session: Identification) -> list[float] | None:
    locked = session.machine.steady
    zero: list[float] = (session.tracker.expected.zero if locked else session.zero.value).tolist()
    return (
        zero[: session.tracker.channels]
        if session.zero.measured or (locked and math.hypot(*zero[:2]) > 1e-9)
        else None
    )


def _about_tool(findings: Findings) -> dict[str, Any]:
    fields: dict[str, Any] = {"spindle_rpm": findings.rpm, "r2": findings.r2}
    if findings.visible_runout is not None:
        x, y = findings.visible_runout.tolist()
        fields["runout_um"] = 1000 * math.hypot(x, y)
        fields["runout_angle_deg"] = math.degrees(math.atan2(y, x)) % 360
    loads = [] if findings.loads is None else findings.loads.tolist()
    if (total := sum(loads)) > 0:
        fields["tooth_load"] = [load / total for load in loads]
    return fields
