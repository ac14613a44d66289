"""What happens with a lock: condition each sample as it comes, and judge and learn from each lap."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from chipwatch.checkpoint import Stateful
from chipwatch.compiled import Flags, Floats
from chipwatch.signal import band_limit, lap, regression, ripple, screen, tracker
from chipwatch.signal.channels import scatter
from chipwatch.signal.fit import Fit
from chipwatch.signal.regression import LAW, NOISE_FLOOR, OFFSET, PHASE, RUNOUT, SPEED, TREND
from chipwatch.signal.setting import Setting
from chipwatch.signal.zero import Zero

_UNSTEADY_RIPPLE = 0.1  # share of the ripple's power that may come and go, and so counts as noise
_LEVEL_JUMP = 1.6  # from one lap to the next; coefficients do not move like that


@dataclass(slots=True)
class Conditioned:
    """Samples of a lap or window, with the geometry and what the estimators are to see of them."""

    angles: Floats
    rows: Floats
    chips: Floats
    ok: Flags
    forces: Floats
    use: Flags

    @classmethod
    def empty(cls, samples: int, columns: int) -> "Conditioned":
        rows, forces = np.empty((samples, columns)), np.empty((samples, 3))
        return cls(
            np.empty(samples),
            rows,
            np.empty(samples),
            np.zeros(samples, bool),
            forces,
            np.zeros(samples, bool),
        )

    def part(self, start: int, stop: int) -> "Conditioned":
        s = slice(start, stop)
        return Conditioned(
            self.angles[s], self.rows[s], self.chips[s], self.ok[s], self.forces[s], self.use[s]
        )


@dataclass(slots=True)
class Verdict:
    """On one lap. Only a sound lap has been learned from."""

    sound: bool
    level: float  # tangential
    level_sigma: float  # relative
    power: float  # measured over predicted, noise removed
    model_error: float  # variance, over the force's mean square
    gains: Floats = field(default_factory=lambda: np.empty((3, 0)))  # see `lap.tooth_gains`


class Follower(Stateful):
    STATE = (
        *("tracker", "ripple", "flat", "encoder", "channels", "levels", "first_memory", "first_filter"),
        *("level", "model_error", "ripple_power", "doubt", "loads"),
    )

    def __init__(self, setting: Setting, zero: Zero) -> None:
        self._zero = zero
        self.tracker, self.ripple = tracker.Tracker(), ripple.Ripple()
        self.flat = self.encoder = False
        self.channels = 2
        self.levels = np.ones((screen.LEVELS, 3))
        self.first_memory = np.zeros(screen.MEMORY)  # as at the start of the lap, and the filter's too
        self.first_filter = band_limit.at_rest(setting.geometry.columns)
        self.level = 1.0
        self.model_error = self.ripple_power = 0.0  # recent, over the force's mean square
        self.doubt, self.loads = np.zeros((3, 3, 3)), np.zeros(setting.config.tool.teeth)
        self.use_setting(setting)

    def use_setting(self, setting: Setting) -> None:
        self.setting, geometry = setting, setting.geometry
        used = np.mean(geometry.table[1] >= max(setting.config.chip_threshold_mm, 1e-12))
        self.per_revolution = max(float(used) * setting.revolution, 1.0)
        per_tooth = setting.revolution * geometry.cutting_share / setting.config.tool.teeth
        self._block = max(2, 3 * (setting.lag - 1), round(per_tooth / 3))
        self._repeats = max(setting.lap / setting.model_error_freedom, 1.0)
        self._keep = 1 - 1 / max(8.0, per_tooth / 3)
        self._start_lap()

    def resume(self, state: dict[str, Any]) -> None:
        super().resume(state)
        self._start_lap()

    def _start_lap(self) -> None:
        self.current = Conditioned.empty(self.setting.lap, self.setting.geometry.columns)
        self._memory, self._filter = self.first_memory.copy(), self.first_filter.copy()
        self.law, self.runout = self.tracker.applied[LAW:TREND], self.tracker.applied[RUNOUT:OFFSET]
        self._phase, self._speed = self.tracker.applied[:RUNOUT].tolist()
        self.variance = self.levels[screen.SIGMA] ** 2

    @property
    def halted(self) -> bool:
        return bool(self._memory[screen.HALTED])

    @property
    def unexplained(self) -> float:
        """The share of the force's variation, noise apart, that the model misses. Faint ripple counts as more."""
        return self.model_error / max(self.ripple_power, 0.05)

    @property
    def force_rms(self) -> float:
        return math.hypot(self.law[0], self.law[2]) * self.setting.geometry.unit_rms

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
            fit.slopes, fit.residual, tracker.lap_step(matrix, vector, fit.level, 0.0)
        )
        self.ripple = ripple.Ripple()
        self.ripple.forget(setting.revolution, self._block)
        for start in range(0, n, setting.lap):
            s = slice(start, start + setting.lap)
            cutting = window.ok[s] & (fit.chips[s] > 0)
            self.ripple.learn(residual[:, s].copy(), fit.angles[s], window.ok[s], cutting, self._block)
        self.model_error, self.ripple_power = (
            v / fit.force_rms**2 for v in (fit.model_error, fit.variance - fit.white)
        )
        self._set_levels(rails)

        out = Conditioned(fit.angles, fit.rows, fit.chips, window.ok, np.empty((n, 3)), np.zeros(n, bool))
        levels, self._memory = self.levels.copy(), np.zeros(screen.MEMORY)
        levels[screen.SIGMA] = math.inf  # the fit has judged the window whole: nothing is to halt in it
        levels[screen.OUTLIER] += abs(fit.parameters[TREND]) * window.laps * self.force_rms
        used = self._clean(window.samples, out, levels)

        weights, errors = self._weights()
        matrix = fit.equations(weights)[0] / window.laps
        belief = (self.tracker.mean, self.tracker.covariance, self.tracker.applied)
        self.doubt = tracker.doubt(*belief, matrix, errors, self._offset_variance(matrix, errors))
        gains = lap.tooth_gains(fit.rows, fit.residual, weights)
        self.loads = np.maximum(gains[0], 0) * gains[2] / window.laps
        if setting.has_gaps:
            self._zero.observe(levels[screen.ZERO], np.diag(fit.covariance)[OFFSET:LAW].copy())
        if self.encoder:
            self._follow_encoder(window.samples)
        for parameters in (self.tracker.mean, self.tracker.applied):
            parameters[LAW:TREND:2] *= max(1 + fit.parameters[TREND] * (window.laps - 1) / 2, 0.3)
        self.level, self._filter = float(self.tracker.applied[LAW]), fit.filter_memory
        self.tracker.reset(TREND, 0.0, abs(fit.parameters[TREND]) + 0.002)
        self.move_on(n, rails)
        return out, levels[screen.ZERO], used

    def _offset_variance(self, matrix: Floats, errors: Floats) -> Floats:
        belief = (self.tracker.mean, self.tracker.covariance, self.tracker.applied)
        return tracker.correct(*belief, matrix, np.zeros(regression.SIZE), errors, self._largest_offset)[3]

    @property
    def _largest_offset(self) -> float:
        return 0.0 if self.setting.has_gaps or self.flat else self.force_rms

    def _set_levels(self, rails: Floats) -> None:
        stats, signal = self.ripple.stats, self.setting.config.signal
        peak = math.hypot(self.law[0], self.law[2], self.law[4]) * self.setting.geometry.unit_peak
        floor = NOISE_FLOOR * self.force_rms
        self.levels = levels = np.empty((screen.LEVELS, 3))
        levels[screen.ZERO] = self._zero.value + self.tracker.applied[OFFSET:LAW]
        unsteady = _UNSTEADY_RIPPLE * self._repeats * stats[ripple.PERIODIC]
        levels[screen.SIGMA] = signal.noise_n or np.sqrt(stats[ripple.VARIANCE] + unsteady + floor**2)
        levels[screen.TRUST] = 0 if self.flat else stats[ripple.TRUST]
        scatter_n = np.sqrt(stats[ripple.PLAIN] * self.setting.lag + stats[ripple.PERIODIC])
        levels[screen.OUTLIER] = 5 * np.sqrt(stats[ripple.PLAIN]) + 0.02 * peak
        levels[screen.SPIKE] = 8 * scatter_n + 2 * peak
        levels[screen.LOW :] = rails
        self.variance = levels[screen.SIGMA] ** 2

    def _weights(self) -> tuple[Floats, Floats]:
        """Each channel's weight, and the model error over the noise as it bears on one lap's fit.

        Where model error outweighs the noise, x and y count alike, however their noise differs.
        """
        x, y, z = self.variance.tolist()
        px, py, pz = self.ripple.stats[ripple.PERIODIC].tolist()
        noise, periodic = (x + y) / 2, max(px + py, self.model_error * self.force_rms**2) / 2
        scale, repeats = (
            (noise + periodic) / noise,
            self._repeats,
        )
        weights = np.array([scale / (x + periodic), scale / (y + periodic), 1 / z])
        return weights, np.array([repeats * periodic / noise, repeats * pz / z])

    def _clean(self, samples: Floats, part: Conditioned, levels: Floats) -> int:
        threshold = self.setting.config.chip_threshold_mm
        return screen.clean(
            *(samples, part.rows, part.chips, part.angles, part.ok, self.channels, threshold, self._keep),
            *(self.law, levels, self.ripple.sums, self._memory, part.forces, part.use),
        )

    def condition(self, samples: Floats, start: int) -> tuple[Conditioned, int, int, int]:
        """Condition the lap's samples from `start` on. Also returns the used, the spikes and the clipped."""
        part, geometry = self.current.part(start, start + len(samples)), self.setting.geometry
        screen.fill_angles(samples, start, self._phase, self._speed, self.encoder, part.angles)
        if self.flat:
            part.rows[:], part.chips[:] = geometry.mean_row, geometry.table[1].mean()
        else:
            geometry.fill(part.angles, self.runout, self.law, part.rows, part.chips)
        spikes, clipped = screen.admit(
            samples, self.channels, self.law, self.levels, self._memory, part.rows, part.ok
        )
        if self.setting.sections.size:
            band_limit.apply(self.setting.sections, self._filter, part.rows)
        return part, self._clean(samples, part, self.levels), spikes, clipped

    def judge(self, samples: Floats, veto: Callable[[Floats], bool]) -> Verdict | None:
        """Fit the finished lap, and learn from it if it is sound. None if too little of it is there.

        `veto` is given the teeth's gains, and may declare the lap unsound.
        """
        now, setting, filter_ = self.current, self.setting, self.tracker
        cutting = now.ok & (now.chips > 0)
        count = int(np.count_nonzero(now.ok))
        if np.count_nonzero(cutting) < max(2, 0.25 * setting.lap * setting.geometry.cutting_share):
            return None
        slopes, residual, predicted = regression.linearise(
            now.rows, now.ok, self.channels, filter_.applied, self._zero.value, 1, setting.lap
        )
        weights, errors = self._weights()
        matrix, vector = regression.normal_equations(slopes, residual, weights, RUNOUT * self.encoder)
        belief = (filter_.mean, filter_.covariance, filter_.applied)
        mean, covariance, applied, offsets = tracker.correct(
            *belief, matrix, vector, errors, self._largest_offset
        )
        step = tracker.lap_step(matrix, vector, self.level, float(applied[TREND] - filter_.applied[TREND]))
        left = regression.residual_after(slopes, residual, step)

        # Judged on the residual after the whole correction, so that a wandering speed is no misfit.
        misfit, white = _powers(
            regression.residual_after(slopes, residual, applied - filter_.applied), now.ok, setting.lag
        )
        measured = _powers(residual + predicted, now.ok, setting.lag)
        expected = float(np.vdot(predicted[:2], predicted[:2])) / count + 1e-30
        chance = 4 * white / math.sqrt(count / setting.lag)
        level, model_error = float(applied[LAW]), max(misfit - white - chance, 0.0) / expected
        verdict = Verdict(
            sound=not self.halted and 1 / _LEVEL_JUMP < level / self.level < _LEVEL_JUMP,
            level=level,
            level_sigma=float(matrix[LAW, LAW] + 1e-30) ** -0.5 / self.level,
            power=(measured[0] - min(white, float(self.variance[:2].sum()))) / expected,
            model_error=model_error,
            gains=lap.tooth_gains(now.rows, residual, weights),
        )
        jump = model_error - 1.6 * self.model_error > max(0.01, 0.25 * self.ripple_power)
        if veto(verdict.gains) or jump or not math.isfinite(level + model_error):
            verdict.sound = False
        if not verdict.sound:
            return verdict

        self._expect_trend(level / self.level - 1, verdict.level_sigma, mean, covariance, applied)
        self.doubt = tracker.doubt(mean, covariance, applied, matrix, errors, offsets)
        self.ripple.learn(left, now.angles, now.ok, cutting, self._block)
        self.level = level
        self.model_error += 0.15 * (model_error - self.model_error)
        spread = float(scatter(residual + predicted, now.ok, 1)[1, :2].sum()) - white
        self.ripple_power += 0.15 * (spread / expected - self.ripple_power)
        self.loads = self.loads + 0.15 * (np.maximum(verdict.gains[0], 0) * verdict.gains[2] - self.loads)
        if setting.has_gaps:
            free, seen = lap.force_free_mean(samples, now.angles, now.ok, setting.geometry.between_teeth)
            if seen:
                self._zero.observe(free, self.variance / seen)
        return verdict

    def _expect_trend(
        self, change: float, sigma: float, mean: Floats, covariance: Floats, applied: Floats
    ) -> None:
        """Accept the update. A level that has just changed is likely to go on changing within the next lap."""
        self.tracker.accept(mean, covariance, applied)
        trend = change * max(0.0, 1 - 12 * sigma**2 / (change**2 + 1e-30))
        self.tracker.reset(TREND, 0.5 * trend, abs(trend) + 0.002)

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
        self.tracker.advance(samples, self.setting.lap)
        self.tracker.loosen_offsets(self._zero.variance, self.setting.has_gaps, seconds)
        self.law = self.tracker.applied[LAW:TREND]
        self._set_levels(rails)
        if self.halted:
            self._memory = np.zeros(screen.MEMORY)
        self.first_memory, self.first_filter = self._memory, self._filter
        self._start_lap()

    def change(self, setting: Setting, rails: Floats) -> None:
        """Go on under new conditions, between two laps, keeping angle, run-out and coefficients."""
        if setting.cut.spindle_rpm != self.setting.cut.spindle_rpm:
            self.tracker.change_speed(setting.cut.spindle_rpm / self.setting.cut.spindle_rpm)
        self.use_setting(setting)
        self.ripple.forget(setting.revolution, self._block)
        self.loads = self.loads * 1e-3
        self.ripple_power = max(
            self.ripple_power, (setting.geometry.unit_ripple / setting.geometry.unit_rms) ** 2
        )
        self.move_on(0, rails)


def _powers(values: Floats, ok: Flags, lag: int) -> tuple[float, float]:
    """Mean square of x and y together, and its white part."""
    (mx, my, _), (vx, vy, _), (wx, wy, _) = scatter(values, ok, lag).tolist()
    return mx * mx + my * my + vx + vy, min(wx + wy, vx + vy)
