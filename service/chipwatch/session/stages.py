"""A session's stages, and the small steps that every part of its course takes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chipwatch.config import CutConfig
from chipwatch.estimators.bank import Bank
from chipwatch.estimators.base import Samples
from chipwatch.mechanics.geometry import Engagement
from chipwatch.monitoring import breakage
from chipwatch.monitoring.findings import Findings, findings_of
from chipwatch.monitoring.wear import ToolWear, WearMonitor
from chipwatch.numerics.state import Stateful, check_shapes
from chipwatch.protocol.life import Lives
from chipwatch.sensor import channels, faults
from chipwatch.sensor.zero import Zero
from chipwatch.session.rollback import Rollback, Snapshot
from chipwatch.session.tools import Tool, ToolTable, fitted_to, with_tool
from chipwatch.tracking.departure import Departure
from chipwatch.tracking.exits import ExitDetector
from chipwatch.tracking.finder import AngleFinder, LastCut
from chipwatch.tracking.first_pass import FirstPass
from chipwatch.tracking.path import PathFollower
from chipwatch.tracking.quality import Quality
from chipwatch.tracking.review import Review
from chipwatch.tracking.screen import Conditioned
from chipwatch.tracking.setup import Setup
from chipwatch.tracking.states import UPDATED, Machine, State, Trigger
from chipwatch.tracking.tracker import Tracker


@dataclass(frozen=True)
class Limits:
    excused_revolutions: int = 12  # after an announced change or a gap, a relock is no news
    settling_revolutions: int = 6  # the first of those, in which a machine reaches what was announced
    overdue_revolutions: int = 12  # beyond the longest entry, before a missing lock is an event
    most_coasted: int = 100  # revolutions
    adrift: float = 0.15  # one sigma of the angle, over a tooth's pass: too much to go on by
    no_fit: float = 0.85  # share of the force's variation that the model misses
    other_kc: float = 1.0  # log of a lock's kc over the lead's: from so far off the estimators start anew
    near_air: float = 0.2  # measured over predicted power, under which the force may be gone
    same_load: tuple[float, float] = (0.7, 1.5)  # that ratio, if the angle is lost and the load is not


LIMITS = Limits()


class Stages(Stateful):
    """`STATE` is the transient part. The zero, the tools and the counters are durable."""

    STATE = (
        "machine", "finder", "tracker", "exits", "quality", "bank", "rollback", "rejections", "saturation",
        "first_index", "coasted", "excused", "interruptions", "unmonitored_s", "paused_because", "review",
        "path", "first_pass", "departure", "feed_is_reported",
    )  # fmt: skip

    def __init__(self, setup: Setup, tools: ToolTable | None = None, tool: Tool | None = None) -> None:
        self.config, self.zero, self.machine = setup.config, Zero(), Machine()
        self.tools = tools or ToolTable()
        self.finder = AngleFinder(self.zero, self.machine)
        self._configured_saturation = faults.configured_saturation(self.config.signal)
        self.saturation = self._configured_saturation.copy()
        self.first_index = 0  # of the revolution under way
        self.next_cut: CutConfig | None = None  # announced, for when that revolution is over
        self.feed_is_reported = False  # messages change it within a cut, as a control's do
        self.used = self.spikes = self.clipped = 0
        self.events: list[tuple[str, str]] = []  # (kind, message), for the caller to take away
        self.setup = setup
        self.mount(tool or Tool(None, None, ToolWear.new(self.config.monitoring.baseline)))

    def _use(self, setup: Setup) -> None:
        self.setup, self.filled, self._samples = setup, 0, np.empty((setup.revolution, 4))

    @property
    def tool(self) -> Tool:
        """The one in use."""
        tools = self.tools
        return Tool(tools.tool_id, tools.geometry, self.wear.tool, self.setup.lost_teeth, self.last_cut())

    def mount(self, tool: Tool) -> None:
        """Start identifying afresh. `setup.config` is the session's, but with this tool's geometry."""
        config = with_tool(self.config, tool)
        cut = fitted_to(config.tool, self.setup.cut)
        self._use(replace(self.setup, config=config, cut=cut, lost_teeth=tool.lost_teeth))
        self.finder.last_cut, law = tool.last_cut, self.setup.law
        self.tracker, self.exits, self.quality = Tracker(self.setup, self.zero), ExitDetector(), Quality()
        self.bank, self.rollback, self.rejections = Bank(config, law), Rollback(), breakage.Rejections()
        self.wear = self.tools.monitor(self.config, tool)
        self.review, self.path, self.departure = Review(), PathFollower(), Departure(np.zeros(6))
        self.first_pass = FirstPass()
        self.coasted = self.excused = 0  # revolutions
        self.interruptions = 0  # changes of the cut since the last revolution that was learned from
        self.unmonitored_s, self.paused_because = 0.0, ""  # in a cut, since wear was last updated

    def capture(self) -> dict[str, Any]:
        return {**super().capture(), "samples": self._samples[: self.filled]}

    def resume(self, state: dict[str, Any]) -> None:
        super().resume(state)
        for samples in self.finder.held if self.machine.state is not State.CHANGED else ():
            check_shapes("a revolution", self._samples[: len(samples)], samples)
        self.filled = len(state["samples"])
        self._samples[: self.filled] = state["samples"]
        if self.machine.steady and self.filled:  # the rows are large, and follow from the samples
            self.tracker.condition(self._samples[: self.filled], 0)

    @property
    def room(self) -> int:
        return self.setup.revolution - self.filled

    @property
    def pending(self) -> int:
        if self.machine.rule.public != "locking":
            return 0
        return self.finder.pending + self.filled - channels.count_unusable(self._samples[: self.filled])

    @property
    def cut(self) -> CutConfig:
        """As last announced."""
        return self.next_cut or self.setup.cut

    @property
    def engagement(self) -> Engagement:
        if self.machine.state is State.FOLLOWING:
            return self.path.engagement(self.setup, self.filled)
        tracked = self.machine.steady and self.machine.state is not State.CHANGED
        return self.tracker.engagement if tracked else self.setup.geometry.engagement

    def monitors(self) -> list[WearMonitor]:
        return [self.wear, *(self.tools.monitor(self.config, tool) for tool in self.tools.others)]

    def use_lives(self, lives: Lives) -> None:
        self.tools.lives = lives
        self.wear = self.tools.monitor(self.config, self.tool)

    def last_cut(self) -> LastCut | None:
        """The steady cut that is being tracked, or else the one before. A provisional lock teaches no law."""
        tracker, exits, provisional = self.tracker, self.exits, self.rollback.provisional
        if not self.machine.steady:
            return self.finder.last_cut
        kc, model_error = (exits.kc, exits.model_error) if exits.kc else (tracker.kc, tracker.model_error)
        law = None if tracker.mean_only else self.departure.reference.tolist()
        if provisional:
            law = provisional.last_cut and provisional.last_cut.law
        runout, loads, speed_ratio = (
            tracker.runout.tolist(),
            tracker.loads.tolist(),
            tracker.rpm / tracker.programmed_rpm,
        )
        return LastCut(kc, model_error, runout, loads, self.finder.notice, law, speed_ratio)

    def _close(self, samples: int) -> None:
        self.first_index, self.filled = self.first_index + samples, 0
        seconds, pause = samples / self.config.signal.sample_rate_hz, self.machine.rule.wear
        self.zero.advance(seconds)
        if pause != UPDATED and not self.machine.in_air:
            self.unmonitored_s, self.paused_because = self.unmonitored_s + seconds, pause.because

    def _estimate(self, conditioned: Conditioned, used: int) -> None:
        if used:
            tracker = self.tracker
            self.bank.update(
                Samples(*tracker.for_estimators(conditioned), tracker.variance, self.setup.used_per_turn)
            )
            self.used += used

    def _roll_back(self) -> None:
        if self.rollback.last:
            self.bank.memory = self.rollback.last.memory

    def _findings(self) -> Findings:
        return findings_of(self.tracker, self.quality, self.zero.measured, self.finder.notice)

    def _remember(self, findings: Findings, steady: bool) -> None:
        if (bank := self.bank).pairs:
            bank.restart_failed(self.tracker.law)
            self.rollback.add(
                Snapshot(self.first_index, bank.memory, findings, bank.lead_law().item(0)), steady
            )

    def _adapt(self) -> None:
        self.tracker.change(self.setup, self.saturation)
        self.quality.forget(self.setup.samples_per_turn)
        self.exits, self.rejections, self.rollback.provisional = ExitDetector(), breakage.Rejections(), None
        self.machine.fire(Trigger.ADAPTED)

    def _lose_teeth(self, setup: Setup) -> None:
        new = setup.lost_teeth & ~self.setup.lost_teeth
        self._use(setup)
        if new and self.config.monitoring.enabled:
            self.events.append(breakage.event(new.bit_length() - 1))

    def _how_it_fits(self) -> Trigger:
        if self.exits.falling:
            return Trigger.FITS_BUT_FALLS
        if self.setup.lost_teeth:
            return Trigger.FITS_WITHOUT_TOOTH
        if self.tracker.mean_only and not self.zero.measured:
            return Trigger.FITS_WITHOUT_ZERO
        if self.excused > LIMITS.excused_revolutions - LIMITS.settling_revolutions:
            return Trigger.FITS_SOON_AFTER_CHANGE
        return Trigger.FITS_SOON_AFTER_AIR if self.rollback.provisional else Trigger.FITS
