"""One session's course, lap by lap: hunting for a lock, following it, and letting it go.

Samples reach the estimators as they come. All decisions fall at the ends of laps, which lie at fixed sample
indices, so nothing depends on how the samples were split into blocks.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from chipwatch.checkpoint import Stateful
from chipwatch.config import BaselineConfig, CutConfig, SessionConfig
from chipwatch.estimators.bank import Bank
from chipwatch.estimators.base import Samples
from chipwatch.history import History, Probation, findings_of
from chipwatch.mechanics.geometry import TURN
from chipwatch.monitoring.breakage import CONFIRMING_LAPS, vanished_tooth
from chipwatch.monitoring.wear import WearMonitor
from chipwatch.numerics.compiled import Floats
from chipwatch.signal import channels, screen
from chipwatch.signal.conditioning import Conditioned
from chipwatch.signal.engagement import Engagement
from chipwatch.signal.fit import Fit
from chipwatch.signal.follower import Follower, Verdict
from chipwatch.signal.hunter import Hunter
from chipwatch.signal.lap import presence
from chipwatch.signal.quality import Quality
from chipwatch.signal.regression import LAW, TREND
from chipwatch.signal.setting import Setting
from chipwatch.signal.zero import Zero

_GRACE_LAPS = 12  # after an announced change or a gap, a relock is no news
_MOST_BLIND_LAPS = 100


class Identification(Stateful):
    STATE = (
        "zero", "hunter", "follower", "engagement", "quality", "bank", "history", "wear", "rails", "locked",
        "lap_index", "used", "spikes", "clipped", "suspects", "blind", "grace", "reason", "refit_from_rpm",
        "interruptions",
    )  # fmt: skip

    def __init__(self, config: SessionConfig) -> None:
        self.config, self.zero = config, Zero()
        self.hunter = Hunter(self.zero)
        self._first_rails = channels.first_rails(config.signal)
        self.rails = self._first_rails.copy()
        self.lap_index = self.used = self.spikes = self.clipped = 0
        self.events: list[tuple[str, str]] = []  # (kind, message), for the caller to take away
        self._use(Setting.first(config))
        self._mount_tool(config.monitoring.baseline)

    def _use(self, setting: Setting) -> None:
        self.setting, self.filled, self._lap = setting, 0, np.empty((setting.lap, 4))

    def _mount_tool(self, baseline: BaselineConfig | None) -> None:
        config, law = self.config, self.setting.law
        self.follower = Follower(self.setting, self.zero)
        self.engagement, self.quality = Engagement(), Quality()
        self.bank, self.history = Bank(config, law), History()
        self.wear = WearMonitor(config.monitoring, law, baseline)
        self.locked, self.blind, self.grace = False, 0, 0
        self.interruptions = 0  # changes of the cut since the last lap that was learned from
        self.refit_from_rpm: float | None = None  # set while the follower awaits new conditions
        self.suspects: list[int | None] = []  # for each unsound lap in a row, its collapsed tooth
        self.reason: str | None = None  # why the last lock was let go: "load", "lost" or none to speak of

    def capture(self) -> dict[str, Any]:
        setting = [self.setting.cut.model_dump(), self.setting.feed_direction_deg, self.setting.lost_teeth]
        return {**super().capture(), "setting": setting, "lap": self._lap[: self.filled]}

    def resume(self, state: dict[str, Any]) -> None:
        cut, direction, lost = state["setting"]
        self._use(Setting(self.config, CutConfig.model_validate(cut), direction, lost))
        self.follower.use_setting(self.setting)
        super().resume(state)
        self.filled = len(state["lap"])
        self._lap[: self.filled] = state["lap"]
        if self.locked and self.filled:  # the lap's rows are large, and follow from its samples
            self.follower.condition(self._lap[: self.filled], 0)

    @property
    def room(self) -> int:
        return self.setting.lap - self.filled

    @property
    def pending(self) -> int:
        if self.locked or self.hunter.in_air:
            return 0
        return self.hunter.pending + self.filled - channels.count_unusable(self._lap[: self.filled])

    @property
    def following(self) -> bool:
        """Samples are reaching the estimators."""
        return self.locked and not self.suspects and not self.follower.halted

    def take(self, samples: Floats) -> None:
        """Take in mapped samples, `room` at most."""
        if self.refit_from_rpm:
            self._refit_follower()
        start, self.filled = self.filled, self.filled + len(samples)
        self._lap[start : self.filled] = samples
        if self.locked:
            was_following = self.following
            used, spikes, clipped = self.follower.condition(samples, start)
            self.spikes, self.clipped = self.spikes + spikes, self.clipped + clipped
            if was_following and used:
                self._estimate(self.follower.current, slice(start, self.filled), used)
            if was_following and self.follower.halted:
                self._roll_back()
        if not self.room:
            self._end_lap()

    def skip(self, count: int) -> None:
        """Pass over missing samples, carrying the angle across."""
        self.grace = max(self.grace, min(count // self.setting.lap * _GRACE_LAPS, _GRACE_LAPS))
        if self.refit_from_rpm:
            self._refit_follower()
        while count:
            if self.filled or count < self.setting.lap:
                step = min(count, self.room)
                self.take(np.full((step, 4), np.nan))
            else:
                step = count - count % self.setting.lap
                self._close(step)
                self.hunter.laps, self.hunter.sizes = [], []
                if self.locked:
                    self.follower.move_on(step, self.rails)
                    self._coast()
            count -= step

    def finish(self) -> None:
        """No more samples will come: try to lock on those pending."""
        if self.pending:
            if self.filled:
                lap = self._lap[: self.filled]
                self.hunter.keep(self.setting, lap, channels.glance(lap))
            self._close(self.filled)
            self._lock(self.hunter.attempt(self.setting, self.rails))

    def change_cut(self, cut: CutConfig, feed_direction_deg: float) -> None:
        """The follower adapts with the next sample, so that changes at one index may be repeated freely."""
        setting = replace(self.setting, cut=cut, feed_direction_deg=feed_direction_deg)
        if setting == self.setting:
            return
        filled, rpm = self.filled, self.setting.cut.spindle_rpm
        self._close(filled)
        self._use(setting)
        self.grace = _GRACE_LAPS
        self.interruptions += bool(filled or self.hunter.laps)
        if self.locked and not self.follower.flat:
            if filled:
                self.follower.move_on(filled, self.rails)
            self.refit_from_rpm = self.refit_from_rpm or rpm
            if filled:
                self._coast()
        elif self.locked:
            self._release(None)
        elif not self.hunter.in_air:
            self.hunter.restart(self.hunter.wary)

    def change_tool(self, baseline: BaselineConfig | None) -> None:
        self._close(self.filled)
        self._use(replace(self.setting, lost_teeth=0))
        self._mount_tool(baseline)
        self.hunter.known = None
        if not self.hunter.in_air:
            self.hunter.restart(wary=True)
        self.events.append(
            ("tool_changed", "The tool was changed: identification and the wear baseline start anew.")
        )

    def _refit_follower(self) -> None:
        speed_ratio = self.setting.cut.spindle_rpm / (self.refit_from_rpm or self.setting.cut.spindle_rpm)
        self.follower.change(self.setting, speed_ratio, self.rails)
        self.refit_from_rpm = None
        self.quality.forget(self.setting.revolution)
        self.engagement.begin(None, 0.0)
        self.history.probation = None
        self.suspects = []

    def _close(self, samples: int) -> None:
        self.lap_index, self.filled = self.lap_index + samples, 0
        self.zero.advance(samples / self.config.signal.sample_rate_hz)

    def _estimate(self, source: Conditioned, part: slice, used: int) -> None:
        follower = self.follower
        self.bank.update(
            Samples(*follower.for_estimators(source, part), follower.variance, follower.per_revolution)
        )
        self.used += used

    def _roll_back(self) -> None:
        if self.history.last:
            self.bank.states = self.history.last["states"]

    def _end_lap(self) -> None:
        lap = self._lap
        if not self.locked:
            self._close(len(lap))
            self._hunt(lap)
            return
        follower = self.follower
        verdict = follower.judge()
        if verdict and verdict.sound and self.following:
            self.quality.add(
                self.lap_index, follower.current, self.bank.lead_levels(), follower.levels[screen.ZERO]
            )
        channels.update_rails(lap, self._first_rails, self.rails)
        self._close(len(lap))
        follower.end_lap(lap, self.rails)
        self.grace = max(self.grace - 1, 0)
        if verdict is None:
            self._coast()
        elif verdict.sound:
            self._after_sound_lap(lap, verdict)
        else:
            self._after_unsound_lap(lap, verdict)

    def _coast(self) -> None:
        """After a lap with nothing to correct the angle by: go on, unless it has become too uncertain."""
        follower, geometry = self.follower, self.setting.geometry
        self.blind += 1
        adrift = follower.tracker.phase_sigma > 0.15 * min(geometry.arc, TURN / self.config.tool.teeth)
        if self.blind > _MOST_BLIND_LAPS or (adrift and not (follower.encoder or follower.flat)):
            self._release(None)

    def _after_sound_lap(self, lap: Floats, verdict: Verdict) -> None:
        follower, self.suspects, self.blind, self.interruptions = self.follower, [], 0, 0
        if self.history.is_still_entering(verdict):
            self._release("load")
            return
        if self.engagement.is_leaving(verdict.level, verdict.level_sigma, verdict.model_error):
            self._release("load", leaving=True)
            return
        if follower.unexplained > 0.85 and not follower.flat:
            self._release("lost")
            return
        self._remember(steady=not self.engagement.falling)
        self._monitor()
        usable, axial, angled = presence(lap)
        z_changed = axial == (usable if follower.channels == 2 else 0)
        if z_changed or (angled == (0 if follower.encoder else usable) and not follower.flat):
            self._release(None)
        elif follower.flat:
            self._look_for_angle(lap)

    def _retract(self, probation: Probation) -> None:
        """The lock was taken on a tool that was half way in: go back to before it, and wait on."""
        self.history.last, self.history.steady = probation["snapshot"], []
        self.bank.pairs = self.bank.pairs if probation["snapshot"] else 0
        self._roll_back()
        self.wear.resume(probation["wear"])
        self.hunter.known, self.hunter.age, self.hunter.wary = probation["known"], probation["age"], True
        self.reason = "load"

    def _after_unsound_lap(self, lap: Floats, verdict: Verdict) -> None:
        self._roll_back()
        tooth = verdict.tooth if verdict.tooth >= 0 else None
        self.suspects = [*self.suspects, tooth]
        if verdict.power < 0.2 and self.hunter.is_air(self.setting, channels.glance(lap)):
            self._release("load", leaving=True)
            self._hunt(lap)
        elif tooth is not None and self.suspects[-CONFIRMING_LAPS:] == [tooth] * CONFIRMING_LAPS:
            self._lose_teeth(self.setting.without(tooth))
            self._refit_follower()
        elif len(self.suspects) >= 2 + (tooth is not None):
            self._release("lost" if 0.7 < verdict.power < 1.5 else "load", leaving=verdict.power <= 0.7)

    def _lose_teeth(self, setting: Setting) -> None:
        new = setting.lost_teeth & ~self.setting.lost_teeth
        self._use(setting)
        if new:
            self._report_breakage(new.bit_length() - 1)

    def _report_breakage(self, tooth: int) -> None:
        if self.config.monitoring.enabled:
            message = f"Tooth {tooth} has lost its load, the others not: it is probably broken."
            self.events.append(("breakage", message))

    def _monitor(self) -> None:
        self.wear.cutting_s += self.setting.lap_s
        settling = self.grace > _GRACE_LAPS // 2  # a machine takes a moment to reach what was announced
        if (
            not self.config.monitoring.enabled
            or settling
            or self.engagement.falling
            or self.setting.lost_teeth
        ):
            return
        follower, setting = self.follower, self.setting
        chip_mm = setting.geometry.reference_chip_mm
        self.events += self.wear.add(follower.law, follower.doubt, chip_mm, setting.has_gaps)

    def _remember(self, steady: bool) -> None:
        if not self.bank.pairs:
            return
        findings = findings_of(self.follower, self.quality.r2, self.zero.measured, self.hunter.notice)
        self.history.add({"index": self.lap_index, "states": self.bank.states, "findings": findings}, steady)

    def _release(self, reason: str | None, leaving: bool = False) -> None:
        """Let the lock go. For a `reason`, undo what was learned since the force was last steady."""
        follower, engagement = self.follower, self.engagement
        if reason:
            self.history.back_to_steady()
        self._roll_back()
        self.hunter.known = {
            "level": engagement.level or follower.level,
            "model_error": engagement.model_error if engagement.level else follower.model_error,
            "runout": follower.runout.copy(),
            "loads": follower.loads.copy(),
            "notice": self.hunter.notice,
        }
        self.hunter.restart(wary=reason == "load")
        self.locked, self.suspects, self.blind, self.reason = False, [], 0, reason
        self.refit_from_rpm = None
        self.wear.discard_recent()
        probation, self.history.probation = self.history.probation, None
        if probation and reason and not leaving:
            self._retract(probation)
        elif reason == "lost" and self.grace:
            self.reason = None
        elif reason == "lost":
            self._report_loss()

    def _report_loss(self) -> None:
        self.reason = "lost"
        self.events.append(
            ("lock_lost", "The force no longer fits the tool's angle. The estimates are held.")
        )

    def _hunt(self, lap: Floats) -> None:
        self._lock(self.hunter.examine(self.setting, self.rails, lap))
        if self.locked:
            return
        if self.hunter.in_air:
            self.reason = "load" if self.hunter.known else None
        elif (
            self.hunter.known
            and self.reason != "lost"
            and self.hunter.age > self.hunter.patience(self.setting) + 12
        ):
            self._report_loss()

    def _look_for_angle(self, lap: Floats) -> None:
        """While going by the mean force, look now and then for a ripple too faint for a short window."""
        self.hunter.keep(self.setting, lap, channels.glance(lap))
        if self.hunter.age >= self.hunter.next_attempt:
            fit = self.hunter.attempt(self.setting, self.rails, quietly=True)
            if fit:
                self._follow(fit)

    def _follow(self, fit: Fit) -> tuple[Conditioned, Floats, int]:
        self._lose_teeth(fit.window.setting)
        self.locked, self.reason = True, None
        if not fit.window.flat:
            self.hunter.laps, self.hunter.sizes = [], []
        self.quality.forget(self.setting.revolution)
        begun = self.follower.begin(fit, self.rails)
        self.engagement.begin(self.follower.level, self.follower.model_error)
        known, follower = self.hunter.known, self.follower
        if known and not follower.flat and not self.setting.lost_teeth:
            tooth = vanished_tooth(known["loads"], known["runout"], follower.loads, follower.runout)
            if tooth is not None:
                self._report_breakage(tooth)
        return begun

    def _lock(self, fit: Fit | None) -> None:
        """Follow a lock, if there is one, and give the estimators the samples that it was found on."""
        if fit is None:
            return
        self.history.begin_probation(self.hunter, fit, self.wear)
        window, zero, used = self._follow(fit)
        samples, lap = fit.window.samples, self.setting.lap
        clipped = channels.clipped(samples, self.rails)
        self.spikes += int((~window.ok & ~clipped).sum()) - channels.count_unusable(samples)
        self.clipped += int(clipped.sum())
        self.wear.cutting_s += (len(samples) - lap / 2) / self.config.signal.sample_rate_hz
        if used:
            self.bank.start(fit.parameters[LAW:TREND], fit.window.channels)
        for start in range(0, len(samples) if used else 0, lap):
            part = window.part(start, start + lap)
            self._estimate(part, slice(None), int(part.use.sum()))
            self.quality.add(self.lap_index - len(samples) + start, part, self.bank.lead_levels(), zero)
        self.history.steady = []
        self._remember(steady=True)
