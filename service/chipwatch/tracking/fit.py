"""A least-squares fit of the whole model to a few revolutions, with nothing known beforehand."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from chipwatch.mechanics.discs import MEASURED, ONE, RINGING
from chipwatch.mechanics.geometry import STILL, TURN
from chipwatch.mechanics.laws import typical_law
from chipwatch.numerics.compiled import Flags, Floats
from chipwatch.numerics.linalg import inverse, times
from chipwatch.sensor import band_limit, faults
from chipwatch.sensor.channels import ANGLE
from chipwatch.sensor.statistics import noise_floor, scatter
from chipwatch.sensor.zero import Zero
from chipwatch.tracking import regression
from chipwatch.tracking.parameters import (
    ARC,
    HIGHEST,
    KC,
    LAW,
    LOWEST,
    OFFSET,
    PATH,
    PHASE,
    RADIAL_KC,
    RUNOUT,
    SIZE,
    SPEED,
    TREND,
    keep_physical,
    spreads,
)
from chipwatch.tracking.regression import MODEL_ERROR, Equations, Weights
from chipwatch.tracking.ringing import Ringing
from chipwatch.tracking.search import Start, search
from chipwatch.tracking.setup import Setup


@dataclass(frozen=True)
class Limits:
    enough_samples: int = 1200  # for choosing among starts; the last iterations take all
    arc_samples: int = 8  # that must remain in the cutting arc
    # Weight of the mean force in the search, where the zero shows for itself.
    mean_between_teeth: float = 0.02
    mean_unmeasured: float = 0.1  # where it is only assumed
    chance_sigmas: float = 2.5  # by which white noise may exceed its estimate
    trend_revolutions: float = 1.5  # within fewer, a trend looks like run-out
    free_end_rad: float = 0.3  # one sigma of an end of the arc, about where its fit starts
    rough_chi2: float = 1.0  # that a step must promise: a smaller one lies within the noise
    polished_chi2: float = 0.05
    sharp_chi2: float = 1e-3  # at an edge that falls between two samples, slopes say little of the gain
    converged: float = 1.5  # growth of the weights in a round, under which another is not worth while


LIMITS = Limits()


@dataclass(frozen=True)
class Window:
    """Mapped samples, `stride` apart. `mean_only` fits the mean force only, with no angle."""

    setup: Setup
    samples: Floats
    ok: Flags
    zero: Zero
    stride: int = 1
    mean_only: bool = False
    exact: bool = False  # its rows go to the estimators
    free_ends: tuple[bool, bool] = (False, False)  # of the arc
    offset: Floats = field(default_factory=lambda: np.zeros(3))  # from the zero, as far as it is known

    @classmethod
    def of(cls, setup: Setup, revolutions: list[Floats], zero: Zero, saturation: Floats) -> "Window":
        """Also notes in `saturation` where these samples clip."""
        samples = np.concatenate(revolutions)
        faults.update_saturation(samples, faults.configured_saturation(setup.config.signal), saturation)
        ok = ~(np.isnan(samples[:, 0]) | faults.spikes(samples) | faults.clipped(samples, saturation))
        return cls(setup, samples, ok, zero)

    @cached_property
    def count(self) -> int:
        return int(self.ok.sum())

    @cached_property
    def revolutions(self) -> float:
        return len(self.samples) * self.stride / self.setup.revolution

    @cached_property
    def encoder(self) -> bool:
        return not np.isnan(self.samples[self.ok, ANGLE]).any()

    @cached_property
    def channels(self) -> int:
        return 2 if np.isnan(self.samples[self.ok, 2]).any() else 3

    @cached_property
    def positions(self) -> Floats:
        return np.arange(len(self.samples), dtype=np.float64) * self.stride

    @cached_property
    def independent(self) -> float:
        return self.count / self.setup.lag

    @cached_property
    def shift_n(self) -> float:
        """How far the mean of x and y lies from the zero."""
        return math.hypot(*(self.samples[self.ok, :2].mean(axis=0) - self.zero.value[:2]))

    @cached_property
    def floor(self) -> Floats:
        """The most white noise that each channel can hold, before the band limit."""
        if self.revolutions < LIMITS.trend_revolutions and self.setup.lag == 1:  # its spectrum is all lines
            return np.full(3, math.inf)
        return noise_floor(np.nan_to_num(self.samples[:, :3].T), self.ok)

    @cached_property
    def mean_kc(self) -> complex:
        """Tangential + i radial, from the mean force alone."""
        mean = self.samples[self.ok, :2].mean(axis=0) - (self.zero.value + self.offset)[:2]
        return self.setup.geometry.kc_from_mean(mean)

    def thinned(self) -> "Window":
        stride = (
            len(self.samples) // LIMITS.enough_samples if self.setup.lag == 1 and not self.setup.rings else 1
        )
        stride = min(
            stride, int(self.setup.samples_per_turn * self.setup.geometry.arc / TURN / LIMITS.arc_samples)
        )
        if stride <= 1:
            return self
        return replace(
            self, samples=self.samples[::stride].copy(), ok=self.ok[::stride].copy(), stride=stride
        )

    def starts(self) -> list[Start]:
        centred = self.samples[self.ok, :2] - self.zero.value[:2]
        weight = 1.0 if self.zero.measured else LIMITS.mean_unmeasured
        if self.setup.zero_between_teeth:  # such a force has no mean far above its ripple: that is the zero
            weight = LIMITS.mean_between_teeth * (self.shift_n**2 <= 4 * centred.var(axis=0).sum())
        angles = self.samples[self.ok, ANGLE] if self.encoder else None
        signal = centred[:, 0] + 1j * centred[:, 1]
        return search(self.setup, self.positions[self.ok], signal, weight, angles)


class Fit:
    """The model evaluated over a window at one set of parameters."""

    def __init__(self, window: Window, parameters: Floats, rates: Floats = STILL) -> None:
        setup, ok = window.setup, window.ok
        self.window, self.parameters, geometry = window, parameters, setup.geometry
        self.angles = parameters[PHASE] + parameters[SPEED] * window.positions
        if window.encoder:
            self.angles = np.nan_to_num(window.samples[:, ANGLE])
        self.rows, self.chips = np.empty((ok.size, geometry.columns)), np.empty(ok.size)
        runout, law = parameters[RUNOUT], parameters[LAW]
        if window.mean_only:
            self.rows[:], self.chips[:] = geometry.mean_row, geometry.table[1].mean()
        elif window.exact or rates is not STILL:
            geometry.fill(self.angles, runout, law, self.rows, self.chips, parameters[PATH], rates)
        else:
            geometry.fill_roughly(self.angles, runout, law, self.rows, self.chips, parameters[PATH])
        self.ringing, period = Ringing(setup.config.tool.teeth), TURN / abs(parameters[SPEED])
        if rings := setup.rings and not window.mean_only:
            self.ringing.add_to_rows(setup, self.rows, law, period)
        self.rows[:, ONE] = 1
        self.rows[:, MEASURED : MEASURED + window.channels] = window.samples[:, : window.channels]
        self.rows[~ok] = 0
        self.band_memory = band_limit.at_rest(geometry.columns)
        if setup.sections.size:
            band_limit.apply(setup.sections, self.band_memory, self.rows)
        self.linear = regression.linearise(
            self.rows, ok, window.channels, parameters, window.zero.value, window.stride, setup.revolution
        )
        if rings:
            self.ringing.add_to_slopes(setup, self.linear, period)
        self.residual, self.predicted, self.squares = self.linear.residual, self.linear.predicted, np.zeros(3)
        self.squares[: window.channels] = (self.residual**2).sum(axis=1)

    @property
    def kc(self) -> float:
        return float(self.parameters[KC])

    @property
    def cutting_forces(self) -> Floats:
        """The measurement [sample, 3] without zero and ringing, and with NaN for an absent z."""
        forces = self.rows[:, MEASURED : MEASURED + 3] - self.rows[:, [ONE]] * self.window.zero.value
        forces[:, :2] -= self.rows[:, RINGING : RINGING + 2]
        forces[:, self.window.channels :] = np.nan
        return np.asarray(forces)

    @cached_property
    def force_rms(self) -> float:
        return math.sqrt(float((self.predicted[:2] ** 2).sum()) / self.window.count)

    @cached_property
    def _whites(self) -> Floats:
        """Differences of neighbours take fast ringing for noise, and so does a band limit's longer lag."""
        window = self.window
        white = np.minimum(
            scatter(self.residual, window.ok, window.setup.lag).white, self.squares / window.count
        )
        return np.asarray(np.minimum(white, window.floor * window.setup.noise_share))

    @cached_property
    def white(self) -> float:
        """The white part of the residual's variance, x and y together, as are the next three."""
        return float(self._whites[:2].sum())

    @cached_property
    def misfit(self) -> float:
        return float(self.squares[:2].sum()) / self.window.count

    @cached_property
    def model_error(self) -> float:
        """The part of the misfit that is surely no white noise."""
        return max(
            self.misfit - self.white * (1 + LIMITS.chance_sigmas / math.sqrt(self.window.independent)), 0.0
        )

    @cached_property
    def variance(self) -> float:
        """Of the measurement, about its mean."""
        return float(scatter(self.residual + self.predicted, self.window.ok, 1).variance[:2].sum())

    @cached_property
    def weights(self) -> Weights:
        """For each channel. Model error does not average out, so it counts as few independent values."""
        window, floor = self.window, (MODEL_ERROR.noise_floor * self.force_rms) ** 2 + 1e-18
        errors = np.array([self.model_error / 2] * 2 + [self.squares[2] / window.count - self._whites[2]])
        repeats = max(window.count / window.setup.model_error_values, 1.0)
        noise, ripple = self._whites * window.setup.lag + floor, max(self.variance - self.white, 0.0)
        return regression.anchored(
            window.setup, noise + errors * repeats, noise, window.count, window.shift_n, ripple
        )

    def equations(self, weights: Weights) -> Equations:
        return regression.normal_equations(self.linear, weights, self.window.encoder)

    def prior(self, pinned: bool = False) -> tuple[Floats, Floats]:
        """Mean and precision of each parameter; `pinned` holds the offsets where they are."""
        window, mean = self.window, np.zeros(SIZE)
        spread = spreads(window.setup.geometry.step_rad, self.kc, 1.0)
        mean[PHASE], mean[SPEED] = self.parameters[PHASE], window.setup.geometry.step_rad
        mean[LAW], mean[OFFSET] = typical_law(self.kc), window.offset
        spread[ARC] = np.where(window.free_ends, LIMITS.free_end_rad, spread[ARC])
        if pinned:
            mean[OFFSET], spread[OFFSET] = self.parameters[OFFSET], 1e-6 * self.force_rms + 1e-12
        else:  # between teeth the zero shows for itself, whatever it was before
            shows = window.setup.zero_between_teeth and not (window.setup.rings and window.zero.measured)
            spread[OFFSET] = np.sqrt(window.zero.variance + shows * (self.force_rms + window.shift_n) ** 2)
            if window.setup.rings and not shows and not window.zero.measured:  # the modes were found so
                spread[OFFSET] = 1e-6 * self.force_rms + 1e-12
        if window.revolutions < LIMITS.trend_revolutions:
            spread[TREND] = 1e-6
        return mean, spread**-2

    @cached_property
    def covariance(self) -> Floats:
        return inverse(self.equations(self.weights).matrix + np.diag(self.prior()[1]))

    def cost(self, weights: Weights, prior: tuple[Floats, Floats]) -> float:
        of_sums = weights.sums[:2] @ self.residual[:2].sum(axis=1) ** 2
        return float(weights.samples @ self.squares + of_sums + prior[1] @ (self.parameters - prior[0]) ** 2)


def _descend(fit: Fit, weights: Weights, iterations: int, pinned: bool = False) -> Fit:
    """Gauss-Newton, halving a step that does not pay."""
    prior, enough = fit.prior(pinned), LIMITS.polished_chi2 if pinned else LIMITS.rough_chi2
    if fit.window.setup.geometry.has_sharp_edge:
        enough = LIMITS.sharp_chi2
    for _ in range(iterations):
        matrix, vector = fit.equations(weights)
        gradient = vector + prior[1] * (prior[0] - fit.parameters)
        matrix += np.diag(
            1e18 * (fit.parameters == np.where(gradient > 0, HIGHEST, LOWEST))
        )  # stay on a bound
        step, cost = times(inverse(matrix + np.diag(prior[1])), gradient), fit.cost(weights, prior)
        gain = float(step @ gradient)
        for share in (share for share in (1.0, 0.4, 0.1) if share * gain > enough):
            parameters = fit.parameters + share * step
            keep_physical(parameters)
            trial = Fit(fit.window, parameters)
            if trial.cost(weights, prior) < cost:
                fit = trial
                break
        else:
            break
    return fit


def _first_guess(window: Window, start: Start) -> Fit:
    parameters = np.zeros(SIZE)
    parameters[PHASE], parameters[SPEED] = start.phase, start.speed
    parameters[LAW] = typical_law()
    parameters[[KC, RADIAL_KC]] = start.kc.real, start.kc.imag
    keep_physical(parameters)
    fit = Fit(window, parameters)
    if window.setup.zero_between_teeth and window.shift_n > 2 * fit.force_rms:
        parameters[OFFSET][: window.channels] = fit.residual.sum(axis=1) / window.count
        return Fit(window, parameters)
    return fit


def rough_fit(window: Window, starts: list[Start]) -> Fit:
    """The best fit from these starts, with the offsets free as far as the model can be trusted."""
    thin = window.thinned()
    fits = [_first_guess(thin, start) for start in starts]
    if len(fits) > 1:
        weights = Weights(np.array([2, 2, 0]) / (fits[0].white + 0.1 * fits[0].misfit + 1e-18), np.zeros(3))
        fits = [_descend(fit, weights, 3) for fit in fits]
        fits.sort(key=lambda fit: fit.cost(weights, fit.prior()))
    return converge(fits[0])


def converge(fit: Fit) -> Fit:
    for _ in range(4):  # each round's smaller model error lets the next trust the samples more
        before, fit = fit.weights.samples[0], _descend(fit, fit.weights, 5)
        if fit.weights.samples[0] < LIMITS.converged * before:
            break
    return fit


def polish(window: Window, rough: Fit, known_runout: list[float] | None) -> Fit:
    """Refine on every sample, with the offsets settled and the teeth numbered as they were before."""
    parameters, geometry = rough.parameters.copy(), window.setup.geometry
    if not window.setup.zero_between_teeth:
        variance = np.diag(rough.covariance)[OFFSET] * (MODEL_ERROR.hidden if rough.model_error else 1.0)
        if rough.model_error or not window.zero.measured:
            moved = parameters[OFFSET] - window.offset
            parameters[OFFSET] = window.offset + moved * regression.offset_trust(moved, variance)
    if known_runout is not None and not window.encoder:
        shifts = np.arange(round(TURN / geometry.period)) * geometry.period
        turned = complex(*parameters[RUNOUT]) * np.exp(-1j * shifts)
        best = int(np.abs(turned - complex(*known_runout)).argmin())
        parameters[PHASE] -= shifts[best]
        parameters[RUNOUT] = turned[best].real, turned[best].imag
    fit = Fit(replace(window, exact=True), parameters)
    return _descend(fit, fit.weights, 6, pinned=True)
