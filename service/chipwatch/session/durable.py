"""The durable part of a checkpoint: what a session keeps through any upgrade.

A field may be added with a default. Any other change, here or in a record used here, needs a new
`checkpoint.VERSION` and a migration.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from chipwatch.config import AxesConfig, CutConfig, ModesConfig, SessionConfig
from chipwatch.estimators.bank import Moments
from chipwatch.mechanics.geometry import Engagement
from chipwatch.monitoring.findings import Findings
from chipwatch.protocol.life import Life, Lives
from chipwatch.protocol.results import Notice
from chipwatch.session.identification import Identification
from chipwatch.session.rollback import Snapshot
from chipwatch.session.tools import Tool, ToolTable
from chipwatch.tracking.setup import Setup
from chipwatch.tracking.states import Trigger

Three = Annotated[list[float], Field(min_length=3, max_length=3)]
Six = Annotated[list[float], Field(min_length=6, max_length=6)]
_CARRIED = Notice(
    code="carried_over",
    message="These coefficients are from before the session was upgraded or corrected.",
)


class Part(BaseModel):
    model_config = ConfigDict(extra="forbid", ser_json_inf_nan="constants")


class Stream(Part):
    """Where the samples and the commands stand."""

    next_index: int = 0
    last_seq: int = 0
    missing: int = 0
    invalid: int = 0
    queued: list[dict[str, Any]] = []  # commands, by index
    done: list[dict[str, Any]] = []
    holds: dict[str, str] = {}  # the keys of the cut that stand at 0, each with the reason given
    radial_depth_mm: float | None = None  # as stated, while the tool in use is too small for it
    faults: dict[str, tuple[int, int]] = {}  # each kind's count, and the index that it last grew by


class Zero(Part):
    """In the order of `sensor.zero`'s rows."""

    zero_n: Three
    drift_n_per_s: Three
    variance: Three
    covariance: Three
    drift_variance: Three
    measured: bool
    suspected_n2: float = 0.0


class Coefficients(Part):
    """One estimator's, with all its uncertainty. The first `pairs` pairs are known."""

    values: Six
    covariance: Annotated[list[Six], Field(min_length=6, max_length=6)]
    pairs: int = Field(ge=1, le=3)


class Durable(Part):
    stream: Stream
    used: int
    spikes: int
    clipped: int
    cut: CutConfig
    next_cut: CutConfig | None = None  # announced, for the end of the revolution
    feed_direction_deg: float
    engagement: Engagement | None = None  # where it was found to be other than stated
    axes: AxesConfig | None = None  # once a lock has settled the mounting
    modes: ModesConfig | None = None
    zero: Zero
    in_air: bool
    air_variance: float | None
    tool: Tool  # in use
    other_tools: list[Tool] = []
    lives: list[Life] = []
    coefficients: dict[str, Coefficients]  # of the tool in use, by estimator
    coefficients_index: int


def summarise(stream: Stream, session: Identification) -> Durable:
    snapshot, setup, coefficients = session.rollback.last, session.setup, {}
    if snapshot:
        moments = session.bank.moments(snapshot.findings.uncertainty.systematic)
        for name, (mean, covariance, pairs) in zip(session.config.estimators, moments, strict=True):
            coefficients[name] = Coefficients(
                values=mean.tolist(), covariance=covariance.tolist(), pairs=pairs
            )
    zero = dict(
        zip(
            Zero.model_fields,
            [*session.zero.state.tolist(), session.zero.measured, session.zero.suspected],
            strict=True,
        )
    )
    return Durable(
        stream=stream,
        used=session.used,
        spikes=session.spikes,
        clipped=session.clipped,
        cut=setup.cut,
        next_cut=session.next_cut,
        engagement=setup.engagement,
        feed_direction_deg=setup.feed_direction_deg,
        axes=setup.axes if session.finder.mounted else None,
        modes=setup.modes,
        zero=Zero(**zero),
        in_air=session.machine.in_air,
        air_variance=session.finder.air.variance,
        tool=session.tool,
        other_tools=session.tools.others,
        lives=session.tools.lives.items,
        coefficients=coefficients,
        coefficients_index=snapshot.index if snapshot else 0,
    )


def rebuild(config: SessionConfig, durable: Durable) -> Identification:
    """A session that holds all that is durable, and has yet to lock again."""
    tool, last = durable.tool, durable.tool.last_cut
    for each in (tool, *durable.other_tools):
        cut, teeth = each.last_cut, (each.geometry or config.tool).teeth
        if cut and (len(cut.runout_mm), len(cut.tooth_loads)) != (2, teeth):
            raise ValueError("the last cut is another tool's")
    tools = ToolTable(tool.tool_id, tool.geometry, durable.other_tools, Lives(items=durable.lives))
    first = Setup.first(config)
    axes, modes = durable.axes or first.axes, durable.modes or first.modes
    setup = Setup(config, durable.cut, durable.feed_direction_deg, axes, modes, engagement=durable.engagement)
    session = Identification(setup, tools, tool)
    session.next_cut = durable.next_cut
    session.finder.mounted = durable.axes is not None
    session.first_index = durable.stream.next_index
    session.used, session.spikes, session.clipped = durable.used, durable.spikes, durable.clipped
    *session.zero.state[:], session.zero.measured, session.zero.suspected = durable.zero.model_dump().values()
    session.finder.air.variance = durable.air_variance
    if durable.air_variance is not None:  # the tool may be half way in or out
        session.machine.fire(Trigger.AIR_SEEN if durable.in_air else Trigger.FORCE_UNSTEADY)
    if durable.stream.holds:
        session.machine.fire(Trigger.HOLD)
    if durable.coefficients:
        lead = next(iter(durable.coefficients.values()))
        kept = (durable.coefficients.get(name, lead) for name in config.estimators)
        session.bank.carried = [Moments(np.array(c.values), np.array(c.covariance), c.pairs) for c in kept]
        findings = Findings(runout=np.array(last.runout_mm) if last else None, notice=_CARRIED)
        session.rollback.last = Snapshot(durable.coefficients_index, session.bank.memory, findings)
    return session
