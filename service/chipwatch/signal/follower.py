"""What happens with a lock: condition each sample as it comes, and judge and learn from each lap."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from chipwatch.checkpoint import Stateful
from chipwatch.compiled import Flags, Floats
from chipwatch.mechanics.discs import ONE, forces
from chipwatch.signal import band_limit, lap, regression, ripple, screen, tracker
from chipwatch.signal.fit import Fit
from chipwatch.signal.regression import LAW, NOISE_FLOOR, OFFSET, PHASE, RUNOUT, SPEED, TREND
from chipwatch.signal.setting import Setting
from chipwatch.signal.zero import Zero

_FIRST_SLIP_RAD, _MOST_FIRST_SLIP = 0.03, 60.0
_FADE = 0.15  # of the running means, each lap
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
    gains: Floats  # see `lap.tooth_gains`


class Follower(Stateful):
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
        self.noise = self.variance = np.ones(3)  # N², as the tracker and as the estimators meet it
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
        self._per_tooth = per_tooth
        self._start_lap()

    def resume(self, state: dict[str, Any]) -> None:
        super().resume(state)
        self.variance = self.levels[screen.SIGMA] ** 2
        self._start_lap()

    def _start_lap(self) -> None:
        self.current = Conditioned.empty(self.setting.lap, self.setting.geometry.columns)
        self._memory, self._filter = self.first_memory.copy(), self.first_filter.copy()
        self.law, self.runout = self.tracker.applied[LAW:TREND], self.tracker.applied[RUNOUT:OFFSET]
        self._phase, self._speed = self.tracker.applied[:RUNOUT].tolist()

    @property
    def halted(self) -> bool:
        return bool(self._memory[screen.HALTED])

    @property
    def unexplained(self) -> float:
        """The share of the force's variation, noise apart, that the model misses."""
        return self.model_error / max(self.ripple_power, 0.02)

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
            fit.slopes, fit.residual, tracker.lap_step(matrix, vector, fit.parameters, 0.0)[0]
        )
        self.ripple, self.slip = ripple.Ripple(), 0.0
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
        return tracker.correct(
            *self.tracker.belief, matrix, np.zeros(regression.SIZE), errors, *self._offset_range()
        )[3]

    def _offset_range(self) -> tuple[float, Floats]:
        largest = 0.0 if self.setting.has_gaps or self.flat else self.force_rms
        return largest, self._zero.variance * self._zero.measured

    def _set_levels(self, rails: Floats) -> None:
        setting, (ct, _, cr, _, ca, _) = self.setting, self.law.tolist()
        peak, floor = math.hypot(ct, cr, ca) * setting.geometry.unit_peak, NOISE_FLOOR * self.force_rms
        zero = (self._zero.value, self.tracker.applied[OFFSET:LAW])
        self.levels = screen.set_levels(
            *zero, self.ripple.stats, rails, peak, floor, self._repeats, setting.lag
        )
        self.noise = self.levels[screen.SIGMA] ** 2
        if self.slip > 0:  # the estimators take the angle as given, so its error is noise to them
            self.levels[screen.SIGMA] *= math.sqrt(1 + self.slip / 2)
        if setting.config.signal.noise_n:
            self.levels[screen.SIGMA] = setting.config.signal.noise_n
        if self.flat:
            self.levels[screen.TRUST] = 0
        self.variance = self.levels[screen.SIGMA] ** 2

    def _weights(self) -> tuple[Floats, Floats]:
        """Each channel's weight, and the model error over the noise as it bears on one lap's fit.

        Where model error outweighs the noise, x and y count alike, however their noise differs.
        """
        x, y, z = self.noise.tolist()
        px, py, pz = self.ripple.stats[ripple.PERIODIC].tolist()
        noise, periodic = (x + y) / 2, max(px + py, self.model_error * self.force_rms**2) / 2
        scale, repeats = (
            (noise + periodic) / noise,
            self._repeats,
        )
        weights = np.array([scale / (x + periodic), scale / (y + periodic), 1 / z])
        least = (
            tracker.FAINT_RIPPLE_ERROR if self.setting.geometry.has_faint_ripple and not self.encoder else 0.0
        )
        return weights, np.array([max(repeats * periodic / noise, least), repeats * pz / z])

    def _clean(self, samples: Floats, part: Conditioned, levels: Floats) -> int:
        threshold = self.setting.config.chip_threshold_mm
        return screen.clean(
            *(
                samples,
                part.rows,
                part.chips,
                part.angles,
                part.ok,
                self.channels,
                threshold,
                self._per_tooth,
            ),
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

    def for_estimators(self, part: Conditioned) -> tuple[Floats, Floats]:
        """Rows and forces. A mean force cannot show the shapes, so it is restated at the reference chip."""
        if not self.flat:
            return part.rows, part.forces
        geometry = self.setting.geometry
        actual, restated = forces(np.array([geometry.mean_row, geometry.reference_row]), self.law)
        return part.rows[:, [ONE]] * geometry.reference_row, part.forces + part.rows[:, [ONE]] * (
            restated - actual
        )

    def judge(self, veto: Callable[[Floats], bool]) -> Verdict | None:
        """Fit the finished lap, and learn from it if it is sound. None if too little of it is there.

        `veto` is given the teeth's gains, and may declare the lap unsound.
        """
        now, setting, before = self.current, self.setting, self.tracker.applied
        cutting, engaged, count = lap.cutting_samples(now.ok, now.chips)
        if engaged < max(2, 0.25 * setting.lap * setting.geometry.cutting_share):
            return None
        slopes, residual, predicted = regression.linearise(
            now.rows, now.ok, self.channels, before, self._zero.value, 1, setting.lap
        )
        weights, errors = self._weights()
        matrix, vector = regression.normal_equations(slopes, residual, weights, RUNOUT * self.encoder)
        mean, covariance, applied, offsets = tracker.correct(
            *self.tracker.belief, matrix, vector, errors, *self._offset_range()
        )

        # Judged on the residual after the whole correction, so that a wandering speed is no misfit.
        corrected = regression.residual_after(slopes, residual, applied - before)
        expected, measured, spread, misfit, white = lap.powers(
            residual, predicted, corrected, now.ok, setting.lag
        )
        chance = 3 * white / math.sqrt(count / setting.lag)
        level, model_error = float(applied[LAW]), max(misfit - white - chance, 0.0) / expected
        gains = lap.tooth_gains(now.rows, residual, weights)
        misshapen = model_error - 1.6 * self.model_error > max(0.01, 0.25 * self.ripple_power)
        plausible = 1 / _LEVEL_JUMP < level / self.level < _LEVEL_JUMP and math.isfinite(model_error)
        verdict = Verdict(
            sound=plausible and not (self.halted or misshapen or veto(gains)),
            level=level,
            level_sigma=float(matrix[LAW, LAW] + 1e-30) ** -0.5 / self.level,
            power=(measured - min(white, float(self.noise[0] + self.noise[1]))) / expected,
            model_error=model_error,
            gains=gains,
        )
        if not verdict.sound:
            return verdict

        step, slip = tracker.lap_step(matrix, vector, before, float(applied[TREND] - before[TREND]))
        self.slip += _FADE * (slip - 2 - self.slip)
        self.ripple.learn(
            regression.residual_after(slopes, residual, step), now.angles, now.ok, cutting, self._block
        )
        self._expect_trend(level / self.level - 1, verdict.level_sigma, mean, covariance, applied)
        self.learned += 1
        if self.learned < 16 or self.learned % 4 == 0:  # it settles soon, and is not cheap
            self._update_doubt(matrix, errors, offsets)
        self.level = level
        self.model_error += _FADE * (model_error - self.model_error)
        self.ripple_power += _FADE * ((spread - white) / expected - self.ripple_power)
        self.loads = self.loads + _FADE * (gains[3] - self.loads)
        if setting.has_gaps:
            free = setting.geometry.between_teeth
            zero, seen = lap.zero_between_teeth(residual, self.levels[screen.ZERO], now.angles, now.ok, free)
            if seen:
                self._zero.observe(zero, self.noise / seen)
        return verdict

    def _expect_trend(
        self, change: float, sigma: float, mean: Floats, covariance: Floats, applied: Floats
    ) -> None:
        """Accept the update. A level that has just changed is likely to go on doing so in the next lap."""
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
