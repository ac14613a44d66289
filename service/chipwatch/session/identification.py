"""One session's course, sample by sample and revolution by revolution, and what commands do to it.

Samples reach the estimators as they come. All decisions fall at the ends of revolutions, which lie at fixed
sample indices, so nothing depends on how the samples were split into blocks.
"""

from dataclasses import replace

import numpy as np

from chipwatch.config import CutConfig
from chipwatch.mechanics.geometry import TURN
from chipwatch.monitoring import breakage
from chipwatch.numerics.compiled import Floats
from chipwatch.protocol.commands import ToolChange
from chipwatch.sensor import channels, faults
from chipwatch.sensor.statistics import summarise
from chipwatch.session.locks import Locks
from chipwatch.session.stages import LIMITS
from chipwatch.tracking.departure import Departure
from chipwatch.tracking.exits import ExitDetector
from chipwatch.tracking.revolution import RevolutionFit
from chipwatch.tracking.setup import Setup
from chipwatch.tracking.states import UPDATED, State, Trigger


class Identification(Locks):
    def take(self, samples: Floats) -> None:
        """Take in mapped samples, `room` at most."""
        if self.machine.state is State.CHANGED:
            self._adapt()
        start, self.filled = self.filled, self.filled + len(samples)
        self._samples[start : self.filled] = samples
        if self.machine.steady:
            conditioned, counts = self.tracker.condition(samples, start)
            self.spikes += counts.spikes
            self.clipped += counts.clipped
            if self.machine.rule.feeds_estimators:
                self._estimate(conditioned, counts.used)
                if self.tracker.collapsed:
                    self.machine.fire(Trigger.FORCE_COLLAPSED)
                    self._roll_back()
        if not self.room:
            revolution = self._samples
            self._end_revolution()
            if not self.first_pass.is_over:
                self._watch_first_pass(revolution)
            if self.next_cut:
                self._take_next_cut(self.next_cut)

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
                if self.machine.steady:
                    self.tracker.move_on(step, self.saturation)
                    self._coast()
                elif self.machine.locked:
                    self._release(Trigger.LOAD_CHANGED, leaving=True)
            count -= step

    def finish(self) -> None:
        """No more samples will come: try to lock on those pending."""
        if self.pending:
            if self.filled:
                samples = self._samples[: self.filled]
                self.finder.keep(self.setup, samples, summarise(samples))
            self._close(self.filled)
            self._lock(self.finder.attempt(self.setup, self.saturation, last_chance=True))

    def change_cut(self, setup: Setup) -> None:
        """The tracker adapts with the next sample, so that changes at one index may be repeated freely.

        What a control reports five times a second must not keep revolutions from ending, so it waits.
        """
        if not self.machine.in_air:
            self.feed_is_reported |= setup.cut.feed_per_tooth_mm != self.cut.feed_per_tooth_mm
        self.next_cut, filled = None, self.filled
        if setup == self.setup:
            return
        if self.setup.can_wait_for(setup) and (filled or self.finder.held or self.machine.locked):
            self.next_cut = setup.cut
            return
        self._close(filled)
        self._use(setup)
        self.excused = LIMITS.excused_revolutions
        self.interruptions += bool(filled or self.finder.held)
        if self.machine.steady and not self.tracker.mean_only:
            self.machine.fire(Trigger.CUT_ANNOUNCED)
            if filled:
                self.tracker.move_on(filled, self.saturation)
                self._coast()
        elif self.machine.locked:
            self._release(Trigger.LET_GO)
        elif not self.machine.in_air:
            self.finder.restart()

    def _take_next_cut(self, cut: CutConfig) -> None:
        """At the end of a revolution. The force has shown a new feed already, or is about to."""
        setup, self.next_cut = self.setup.under(cut), None
        is_slight = self.setup.is_nearly(setup)
        if self.machine.steady and not is_slight:
            known = (last := self.last_cut()) and last.law
            self._depart() if known else self._release(Trigger.LET_GO)
        elif not self.machine.locked and setup.revolution != self.setup.revolution:
            self.finder.drop_held()
        self._use(setup)
        if self.machine.steady:
            self.tracker.retune(setup)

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
        self.setup, self.next_cut = replace(self.setup, cut=self.cut, engagement=None), None
        self.mount(incoming)
        if not self.machine.in_air:
            self.finder.restart()
        self.machine.fire(Trigger.NEW_TOOL)
        self.events.append(("tool_changed", message))

    def _end_revolution(self) -> None:
        samples, tracker = self._samples, self.tracker
        if not self.machine.steady:
            self._close(len(samples))
            return self._follow() if self.machine.locked else self._search()
        fit = tracker.fit_revolution()
        tooth = breakage.collapsed_tooth(fit.teeth, self.config.monitoring.breakage_fraction) if fit else None
        moved = stepped = False
        if fit and tooth is None:
            follows, reported = self.setup.follows_path and not tracker.mean_only, self.feed_is_reported
            moved = follows and (not fit.matches or self.departure.has_moved(tracker, fit, reported))
            was_steady = not (self.excused or self.rollback.provisional or self.exits.falling)
            stepped = was_steady and tracker.follow_zero(fit, moved)
        if moved and not stepped:
            self._depart()
            self._close(len(samples))
            return self._follow() if self.machine.locked else None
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
            return self._depart() if self.setup.follows_path else self._release(Trigger.LOAD_CHANGED)
        if self.exits.is_leaving(fit.kc, fit.kc_sigma, fit.model_error):
            return self._release(Trigger.LOAD_CHANGED, leaving=True)
        if tracker.unexplained > LIMITS.no_fit and not tracker.mean_only:
            return self._release(Trigger.FIT_LOST)
        findings = self._findings()
        self.machine.fire(self._how_it_fits() if findings.explains_force else Trigger.FITS_POORLY)
        self._remember(findings, steady=self.machine.state is not State.LEAVING)
        self.wear.tool.cutting_s += self.setup.revolution_s
        if self.machine.rule.wear == UPDATED and self.config.monitoring.enabled:
            self.events += self.wear.add(tracker, fit, on_path=self.path.followed > 0)
            if self.wear.counted:
                self.unmonitored_s = 0.0
        usable, axial, angled = channels.presence(self._samples)
        z_changed = axial == (usable if tracker.channels == 2 else 0)
        if z_changed or (angled == (0 if tracker.encoder else usable) and not tracker.mean_only):
            self._release(Trigger.LET_GO)
        elif tracker.mean_only:
            self._look_for_angle()
        else:
            self._review()

    def _review(self) -> None:
        """While the force may yet follow a message, the depth stays as that has stated it."""
        tracker, misstatement = self.tracker, self.wear.tool.misstatement
        depth = not (misstatement.held or misstatement.factors)
        better = self.review.add(tracker, self.zero, self._samples, self.first_index, self.saturation, depth)
        if better is None:
            return
        before_mm, depth_mm = (
            each.geometry.engagement.axial_depth_mm for each in (self.setup, better.window.setup)
        )
        if depth_mm != before_mm:
            self.wear.tool.adopt_depth(depth_mm, before_mm / depth_mm)
        self._use(better.window.setup)
        tracker.refit(better, self.saturation)
        self.departure = Departure(tracker.law, better.window.revolutions)
        self.exits, self.quality.sums = ExitDetector(tracker.kc, tracker.model_error), 0 * self.quality.sums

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
