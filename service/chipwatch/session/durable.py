"""The durable part of a checkpoint: what a session keeps through any upgrade.

A field may be added with a default. Any other change, here or in a record used here, needs a new
`checkpoint.VERSION` and a migration.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from chipwatch.config import AxesConfig, CutConfig, ModesConfig, SessionConfig
from chipwatch.estimators.bank import Moments
from chipwatch.monitoring.findings import Findings
from chipwatch.monitoring.wear import ToolWear
from chipwatch.protocol.results import Notice
from chipwatch.session.identification import Identification
from chipwatch.session.rollback import Snapshot
from chipwatch.tracking.finder import LastCut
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


class Tool(Part):
    wear: ToolWear
    lost_teeth: int  # one bit a tooth
    last_cut: LastCut | None  # with the run-out
    coefficients: dict[str, Coefficients]  # by estimator
    coefficients_index: int


class Durable(Part):
    stream: Stream
    used: int
    spikes: int
    clipped: int
    cut: CutConfig
    feed_direction_deg: float
    axes: AxesConfig | None = None  # once a lock has settled the mounting
    modes: ModesConfig | None = None
    zero: Zero
    in_air: bool
    air_variance: float | None
    tool: Tool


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
        feed_direction_deg=setup.feed_direction_deg,
        axes=setup.axes if session.finder.mounted else None,
        modes=setup.modes,
        zero=Zero(**zero),
        in_air=session.machine.in_air,
        air_variance=session.finder.air.variance,
        tool=Tool(
            wear=session.wear.tool,
            lost_teeth=setup.lost_teeth,
            last_cut=session.last_cut(),
            coefficients=coefficients,
            coefficients_index=snapshot.index if snapshot else 0,
        ),
    )


def rebuild(config: SessionConfig, durable: Durable) -> Identification:
    """A session that holds all that is durable, and has yet to lock again."""
    tool, last = durable.tool, durable.tool.last_cut
    if last and (len(last.runout_mm), len(last.tooth_loads)) != (2, config.tool.teeth):
        raise ValueError("the last cut is another tool's")
    first = Setup.first(config)
    axes, modes = durable.axes or first.axes, durable.modes or first.modes
    session = Identification(
        Setup(config, durable.cut, durable.feed_direction_deg, axes, modes, tool.lost_teeth)
    )
    session.finder.mounted = durable.axes is not None
    session.first_index = durable.stream.next_index
    session.used, session.spikes, session.clipped = durable.used, durable.spikes, durable.clipped
    *session.zero.state[:], session.zero.measured, session.zero.suspected = durable.zero.model_dump().values()
    session.wear.tool, session.finder.last_cut, session.finder.air.variance = (
        tool.wear,
        last,
        durable.air_variance,
    )
    if durable.air_variance is not None:  # the tool may be half way in or out
        session.machine.fire(Trigger.AIR_SEEN if durable.in_air else Trigger.FORCE_UNSTEADY)
    if durable.stream.holds:
        session.machine.fire(Trigger.HOLD)
    if tool.coefficients:
        lead = next(iter(tool.coefficients.values()))
        kept = (tool.coefficients.get(name, lead) for name in config.estimators)
        session.bank.carried = [Moments(np.array(c.values), np.array(c.covariance), c.pairs) for c in kept]
        findings = Findings(runout=np.array(last.runout_mm) if last else None, notice=_CARRIED)
        session.rollback.last = Snapshot(tool.coefficients_index, session.bank.memory, findings)
    return session
