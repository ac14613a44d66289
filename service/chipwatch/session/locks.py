"""Gaining a lock, keeping it through a moving path, and letting it go."""

import math
from copy import deepcopy
from itertools import takewhile

import numpy as np

from chipwatch.estimators.base import Samples
from chipwatch.monitoring import breakage
from chipwatch.monitoring.findings import findings_from
from chipwatch.numerics.compiled import Floats
from chipwatch.sensor import channels, faults
from chipwatch.sensor.statistics import summarise
from chipwatch.session import rollback
from chipwatch.session.rollback import Provisional
from chipwatch.session.stages import LIMITS, Stages
from chipwatch.tracking.departure import Departure
from chipwatch.tracking.exits import ExitDetector
from chipwatch.tracking.finder import LastCut
from chipwatch.tracking.first_pass import first_law
from chipwatch.tracking.fit import Fit, Window
from chipwatch.tracking.parameters import LAW, RUNOUT, SIZE
from chipwatch.tracking.path import PathFollower
from chipwatch.tracking.review import Review
from chipwatch.tracking.screen import Conditioned
from chipwatch.tracking.states import State, Trigger


class Locks(Stages):
    def _search(self) -> None:
        finder = self.finder
        self._lock(finder.examine(self.setup, self.saturation, self._samples))
        in_work = self.machine.rule.public == "locking" and finder.sizes
        if in_work and self.setup.follows_path and finder.last_cut and finder.last_cut.law:
            self.path = PathFollower.after_air(self.setup, finder.last_cut)
            self._follow()
        overdue = finder.age > finder.longest_entry(self.setup) + LIMITS.overdue_revolutions
        if overdue and finder.last_cut and self.machine.state in (State.SEARCHING, State.ENTERING):
            self._report_loss()

    def _watch_first_pass(self, samples: Floats) -> None:
        """If it ends without a steady cut, a law from it lets the next passes be followed."""
        knows_law = (last := self.last_cut()) and last.law
        if knows_law or not (self.setup.follows_path and (self.zero.measured or self.machine.in_air)):
            return self.first_pass.end()
        ended = self.first_pass.add(self.setup, samples, self.machine.in_air)
        windows = [Window.of(self.setup, [each], self.zero, self.saturation) for each in ended]
        windows = list(takewhile(lambda window: window.count > len(window.ok) // 2, windows))
        if not (found := windows and first_law(windows)):
            return
        self.finder.last_cut, self.finder.mounted, self.finder.notice = found.cut, True, None
        self.bank.pairs, self.rollback.steady = 0, []
        self.bank.start(found.fits[0].parameters[LAW], windows[0].channels)
        for fit in found.fits:
            use = fit.window.ok & (fit.chips > self.config.chip_threshold_mm)
            variance = 1 / fit.weights.samples
            self.bank.update(Samples(fit.rows, fit.cutting_forces, use, variance, self.setup.used_per_turn))
        self._remember(findings_from(found), steady=True)

    def _lock(self, fit: Fit | None) -> None:
        """Track a lock, if there is one, and give the estimators the samples that it was found on."""
        if fit is None:
            return
        finder, undo, followed = self.finder, self.rollback, self.machine.locked
        until = (
            0.0
            if followed
            else min(finder.longest_entry(self.setup), 3 * finder.age + rollback.LIMITS.watched_revolutions)
        )
        if self.setup.follows_path:  # an arc that is still moving fits for a moment, with another law
            until = max(until, finder.age + rollback.LIMITS.path_revolutions[finder.last_cut is not None])
        if (self.machine.rule.needs_steady_force or followed) and until > finder.age:
            undo.provisional = Provisional(
                until,
                finder.age,
                fit.kc,
                finder.last_cut,
                deepcopy(self.wear.tool),
                undo.last,
                self.zero.state.copy(),
            )
        window, zero = self._track(fit)
        samples, revolution = fit.window.samples, self.setup.revolution
        clipped = faults.clipped(samples, self.saturation)
        self.spikes += int((~window.ok & ~clipped).sum()) - channels.count_unusable(samples)
        self.clipped += int(clipped.sum())
        if not followed:
            self.wear.tool.cutting_s += (len(samples) - revolution / 2) / self.config.signal.sample_rate_hz
        if window.use.any():
            if (
                self.bank.pairs
                and abs(math.log(abs(self.bank.lead_law()[0] / fit.kc) + 1e-9)) > LIMITS.other_kc
            ):
                self.bank.pairs = 0
            self.bank.start(fit.parameters[LAW], fit.window.channels)
            counted = self.used
            for start in range(0, len(samples), revolution):
                part = window.part(start, start + revolution)
                self._estimate(part, int(part.use.sum()))
                self.quality.add(self.first_index - len(samples) + start, part, self.bank.lead_law(), zero)
            self.used = counted if followed else self.used  # those have been reported as skipped
        undo.steady = []
        before = finder.last_cut
        if before and not self.tracker.mean_only and not self.setup.lost_teeth:
            self._lose_vanished_tooth(before)
        self._remember(self._findings(), steady=True)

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
        last = self.finder.last_cut
        by_law = self.machine.state is State.FOLLOWING and not self.path.rest.is_usual and last is not None
        self.departure = Departure(
            tracker.law, fit.window.revolutions, np.array(last.law) if last and by_law else None
        )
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

    def _look_for_angle(self) -> None:
        """While going by the mean force, look now and then for a ripple too faint for a short window."""
        self.finder.keep(self.setup, self._samples, summarise(self._samples))
        if self.finder.age >= self.finder.next_attempt and (
            fit := self.finder.attempt(self.setup, self.saturation)
        ):
            self._track(fit)

    def _depart(self) -> None:
        """Hand the next revolution to the path follower, and undo what the movement has taught so far."""
        undo, provisional, last = self.rollback, self.rollback.provisional, self.last_cut()
        if not (last and last.law):
            return self._release(Trigger.LOAD_CHANGED)
        self.finder.last_cut, self.path = last, PathFollower.after(self.setup, self.tracker.filter.belief)
        undo.back_to_steady()
        if provisional and provisional.snapshot:
            self.finder.last_cut, undo.last, undo.steady = provisional.last_cut, provisional.snapshot, []
            self.zero.state = provisional.zero
        self._roll_back()
        self.rollback.provisional, self.rejections.teeth, self.wear.tool.recent = None, [], []
        self.machine.fire(Trigger.PATH_MOVES)

    def _follow(self) -> None:
        """After a revolution in which the path moves, or in which it may have come into the work."""
        path, last, setup = self.path, self.finder.last_cut, self.setup
        assert last is not None
        fraction, self.excused = self.config.monitoring.breakage_fraction, max(self.excused - 1, 0)
        window = Window.of(setup, [self._samples], self.zero, self.saturation)
        if self.machine.locked and (
            window.count < len(window.ok) // 4 or self.finder.is_air(setup, summarise(self._samples))
        ):
            self._release(Trigger.LOAD_CHANGED, leaving=True)
            return self._search()
        followed, tooth = path.follow(window, last, lambda loads: breakage.collapsed_tooth(loads, fraction))
        self.rejections.teeth = [] if followed else [*self.rejections.teeth, tooth]
        if followed:
            self.machine.fire(Trigger.PATH_MOVES)
            self.finder.restart()
            self.wear.tool.cutting_s += setup.revolution_s
            self._lock(path.lock(setup, self.zero, self.saturation, last, self.feed_is_reported))
        elif not self.machine.locked:
            self.rejections.teeth = []
        elif (broken := self.rejections.broken_tooth) is not None:
            self._lose_teeth(setup.without(broken))
            self.rejections.teeth = []
        elif self.rejections.hopeless:
            slipped = (
                path.followed == 1
                and not path.rest.from_air
                and LIMITS.same_load[0] < path.power < LIMITS.same_load[1]
            )
            self._release(Trigger.FIT_LOST if slipped else Trigger.LOAD_CHANGED, leaving=True)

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
                self.bank.pairs, self.zero.state = 0, provisional.zero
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
