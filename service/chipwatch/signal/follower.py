"""What happens with a lock: condition each sample as it comes, and judge and learn from each lap."""

import math
from typing import Any, NamedTuple

import numpy as np

from chipwatch.checkpoint import Stateful
from chipwatch.mechanics.discs import ONE, forces
from chipwatch.numerics.compiled import Flags, Floats
from chipwatch.signal import band_limit, judgement, lap, regression, ripple, screen, tracker
from chipwatch.signal.conditioning import Conditioned, condition
from chipwatch.signal.fit import Fit
from chipwatch.signal.judgement import FADE
from chipwatch.signal.regression import LAW, NOISE_FLOOR, OFFSET, PHASE, RUNOUT, SPEED, TREND
from chipwatch.signal.setting import Setting
from chipwatch.signal.zero import Zero

_FIRST_SLIP_RAD, _MOST_FIRST_SLIP = 0.03, 60.0


class Verdict(NamedTuple):
    """On one lap. Only a sound lap has been learned from."""

    sound: bool
    level: float  # tangential
    level_sigma: float  # relative
    power: float  # measured over predicted, noise removed
    model_error: float  # variance, over the force's mean square
    tooth: int  # whose load has collapsed, or -1


class Follower(Stateful):
    """The kernels change its arrays in place: whoever keeps one must copy it."""

    STATE = (
        "tracker", "ripple", "flat", "encoder", "channels", "levels", "first_memory", "first_filter", "level",
        "model_error", "ripple_power", "doubt", "loads", "slip", "noise", "learned",
    )  # fmt: skip

    def __init__(self, setting: Setting, zero: Zero) -> None:
        self._zero = zero
        self.tracker, self.ripple = tracker.Tracker(), ripple.Ripple()
        self.flat = self.encoder = False
        self.channels = 2
        self.levels = np.ones((screen.LEVELS, 3))
        self.noise, self.variance = np.ones(3), np.ones(3)  # N², as the tracker and as the estimators meet it
        self.slip = 0.0  # recent error of the angle used, as chi-square a lap
        self.first_memory = np.zeros(screen.MEMORY)  # as at the start of the lap, and the filter's too
        self.first_filter = band_limit.at_rest(setting.geometry.columns)
        self.level = 1.0
        self.model_error = self.ripple_power = 0.0  # recent, over the force's mean square
        self.doubt, self.loads = np.zeros((3, 3, 5)), np.zeros(setting.config.tool.teeth)
        self.use_setting(setting)

    def use_setting(self, setting: Setting) -> None:
        self.setting, geometry = setting, setting.geometry
        self.learned = 0  # laps, under this setting
        used = np.mean(geometry.table[1] >= max(setting.config.chip_threshold_mm, 1e-12))
        self.per_revolution = max(float(used) * setting.revolution, 1.0)
        per_tooth = setting.revolution * geometry.cutting_share / setting.config.tool.teeth
        self._block = max(2, 3 * (setting.lag - 1), round(per_tooth / 3))
        self._repeats = max(setting.lap / setting.model_error_freedom, 1.0)
        self._per_tooth, self._fewest = per_tooth, max(2, 0.25 * setting.lap * geometry.cutting_share)
        self.current = Conditioned.empty(setting.lap, geometry.columns)
        self._derive()

    def resume(self, state: dict[str, Any]) -> None:
        super().resume(state)
        self.variance = self.levels[screen.SIGMA] ** 2
        self._derive()

    def _derive(self) -> None:
        setting, geometry, applied = self.setting, self.setting.geometry, self.tracker.applied
        self.law, self.runout, self._offsets = applied[LAW:TREND], applied[RUNOUT:OFFSET], applied[OFFSET:LAW]
        self._terms = judgement.Terms(
            channels=self.channels,
            encoder=self.encoder,
            lag=setting.lag,
            block=self._block,
            repeats=self._repeats,
            least_error=tracker.FAINT_RIPPLE_ERROR if geometry.has_faint_ripple and not self.encoder else 0.0,
            breakage_fraction=setting.config.monitoring.breakage_fraction,
            between_teeth=geometry.between_teeth,
        )
        self._start_lap()

    def _start_lap(self) -> None:
        self._memory, self._filter = self.first_memory.copy(), self.first_filter.copy()
        self.halted = False

    @property
    def unexplained(self) -> float:
        """The share of the force's variation, noise apart, that the model misses."""
        return self.model_error / max(self.ripple_power, 0.02)

    @property
    def force_rms(self) -> float:
        return math.hypot(self.law.item(0), self.law.item(2)) * self.setting.geometry.unit_rms

    def begin(self, fit: Fit, rails: Floats) -> tuple[Conditioned, Floats, int]:
        """Take a lock over. Returns its window, conditioned, the zero that it had, and the samples to use."""
        window, setting, n = fit.window, fit.window.setting, len(fit.rows)
        self.flat, self.encoder, self.channels = (
            window.flat,
            window.encoder and not window.flat,
            window.channels,
        )
        self.tracker.begin(fit.parameters, fit.covariance)
        self.use_setting(setting)
        matrix, vector = fit.equations(fit.weights)
        residual = regression.residual_after(
            fit.slopes, fit.residual, tracker.lap_step(matrix, vector, fit.parameters, 0.0)[0]
        )
        self.ripple, self.slip = ripple.Ripple(), 0.0
        self.ripple.forget(setting.revolution, self._block)
        for start in range(0, n, setting.lap):
            s = slice(start, start + setting.lap)
            cutting = window.ok[s] & (fit.chips[s] > 0)
            part = (residual[:, s].copy(), fit.angles[s], window.ok[s], cutting)
            ripple.learn(self.ripple.sums, self.ripple.stats, *part, self._block)
        self.model_error, self.ripple_power = (
            v / fit.force_rms**2 for v in (fit.model_error, fit.variance - fit.white)
        )
        self._set_levels(rails)

        out = Conditioned(fit.angles, fit.rows, fit.chips, window.ok, np.empty((n, 3)), np.zeros(n, bool))
        levels, self._memory = self.levels.copy(), np.zeros(screen.MEMORY)
        levels[screen.SIGMA] = math.inf  # the fit has judged the window whole: nothing is to halt in it
        levels[screen.OUTLIER] += abs(fit.parameters[TREND]) * window.laps * self.force_rms
        used = screen.clean(
            *(window.samples, out.rows, out.chips, out.angles, out.ok, self.channels),
            *(setting.config.chip_threshold_mm, self._per_tooth, self.law, levels, self.ripple.sums),
            *(self._memory, out.forces, out.use),
        )

        model_error_n2 = self.model_error * self.force_rms**2
        weights, errors = judgement.weigh(self._terms, self.noise, self.ripple.stats, model_error_n2)
        matrix = fit.equations(weights)[0] / window.laps
        self._update_doubt(matrix, errors, self._offset_variance(matrix, errors))
        self.loads = lap.tooth_gains(fit.rows, fit.residual, weights)[3] / window.laps
        if setting.has_gaps:
            self._zero.observe(levels[screen.ZERO], np.diag(fit.covariance)[OFFSET:LAW].copy())
        if self.encoder:
            self._follow_encoder(window.samples)
        for parameters in (self.tracker.mean, self.tracker.applied):
            parameters[LAW:TREND:2] *= max(1 + fit.parameters[TREND] * (window.laps - 1) / 2, 0.3)
        self.level, self._filter = float(self.tracker.applied[LAW]), fit.filter_memory
        self.tracker.reset(TREND, 0.0, abs(fit.parameters[TREND]) + 0.002)
        if fit.model_error and not self.encoder:  # a real spindle, about to be extrapolated untested
            self.slip = min(float(matrix[PHASE, PHASE]) * _FIRST_SLIP_RAD**2, _MOST_FIRST_SLIP)
        self.move_on(n, rails)
        return out, levels[screen.ZERO], used

    def _update_doubt(self, matrix: Floats, errors: Floats, offsets: Floats) -> None:
        drifting = self._zero.measured and not self.setting.has_gaps
        drifted = self.tracker.drifted(self._zero) if drifting else np.zeros(3)
        self.doubt = tracker.doubt(*self.tracker.belief, matrix, errors, offsets, drifted)

    def _offset_variance(self, matrix: Floats, errors: Floats) -> Floats:
        vector, drift = np.zeros(regression.SIZE), self._zero.variance * self._zero.measured
        return tracker.correct(*self.tracker.belief, matrix, vector, errors, self._largest_offset, drift)[3]

    @property
    def _largest_offset(self) -> float:
        return 0.0 if self.setting.has_gaps or self.flat else self.force_rms

    def _set_levels(self, rails: Floats) -> None:
        setting, (ct, _, cr, _, ca, _) = self.setting, self.law.tolist()
        peak, floor = math.hypot(ct, cr, ca) * setting.geometry.unit_peak, NOISE_FLOOR * self.force_rms
        screen.set_levels(
            *(self._zero.value, self._offsets, self.ripple.stats, rails, peak, floor, self._repeats),
            *(setting.lag, self.slip, setting.config.signal.noise_n or 0.0, self.flat),
            (self.levels, self.noise, self.variance),
        )

    def condition(self, samples: Floats, start: int) -> tuple[int, int, int]:
        """Condition the lap's samples from `start` on. Returns the used, the spikes and the clipped."""
        setting, geometry = self.setting, self.setting.geometry
        if self.flat:
            s = slice(start, start + len(samples))
            self.current.rows[s], self.current.chips[s] = geometry.mean_row, geometry.table[1].mean()
        used, spikes, clipped, self.halted = condition(
            *(samples, start, self.current[:], geometry.cutter[:], self.tracker.applied, self.flat),
            *(self.encoder, self.channels, setting.config.chip_threshold_mm, self._per_tooth, self.levels),
            *(self.ripple.sums, self._memory, setting.sections, self._filter),
        )
        return used, spikes, clipped

    def for_estimators(self, source: Conditioned, part: slice) -> tuple[Floats, Floats, Flags]:
        """Rows, forces and use. A mean force shows no shapes, so it is restated at the reference chip."""
        rows, measured, use = source.rows[part], source.forces[part], source.use[part]
        if not self.flat:
            return rows, measured, use
        geometry, one = self.setting.geometry, rows[:, [ONE]]
        actual, restated = forces(np.array([geometry.mean_row, geometry.reference_row]), self.law)
        return one * geometry.reference_row, measured + one * (restated - actual), use

    def judge(self) -> Verdict | None:
        """Fit the finished lap, and learn from it if it is sound. None if too little of it is there."""
        now, zero = self.current, self._zero
        if lap.count_cutting(now.ok, now.chips) < self._fewest:
            return None
        fields, (slip, ripple_power, zero_seen), update, evidence = judgement.judge(
            *((now.angles, now.rows, now.chips, now.ok), self._terms[:], self.tracker.belief),
            (self.ripple.sums, self.ripple.stats, self.loads),
            *((zero.state, zero.measured, self._largest_offset), self.levels, self.noise),
            *((self.level, self.model_error, self.ripple_power, self.force_rms), self.halted),
        )
        verdict = Verdict(*fields)
        if verdict.sound:
            self.tracker.note_update(*update)
            zero.measured |= zero_seen
            self.level, self.learned = verdict.level, self.learned + 1
            self.slip += FADE * (slip - 2 - self.slip)
            self.model_error += FADE * (verdict.model_error - self.model_error)
            self.ripple_power += FADE * (ripple_power - self.ripple_power)
            if self.learned < 16 or self.learned % 4 == 0:  # it settles soon, and is not cheap
                self._update_doubt(*evidence)
        return verdict

    def _follow_encoder(self, samples: Floats) -> None:
        phase, speed = lap.encoder_motion(samples, self.setting.geometry.step_rad)
        if speed > 0:
            self.tracker.reset(PHASE, phase, 1e-4)
            self.tracker.reset(SPEED, speed, 1e-4 * speed)

    def end_lap(self, samples: Floats, rails: Floats) -> None:
        if self.encoder:
            self._follow_encoder(samples)
        self.move_on(len(samples), rails)

    def move_on(self, samples: int, rails: Floats) -> None:
        """Start a lap, `samples` after the start of the last."""
        seconds = samples / self.setting.config.signal.sample_rate_hz
        self.tracker.advance(samples, self.setting.lap, self._zero, self.setting.has_gaps, seconds)
        self._set_levels(rails)
        if self.halted:
            self._memory = np.zeros(screen.MEMORY)
        self.first_memory, self.first_filter = self._memory, self._filter
        self._start_lap()

    def change(self, setting: Setting, speed_ratio: float, rails: Floats) -> None:
        """Go on under new conditions, between two laps, keeping angle, run-out and coefficients."""
        if speed_ratio != 1:
            self.tracker.change_speed(speed_ratio)
        self.use_setting(setting)
        self.ripple.forget(setting.revolution, self._block)
        self.loads = self.loads * 1e-3
        self.ripple_power = max(
            self.ripple_power, (setting.geometry.unit_ripple / setting.geometry.unit_rms) ** 2
        )
        self.move_on(0, rails)
