"""One session's course, revolution by revolution: finding the angle, tracking it, and letting it go.

Samples reach the estimators as they come. All decisions fall at the ends of revolutions, which lie at fixed
sample indices, so nothing depends on how the samples were split into blocks.
"""

import math
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chipwatch.config import CutConfig
from chipwatch.estimators.bank import Bank
from chipwatch.estimators.base import Samples
from chipwatch.mechanics.geometry import TURN
from chipwatch.monitoring import breakage
from chipwatch.monitoring.findings import Findings, findings_of
from chipwatch.monitoring.wear import ToolWear, WearMonitor
from chipwatch.numerics.compiled import Floats
from chipwatch.numerics.state import Stateful, check_shapes
from chipwatch.protocol.commands import ToolChange
from chipwatch.protocol.life import Lives
from chipwatch.sensor import channels, faults
from chipwatch.sensor.statistics import summarise
from chipwatch.sensor.zero import Zero
from chipwatch.session import rollback
from chipwatch.session.rollback import Provisional, Rollback, Snapshot
from chipwatch.session.tools import Tool, ToolTable, fitted_to, with_tool
from chipwatch.tracking.exits import ExitDetector
from chipwatch.tracking.finder import AngleFinder, LastCut
from chipwatch.tracking.fit import Fit, Window
from chipwatch.tracking.parameters import LAW, RUNOUT, SIZE
from chipwatch.tracking.quality import Quality
from chipwatch.tracking.review import Review
from chipwatch.tracking.revolution import RevolutionFit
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
    same_load: tuple[float, float] = (
        0.7,
        1.5,
    )  # that ratio, where the angle is lost and not the load changed


LIMITS = Limits()


class Identification(Stateful):
    """`STATE` is the transient part. The zero, the tools and the counters are durable."""

    STATE = (
        "machine", "finder", "tracker", "exits", "quality", "bank", "rollback", "rejections", "saturation",
        "first_index", "coasted", "excused", "interruptions", "unmonitored_s", "paused_because", "review",
    )  # fmt: skip

    def __init__(self, setup: Setup, tools: ToolTable | None = None, tool: Tool | None = None) -> None:
        self.config, self.zero, self.machine = setup.config, Zero(), Machine()
        self.tools = tools or ToolTable()
        self.finder = AngleFinder(self.zero, self.machine)
        self._configured_saturation = faults.configured_saturation(self.config.signal)
        self.saturation = self._configured_saturation.copy()
        self.first_index = 0  # of the revolution under way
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
        self.review = Review()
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
        if self.machine.locked and self.filled:  # the rows are large, and follow from the samples
            self.tracker.condition(self._samples[: self.filled], 0)

    @property
    def room(self) -> int:
        return self.setup.revolution - self.filled

    @property
    def pending(self) -> int:
        if self.machine.rule.public != "locking":
            return 0
        return self.finder.pending + self.filled - channels.count_unusable(self._samples[: self.filled])

    def take(self, samples: Floats) -> None:
        """Take in mapped samples, `room` at most."""
        if self.machine.state is State.CHANGED:
            self._adapt()
        start, self.filled = self.filled, self.filled + len(samples)
        self._samples[start : self.filled] = samples
        if self.machine.locked:
            conditioned, counts = self.tracker.condition(samples, start)
            self.spikes += counts.spikes
            self.clipped += counts.clipped
            if self.machine.rule.feeds_estimators:
                self._estimate(conditioned, counts.used)
                if self.tracker.collapsed:
                    self.machine.fire(Trigger.FORCE_COLLAPSED)
                    self._roll_back()
        if not self.room:
            self._end_revolution()

    def skip(self, count: int) -> None:
        """Pass over missing samples, carrying the angle across."""
        if count >= self.setup.revolution:
            self.excused = LIMITS.excused_revolutions
        if self.machine.state is State.CHANGED:
            self._adapt()
        while count:
            if self.filled or count < self.setup.revolution:
                step = min(count, self.room)
                self.take(np.full((step, 4), np.nan))
            else:
                step = count - count % self.setup.revolution
                self._close(step)
                self.finder.drop_held()
                if self.machine.locked:
                    self.tracker.move_on(step, self.saturation)
                    self._coast()
            count -= step

    def finish(self) -> None:
        """No more samples will come: try to lock on those pending."""
        if self.pending:
            if self.filled:
                samples = self._samples[: self.filled]
                self.finder.keep(self.setup, samples, summarise(samples))
            self._close(self.filled)
            self._lock(self.finder.attempt(self.setup, self.saturation, last_chance=True))

    def change_cut(self, cut: CutConfig, feed_direction_deg: float) -> None:
        """The tracker adapts with the next sample, so that changes at one index may be repeated freely."""
        setup, filled = replace(self.setup, cut=cut, feed_direction_deg=feed_direction_deg), self.filled
        if setup == self.setup:
            return
        self._close(filled)
        self._use(setup)
        self.excused = LIMITS.excused_revolutions
        self.interruptions += bool(filled or self.finder.held)
        if self.machine.locked and not self.tracker.mean_only:
            self.machine.fire(Trigger.CUT_ANNOUNCED)
            if filled:
                self.tracker.move_on(filled, self.saturation)
                self._coast()
        elif self.machine.locked:
            self._release(Trigger.LET_GO)
        elif not self.machine.in_air:
            self.finder.restart()

    def hold(self, held: bool) -> None:
        """While the machine stands still, a force is no cut and raises no event. Air still shows the zero."""
        if held and not self.machine.in_air:
            self._close(self.filled)
            if self.machine.locked:
                self._release(Trigger.LOAD_CHANGED, leaving=True)
            self.finder.restart()
        self.machine.fire(Trigger.HOLD if held else Trigger.RESUME)

    def change_tool(self, change: ToolChange) -> None:
        if (changed := self.tools.change(self.config, self.tool, change)) is None:
            return
        incoming, message = changed
        self._close(self.filled)
        self.mount(incoming)
        if not self.machine.in_air:
            self.finder.restart()
        self.machine.fire(Trigger.NEW_TOOL)
        self.events.append(("tool_changed", message))

    def monitors(self) -> list[WearMonitor]:
        return [self.wear, *(self.tools.monitor(self.config, tool) for tool in self.tools.others)]

    def use_lives(self, lives: Lives) -> None:
        self.tools.lives = lives
        self.wear = self.tools.monitor(self.config, self.tool)

    def last_cut(self) -> LastCut | None:
        """The steady cut that is being tracked, or else the one before."""
        tracker, exits = self.tracker, self.exits
        if not self.machine.locked:
            return self.finder.last_cut
        kc, model_error = (exits.kc, exits.model_error) if exits.kc else (tracker.kc, tracker.model_error)
        return LastCut(kc, model_error, tracker.runout.tolist(), tracker.loads.tolist(), self.finder.notice)

    def _adapt(self) -> None:
        self.tracker.change(self.setup, self.saturation)
        self.quality.forget(self.setup.samples_per_turn)
        self.exits, self.rejections, self.rollback.provisional = ExitDetector(), breakage.Rejections(), None
        self.machine.fire(Trigger.ADAPTED)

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
        if self.bank.pairs:
            self.bank.restart_failed(self.tracker.law)
            self.rollback.add(Snapshot(self.first_index, self.bank.memory, findings), steady)

    def _end_revolution(self) -> None:
        samples, tracker = self._samples, self.tracker
        if not self.machine.locked:
            self._close(len(samples))
            self._search()
            return
        fit = tracker.fit_revolution()
        tooth = breakage.collapsed_tooth(fit.teeth, self.config.monitoring.breakage_fraction) if fit else None
        may_step = tooth is None and not self.excused and not self.rollback.provisional
        stepped = fit is not None and may_step and tracker.follow_zero(fit)
        accepted = fit is not None and fit.matches and tooth is None and not stepped
        if fit and accepted:
            tracker.learn(fit)
            if self.machine.rule.feeds_estimators:
                self.quality.add(
                    self.first_index, tracker.current, self.bank.lead_law(), tracker.expected.zero
                )
        faults.update_saturation(samples, self._configured_saturation, self.saturation)
        self._close(len(samples))
        tracker.end_revolution(samples, self.saturation)
        self.excused = max(self.excused - 1, 0)
        if fit is None:
            self._coast()
        elif stepped:
            self.machine.fire(Trigger.REJECTED)
            self.rollback.back_to_steady()
            self._roll_back()
            self.rejections.teeth, self.wear.tool.recent = [], []
        elif accepted:
            self._after_accepted(fit)
        else:
            self._after_rejected(fit, tooth)

    def _coast(self) -> None:
        """After a revolution with nothing to correct the angle by: go on, unless it is too uncertain."""
        tracker, tooth_pass = self.tracker, min(self.setup.geometry.arc, TURN / self.setup.config.tool.teeth)
        self.machine.fire(Trigger.TOO_FEW_SAMPLES)
        self.coasted += 1
        adrift = tracker.filter.phase_sigma > LIMITS.adrift * tooth_pass
        if self.coasted > LIMITS.most_coasted or (adrift and not (tracker.encoder or tracker.mean_only)):
            self._release(Trigger.LET_GO)

    def _after_accepted(self, fit: RevolutionFit) -> None:
        tracker = self.tracker
        self.rejections.teeth, self.coasted, self.interruptions = [], 0, 0
        if self.rollback.is_still_entering(fit):
            return self._release(Trigger.LOAD_CHANGED)
        if self.exits.is_leaving(fit.kc, fit.kc_sigma, fit.model_error):
            return self._release(Trigger.LOAD_CHANGED, leaving=True)
        if tracker.unexplained > LIMITS.no_fit and not tracker.mean_only:
            return self._release(Trigger.FIT_LOST)
        findings = self._findings()
        self.machine.fire(self._how_it_fits() if findings.explains_force else Trigger.FITS_POORLY)
        self._remember(findings, steady=self.machine.state is not State.LEAVING)
        self.wear.tool.cutting_s += self.setup.revolution_s
        if self.machine.rule.wear == UPDATED and self.config.monitoring.enabled:
            self.events += self.wear.add(tracker, fit)
            if self.wear.counted:
                self.unmonitored_s = 0.0
        usable, axial, angled = channels.presence(self._samples)
        z_changed = axial == (usable if tracker.channels == 2 else 0)
        if z_changed or (angled == (0 if tracker.encoder else usable) and not tracker.mean_only):
            self._release(Trigger.LET_GO)
        elif tracker.mean_only:
            self._look_for_angle()
        elif better := self.review.add(tracker, self.zero, self._samples, self.first_index, self.saturation):
            self._use(better.window.setup)
            tracker.refit(better, self.saturation)
            self.exits, self.quality.sums = (
                ExitDetector(tracker.kc, tracker.model_error),
                0 * self.quality.sums,
            )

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

    def _after_rejected(self, fit: RevolutionFit, tooth: int | None) -> None:
        self.machine.fire(Trigger.REJECTED)
        self._roll_back()
        self.rejections.teeth.append(tooth)
        lowest, highest = LIMITS.same_load
        if fit.power < LIMITS.near_air and self.finder.is_air(self.setup, summarise(self._samples)):
            self._release(Trigger.LOAD_CHANGED, leaving=True)
            self._search()
        elif (broken := self.rejections.broken_tooth) is not None:
            self._lose_teeth(self.setup.without(broken))
            self._adapt()
        elif self.rejections.hopeless:
            cause = Trigger.FIT_LOST if lowest < fit.power < highest else Trigger.LOAD_CHANGED
            self._release(cause, leaving=fit.power <= lowest)

    def _lose_teeth(self, setup: Setup) -> None:
        new = setup.lost_teeth & ~self.setup.lost_teeth
        self._use(setup)
        if new and self.config.monitoring.enabled:
            self.events.append(breakage.event(new.bit_length() - 1))

    def _release(self, cause: Trigger, leaving: bool = False) -> None:
        """Let the lock go. If the force is the cause, undo what was learned since it was last steady."""
        finder, undo, provisional = self.finder, self.rollback, self.rollback.provisional
        finder.last_cut, undo.provisional = self.last_cut(), None
        finder.restart()
        self.rejections.teeth, self.coasted = [], 0
        self.wear.tool.end_pass()
        if cause is not Trigger.LET_GO:
            undo.back_to_steady()
            self._roll_back()
            if (
                provisional and not leaving
            ):  # the tool was half way in: go back to before the lock, and wait on
                undo.last, undo.steady, cause = provisional.snapshot, [], Trigger.LOAD_CHANGED
                self.wear.tool, finder.last_cut, finder.age = (
                    provisional.wear,
                    provisional.last_cut,
                    provisional.age,
                )
                self.bank.pairs = 0
        self._roll_back()
        if cause is Trigger.FIT_LOST and not self.excused:
            self._report_loss()
        else:
            self.machine.fire(Trigger.LET_GO if cause is Trigger.FIT_LOST else cause)

    def _report_loss(self) -> None:
        self.machine.fire(Trigger.FIT_LOST)
        self.events.append(
            ("lock_lost", "The force no longer fits the tool's angle. The estimates are held.")
        )

    def _search(self) -> None:
        finder = self.finder
        self._lock(finder.examine(self.setup, self.saturation, self._samples))
        overdue = finder.age > finder.longest_entry(self.setup) + LIMITS.overdue_revolutions
        if overdue and finder.last_cut and self.machine.state in (State.SEARCHING, State.ENTERING):
            self._report_loss()

    def _look_for_angle(self) -> None:
        """While going by the mean force, look now and then for a ripple too faint for a short window."""
        self.finder.keep(self.setup, self._samples, summarise(self._samples))
        if self.finder.age >= self.finder.next_attempt and (
            fit := self.finder.attempt(self.setup, self.saturation)
        ):
            self._track(fit)

    def _track(self, fit: Fit) -> tuple[Conditioned, Floats]:
        if fit.window.setup.axes != self.setup.axes:
            self._remount(fit.window)
        self._lose_teeth(fit.window.setup)
        if not fit.window.mean_only:
            self.finder.drop_held()
        self.quality.forget(self.setup.samples_per_turn)
        tracker, self.review = self.tracker, Review()
        begun = tracker.begin(fit, self.saturation)
        self.exits = ExitDetector(tracker.kc, tracker.model_error)
        self.machine.fire(self._how_it_fits())
        return begun

    def _remount(self, window: Window) -> None:
        remapping = channels.Remapping(self.setup.axes, window.setup.axes)
        self.zero.remap(remapping)
        self.saturation[:] = np.sort(remapping(self.saturation), axis=0)

    def _lose_vanished_tooth(self, before: LastCut) -> None:
        """A tooth that broke in air has been put down to run-out by the lock."""
        tracker = self.tracker
        if (tooth := breakage.vanished_tooth(before, tracker.loads, tracker.runout)) is not None:
            self._lose_teeth(self.setup.without(tooth))
            for a in range(SIZE)[RUNOUT]:
                tracker.filter.reset(a, 0.0, math.hypot(*before.runout_mm) + 1e-4)
            self._adapt()

    def _lock(self, fit: Fit | None) -> None:
        """Track a lock, if there is one, and give the estimators the samples that it was found on."""
        if fit is None:
            return
        finder, undo = self.finder, self.rollback
        until = min(finder.longest_entry(self.setup), 3 * finder.age + rollback.LIMITS.watched_revolutions)
        if self.machine.rule.needs_steady_force and until > finder.age:
            undo.provisional = Provisional(
                until, finder.age, fit.kc, finder.last_cut, deepcopy(self.wear.tool), undo.last
            )
        window, zero = self._track(fit)
        samples, revolution = fit.window.samples, self.setup.revolution
        clipped = faults.clipped(samples, self.saturation)
        self.spikes += int((~window.ok & ~clipped).sum()) - channels.count_unusable(samples)
        self.clipped += int(clipped.sum())
        self.wear.tool.cutting_s += (len(samples) - revolution / 2) / self.config.signal.sample_rate_hz
        if window.use.any():
            if (
                self.bank.pairs
                and abs(math.log(abs(self.bank.lead_law()[0] / fit.kc) + 1e-9)) > LIMITS.other_kc
            ):
                self.bank.pairs = 0
            self.bank.start(fit.parameters[LAW], fit.window.channels)
            for start in range(0, len(samples), revolution):
                part = window.part(start, start + revolution)
                self._estimate(part, int(part.use.sum()))
                self.quality.add(self.first_index - len(samples) + start, part, self.bank.lead_law(), zero)
        undo.steady = []
        before = finder.last_cut
        if before and not self.tracker.mean_only and not self.setup.lost_teeth:
            self._lose_vanished_tooth(before)
        self._remember(self._findings(), steady=True)
