"""Tracking the angle: condition each sample as it comes, and fit and learn from each revolution."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from chipwatch.mechanics.discs import ONE, forces
from chipwatch.mechanics.geometry import TURN, Engagement
from chipwatch.numerics.compiled import Flags, Floats
from chipwatch.numerics.linalg import approach
from chipwatch.numerics.state import Stateful
from chipwatch.sensor import band_limit
from chipwatch.sensor.zero import Zero
from chipwatch.tracking import kalman, regression, revolution, screen, zero_step
from chipwatch.tracking.fit import Fit
from chipwatch.tracking.kalman import MOTION, Filter, Weighting
from chipwatch.tracking.parameters import (
    ARC,
    BEARS_ON,
    KC,
    LAW,
    OFFSET,
    PATH,
    PHASE,
    RUNOUT,
    SIZE,
    SPEED,
    TREND,
)
from chipwatch.tracking.regression import MODEL_ERROR, Equations
from chipwatch.tracking.repeating import RepeatingError
from chipwatch.tracking.revolution import RevolutionFit
from chipwatch.tracking.ringing import Ringing
from chipwatch.tracking.screen import Conditioned, Expected
from chipwatch.tracking.setup import Setup
from chipwatch.tracking.uncertainty import no_uncertainty, uncertainty


@dataclass(frozen=True)
class Limits:
    fade: float = 0.15  # of the running means, a revolution
    fewest_samples: float = 0.25  # of those in which a tooth cuts, to fit a revolution
    kc_jump: float = 1.6  # from one revolution to the next; coefficients do not move like that
    error_growth: float = 1.6  # times the recent model error; the next two are the least excess that counts
    excess_of_force: float = 0.01  # of its mean square
    excess_of_ripple: float = 0.25  # of its variation
    least_ripple: float = 0.02  # of the force's mean square: less variation says nothing about the fit
    chance_sigmas: float = 3.0  # by which white noise may exceed its estimate
    unsteady_error: float = 0.1  # share of the repeating error's power that comes and goes, and so is noise
    first_slip_rad: float = 0.03  # of a real spindle, in the first revolution that is extrapolated
    most_first_slip: float = 60.0  # chi-square
    least_entry: float = 0.3  # of a window's kc, that its trend may lead to
    settled_revolutions: int = 16  # after these the uncertainty, which is not cheap, is found in every fourth


LIMITS = Limits()
_IS_AXIAL = BEARS_ON[:, 2].tolist()


class Counts(NamedTuple):
    used: int
    spikes: int
    clipped: int


class Tracker(Stateful):
    """Its arrays change in place: whoever keeps one must copy it."""

    STATE = (
        "filter", "repeating", "mean_only", "encoder", "channels", "expected", "first_memory", "first_band",
        "kc", "model_error", "ripple", "uncertainty", "loads", "slip", "noise", "learned", "programmed_rpm",
        "first_ringing", "floor", "jumped", "amplification",
    )  # fmt: skip

    def __init__(self, setup: Setup, zero: Zero) -> None:
        self._zero = zero
        self.filter, self.repeating = Filter(np.zeros(SIZE), np.eye(SIZE)), RepeatingError()
        self.mean_only = False  # the cut shows no angle, so the mean force is all there is
        self.encoder, self.channels = False, 2
        self.expected = Expected._make(np.ones((len(Expected._fields), 3)))
        self.noise = np.ones(3)  # N²
        self.slip = 0.0  # recent error of the angle used, as chi-square a revolution
        self.first_memory = np.zeros(screen.MEMORY)  # as at the start of the revolution; so is the next
        self.first_band = band_limit.at_rest(setup.geometry.columns)
        self.first_ringing = Ringing(setup.config.tool.teeth)
        self.floor = 0.0  # the most white noise that the lock's window could hold, x and y together
        self.jumped = False  # the mean force did, in the last revolution
        self.kc = self.amplification = 1.0
        self.model_error = self.ripple = 0.0  # recent variances, over the force's mean square
        self.uncertainty, self.loads = no_uncertainty(), np.zeros(setup.config.tool.teeth)
        self.use(setup)

    def use(self, setup: Setup) -> None:
        self.setup, self.programmed_rpm = setup, setup.cut.spindle_rpm
        self.learned = 0  # revolutions, in this setup
        self.current = Conditioned.empty(setup.revolution, setup.geometry.columns)
        self._start_revolution()

    def resume(self, state: dict[str, Any]) -> None:
        super().resume(state)
        self._start_revolution()

    def _start_revolution(self) -> None:
        self._memory, self._band = self.first_memory.copy(), self.first_band.copy()
        self._ringing = self.first_ringing.copy() if self.setup.rings else self.first_ringing
        self.applied = self.filter.belief.applied
        self.law, self.runout, self.variance = self.applied[LAW], self.applied[RUNOUT], self.expected.sigma**2

    @property
    def engagement(self) -> Engagement:
        found, moved = self.setup.geometry.engagement, self.applied[ARC].tolist()
        if abs(moved[0]) + abs(moved[1]) < 5e-6:  # held, but for rounding
            return found
        entry, exit, depth_mm, turned = found
        entry, exit = max(entry + round(moved[0], 5), 0.0), min(exit + round(moved[1], 5), math.pi)
        return Engagement(entry, exit, depth_mm, turned)

    @property
    def rpm(self) -> float:
        return self.filter.mean_speed * self.setup.config.signal.sample_rate_hz * 60 / TURN

    @property
    def collapsed(self) -> bool:
        return bool(self._memory.item(screen.COLLAPSED))

    @property
    def unexplained(self) -> float:
        """The share of the force's variation, noise apart, that the model misses."""
        repeating = self.repeating.plane_power / self.force_rms**2  # fast ringing passes for noise
        missed = max(repeating - self.model_error, 0.0)
        return (self.model_error + missed) / max(self.ripple + missed, LIMITS.least_ripple)

    @property
    def _rigid_rms(self) -> float:
        return math.hypot(self.law.item(0), self.law.item(2)) * self.setup.geometry.unit_rms

    @property
    def force_rms(self) -> float:
        """As the dynamometer shows it."""
        return self._rigid_rms * self.amplification

    def begin(self, fit: Fit, saturation: Floats) -> tuple[Conditioned, Floats]:
        """Take a lock over. Returns its window, conditioned, and the zero that it had."""
        window, setup, n = fit.window, fit.window.setup, len(fit.rows)
        self.mean_only, self.channels = window.mean_only, window.channels
        self.encoder = window.encoder and not window.mean_only
        self.filter, self.repeating, self.slip = Filter(fit.parameters, fit.covariance), RepeatingError(), 0.0
        self.use(setup)
        self.amplification = fit.force_rms / self._rigid_rms if setup.rings else 1.0
        step, _ = kalman.own_step(fit.equations(fit.weights), fit.parameters, 0.0)
        residual = regression.residual_after(fit.linear, step)
        out = Conditioned(fit.angles, fit.rows, fit.chips, window.ok, np.empty((n, 3)), np.zeros(n, bool))
        self.repeating.forget(setup)
        for start in range(0, n, setup.revolution):
            part, left = (
                out.part(start, start + setup.revolution),
                residual[:, start : start + setup.revolution],
            )
            self.repeating.learn(setup, left.copy(), part.angles, part.ok, part.chips)
        self.model_error = fit.model_error / fit.force_rms**2
        self.ripple = (fit.variance - fit.white) / fit.force_rms**2
        self._ringing, self.floor = fit.ringing, float(window.floor[:2].sum()) * setup.noise_share
        self._expect(saturation)

        # The fit has judged the window whole: nothing is to collapse in it.
        outlier = self.expected.outlier + abs(fit.parameters[TREND]) * window.revolutions * self.force_rms
        expected = self.expected._replace(sigma=np.full(3, math.inf), outlier=outlier)
        self._memory = np.zeros(screen.MEMORY)
        self._clean(window.samples, out, expected)

        weighting = self._weighting()
        weights = weighting.weights._replace(sums=weighting.weights.sums / window.revolutions)
        matrix = fit.equations(weights).matrix / window.revolutions
        offset_variance = self._correct(Equations(matrix, np.zeros(SIZE)), weighting).offset_variance
        self._find_uncertainty(matrix, weighting, offset_variance)
        loads = revolution.tooth_loads(fit.rows, fit.linear, self._load_weights)
        self.loads = loads.measured / window.revolutions
        if setup.zero_between_teeth:
            self._zero.observe(expected.zero, np.diag(fit.covariance)[OFFSET].copy())
        self._follow_encoder(window.samples)
        growth = max(1 + fit.parameters[TREND] * (window.revolutions - 1) / 2, LIMITS.least_entry)
        for parameters in (self.filter.belief.mean, self.applied):
            parameters[LAW][::2] *= growth
        self.kc, self._band = self.applied.item(KC), fit.band_memory
        self.filter.reset(TREND, 0.0, abs(fit.parameters[TREND]) + MOTION.least_trend)
        if fit.model_error and not self.encoder:
            self.slip = min(matrix.item(PHASE, PHASE) * LIMITS.first_slip_rad**2, LIMITS.most_first_slip)
        self.move_on(n, saturation)
        return out, expected.zero

    def _expect(self, saturation: Floats) -> None:
        """The estimators take the angle as given, so its error is noise to them."""
        setup, learned, limits, given = (
            self.setup,
            self.repeating,
            screen.LIMITS,
            self.setup.config.signal.noise_n,
        )
        peak = math.hypot(self.law.item(0), self.law.item(2), self.law.item(4)) * setup.unit_peak
        unsteady, slipping = LIMITS.unsteady_error * setup.model_error_repeats, 1 + max(self.slip, 0.0) / 2
        floor, channels = (MODEL_ERROR.noise_floor * self.force_rms) ** 2, []
        for white, power, variance, trust in learned.channels():
            noise = variance + unsteady * power + floor
            sigma = given or math.sqrt(noise * slipping)
            outlier = limits.outlier_sigmas * math.sqrt(white) + limits.outlier_peaks * peak
            spike = limits.spike_sigmas * math.sqrt(white * setup.lag + power) + limits.spike_peaks * peak
            channels.append((noise, sigma, 0.0 if self.mean_only else trust, outlier, spike))
        table, zero = np.array(channels).T.copy(), self._zero.value + self.applied[OFFSET]
        self.noise, saturation = table[0], saturation.copy()
        self.expected = Expected(zero, table[1], table[2], table[3], table[4], saturation[0], saturation[1])

    def condition(self, samples: Floats, start: int) -> tuple[Conditioned, Counts]:
        """Condition the revolution's samples from `start` on."""
        setup, now = self.setup, self.current.part(start, start + len(samples))
        screen.set_angles(
            now.angles, samples, self.applied.item(PHASE), self.applied.item(SPEED), start, self.encoder
        )
        if self.mean_only:
            now.rows[:], now.chips[:] = setup.geometry.mean_row, setup.geometry.table[1].mean()
        else:
            setup.geometry.fill(now.angles, self.runout, self.law, now.rows, now.chips, self.applied[PATH])
            if setup.rings:
                self._ringing.add_to_rows(setup, now.rows, self.law)
        spikes, clipped = screen.admit(
            samples, now.rows, now.ok, self.channels, self.law, self.expected, self._memory
        )
        if setup.sections.size:
            band_limit.apply(setup.sections, self._band, now.rows)
        return now, Counts(self._clean(samples, now, self.expected), spikes, clipped)

    def _clean(self, samples: Floats, now: Conditioned, expected: Expected) -> int:
        threshold_mm, per_tooth = self.setup.config.chip_threshold_mm, self.setup.per_tooth
        return screen.clean(
            samples,
            now,
            self.channels,
            threshold_mm,
            per_tooth,
            self.law,
            expected,
            self.repeating.sums,
            self._memory,
        )

    def for_estimators(self, now: Conditioned) -> tuple[Floats, Floats, Flags]:
        """Rows, forces and use. A mean force shows no exponents, so it is restated at the reference chip."""
        if not self.mean_only:
            return now.rows, now.forces, now.use
        geometry, one = self.setup.geometry, now.rows[:, [ONE]]
        actual, restated = forces(np.array([geometry.mean_row, geometry.reference_row]), self.law)
        return one * geometry.reference_row, now.forces + one * (restated - actual), now.use

    def _weighting(self) -> Weighting:
        """Where model error outweighs the noise, x and y count alike, however their noise differs."""
        setup, (x, y, z), (in_x, in_y, in_z) = self.setup, self.noise.tolist(), self.repeating.power.tolist()
        white, error = (x + y) / 2, max(in_x + in_y, self.model_error * self.force_rms**2) / 2
        least = MODEL_ERROR.faint_ripple if setup.geometry.has_faint_ripple and not self.encoder else 0.0
        repeats, scale = setup.model_error_repeats, (white + error) / white
        # Where the dynamometer rings, model error is counted in the weights, as in a lock's fit.
        added, in_plane = (
            (repeats * error, 1.0) if setup.rings else (0.0, max(repeats * error / white, least))
        )
        errors = np.array([repeats * in_z / z if axial else in_plane for axial in _IS_AXIAL])
        variances, power = (
            np.array([(x + error) / scale + added, (y + error) / scale + added, z]),
            self.force_rms**2,
        )
        mean_n = self._rigid_rms * setup.geometry.mean_share
        weights = regression.anchored(
            setup, variances, self.noise, setup.revolution, mean_n, self.ripple * power
        )
        return Weighting(weights, errors)

    @property
    def _load_weights(self) -> Floats:
        return np.asarray(1 / (self.noise + self.repeating.power))

    def _correct(self, equations: Equations, weighting: Weighting) -> kalman.Update:
        largest_offset = 0.0 if self.setup.zero_between_teeth or self.mean_only else self.force_rms
        drift = self._zero.variance if self._zero.measured else np.zeros(3)
        return kalman.correct(self.filter.belief, equations, weighting.errors, largest_offset, drift)

    def _find_uncertainty(self, matrix: Floats, weighting: Weighting, offset_variance: Floats) -> None:
        drifting = self._zero.measured and not self.setup.zero_between_teeth
        drifted = (self.filter.drifted(self._zero) if drifting else np.zeros(3)) + self._zero.suspected
        self.uncertainty = uncertainty(self.filter.belief, matrix, weighting.errors, offset_variance, drifted)

    def fit_revolution(self) -> RevolutionFit | None:
        """None if too little of the finished revolution is there."""
        now, setup, weighting = self.current, self.setup, self._weighting()
        fewest = max(2, LIMITS.fewest_samples * setup.revolution * setup.geometry.cutting_share)
        if revolution.count_cutting(now.ok, now.chips) < fewest:
            return None
        linear = regression.linearise(
            now.rows, now.ok, self.channels, self.applied, self._zero.value, 1, setup.revolution
        )
        if setup.rings and not self.mean_only:
            self._ringing.add_to_slopes(setup, linear)
        equations = regression.normal_equations(linear, weighting.weights, self.encoder)
        update = self._correct(equations, weighting)
        corrected = regression.residual_after(linear, update.belief.applied - self.applied)
        powers = revolution.powers(linear, corrected, now.ok, setup.lag)
        if setup.lag > 1:  # across so long a lag, model error would pass for noise
            powers = powers._replace(white=min(powers.white, self.floor))
        usable = int(np.count_nonzero(now.ok))
        chance = LIMITS.chance_sigmas * powers.white / math.sqrt(usable / setup.lag)
        model_error = max(powers.misfit - powers.white - chance, 0.0) / powers.predicted
        excess, kc = model_error - LIMITS.error_growth * self.model_error, update.belief.applied.item(KC)
        alike = excess <= max(LIMITS.excess_of_force, LIMITS.excess_of_ripple * self.ripple)
        return RevolutionFit(
            matches=alike and 1 / LIMITS.kc_jump < kc / self.kc < LIMITS.kc_jump and not self.collapsed,
            kc=kc,
            kc_sigma=(equations.matrix.item(KC, KC) + 1e-30) ** -0.5 / self.kc,
            power=(powers.measured - min(powers.white, self.noise.item(0) + self.noise.item(1)))
            / powers.predicted,
            predicted_n2=powers.predicted,
            shift_n2=powers.shift,
            usable=usable,
            model_error=model_error,
            ripple=(powers.variation - powers.white) / powers.predicted,
            teeth=revolution.tooth_loads(now.rows, linear, self._load_weights),
            missed_n=revolution.missed_mean(corrected, now.angles, setup.between_teeth),
            linear=linear,
            weighting=weighting,
            equations=equations,
            update=update,
        )

    def follow_zero(self, fit: RevolutionFit, path_moved: bool) -> bool:
        """Look for a step of the zero. Returns whether the revolution's fit is void.

        The revolution in which the mean jumps is part old and part new, so the next one decides.
        """
        zero, just_jumped, repeats = self._zero, self.jumped, self.setup.model_error_repeats
        noise = (self.noise.item(0) + self.noise.item(1) + repeats * self.repeating.plane_power) / 2
        jump = zero_step.jump(fit, noise, self._rigid_rms)
        self.jumped = jump is not None
        if jump is None or (self.setup.zero_between_teeth and not jump.is_zero):
            return False
        if just_jumped and jump.is_zero:
            zero.step(jump.force_n, noise / fit.usable)
        elif just_jumped and not path_moved:
            zero.suspected, self.learned = (math.sqrt(zero.suspected) + math.hypot(*jump.force_n[:2])) ** 2, 0
        return jump.is_zero or not just_jumped

    def refit(self, fit: Fit, saturation: Floats) -> None:
        """Go on from a better fit of the last revolutions, with what is known of the offsets."""
        before = self.filter.belief
        self.begin(fit, saturation)
        for a in range(SIZE)[OFFSET]:
            self.filter.reset(a, self.applied[a], math.sqrt(before.covariance[a, a]))
        self.filter.belief.mean[OFFSET] += before.mean[OFFSET] - before.applied[OFFSET]

    def learn(self, fit: RevolutionFit) -> None:
        now, after = self.current, fit.update.belief
        step, slip = kalman.own_step(fit.equations, self.applied, after.applied[TREND] - self.applied[TREND])
        left = regression.residual_after(fit.linear, step)
        self.repeating.learn(self.setup, left, now.angles, now.ok, now.chips)
        if self.setup.rings:
            self.amplification = math.sqrt(fit.predicted_n2) / self._rigid_rms
            self._ringing.correct(after.applied - self.applied, len(now.ok))
        self.filter.accept(after, fit.kc / self.kc - 1, fit.kc_sigma)
        self.applied, self.law = after.applied, after.applied[LAW]
        if self.setup.zero_between_teeth:
            free = self.setup.between_teeth
            zero, count = revolution.zero_between_teeth(
                fit.linear.residual, self.expected.zero, now.angles, now.ok, free
            )
            if count and not (self.setup.follows_path and self.jumped):
                self._zero.observe(zero, self.noise / count)
        self.kc, self.learned = fit.kc, self.learned + 1
        approach(self.loads, fit.teeth.measured, LIMITS.fade)
        self.slip += LIMITS.fade * (slip - 2 - self.slip)
        self.model_error += LIMITS.fade * (fit.model_error - self.model_error)
        self.ripple += LIMITS.fade * (fit.ripple - self.ripple)
        if self.learned < LIMITS.settled_revolutions or self.learned % 4 == 0:
            self._find_uncertainty(fit.equations.matrix, fit.weighting, fit.update.offset_variance)

    def _follow_encoder(self, samples: Floats) -> None:
        if self.encoder:
            phase, speed = revolution.encoder_motion(samples, self.setup.geometry.step_rad)
            if speed > 0:
                self.filter.reset(PHASE, phase, 1e-4)
                self.filter.reset(SPEED, speed, 1e-4 * speed)

    def end_revolution(self, samples: Floats, saturation: Floats) -> None:
        self._follow_encoder(samples)
        self.move_on(len(samples), saturation)

    def move_on(self, samples: int, saturation: Floats) -> None:
        """Start a revolution, `samples` after the start of the last."""
        setup = self.setup
        seconds = samples / setup.config.signal.sample_rate_hz
        self.filter.advance(samples, setup.revolution, self._zero, setup.zero_between_teeth, seconds)
        self._expect(saturation)
        self.first_memory = np.zeros(screen.MEMORY) if self.collapsed else self._memory
        self.first_band, self.first_ringing = self._band, self._ringing
        self._start_revolution()

    def retune(self, setup: Setup) -> None:
        """Go on, between two revolutions, under conditions so little changed that nothing is forgotten."""
        self.setup, self.programmed_rpm = setup, setup.cut.spindle_rpm
        self.current = Conditioned.empty(setup.revolution, setup.geometry.columns)

    def change(self, setup: Setup, saturation: Floats) -> None:
        """Go on under new conditions, between two revolutions, keeping angle, run-out and coefficients."""
        if setup.cut.spindle_rpm != self.programmed_rpm:
            self.filter.change_speed(setup.cut.spindle_rpm / self.programmed_rpm)
        self.use(setup)
        self.repeating.forget(setup)
        self.loads = self.loads * 1e-3
        self.ripple = max(self.ripple, (setup.geometry.unit_ripple / setup.geometry.unit_rms) ** 2)
        self.move_on(0, saturation)
