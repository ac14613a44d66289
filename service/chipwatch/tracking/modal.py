"""The dynamometer's modes, from the cut itself: law and modes are fitted together to the spindle's harmonics.

The mean force does not ring. It gives the first law, and it anchors the fit: modes could explain a waveform
of any size. For each phase a greedy search among many modes then gives a start, and Levenberg-Marquardt
refines the best few. A mode stays only if the fit needs it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from chipwatch.config import MAX_MODES, ModeConfig, ModesConfig
from chipwatch.mechanics.geometry import TURN
from chipwatch.mechanics.laws import typical_law
from chipwatch.numerics.compiled import Floats
from chipwatch.sensor.response import Complexes, Modes
from chipwatch.tracking import fit, regression
from chipwatch.tracking.fit import Window
from chipwatch.tracking.harmonics import Harmonics, rms_values
from chipwatch.tracking.parameters import (
    ARC,
    BEARS_ON,
    HIGHEST,
    KC,
    LAW,
    LOWEST,
    PATH,
    PHASE,
    RADIAL_KC,
    RUNOUT,
    SIZE,
    SPEED,
    TREND,
    spreads,
)
from chipwatch.tracking.regression import MODEL_ERROR


@dataclass(frozen=True)
class Limits:
    lowest_hz: float = 250.0  # a table dynamometer with a workpiece that rings lower is unfit for milling
    dampings: tuple[float, ...] = (0.025, 0.06, 0.13)  # that are searched
    damping_range: tuple[float, float] = (0.012, 0.4)
    # Damping and share; the next are their sigmas, the first as a log.
    usual: tuple[float, float] = (0.05, 0.4)
    unusual: tuple[float, float] = (0.5, 0.5)
    most_share: float = 1.3
    # Beyond the first, the sum of shares costs with this sigma.
    total_share: tuple[float, float] = (1.0, 0.05)
    frequency_step: float = 0.02  # of the search, relative
    phases: int = 36  # searched, over the force's period
    starts: int = 4  # phases that are refined
    least_gain: float = 0.006  # share of its axis's ripple that a mode must explain
    evidence_chi2: float = 10.0  # that a mode must gain
    error_values: float = 200.0  # independent ones, of the misfit: so a mode must take 5 % off it
    runout_error: float = 0.25  # of a harmonic between the teeth's: real teeth differ by more than run-out
    iterations: int = 15


LIMITS = Limits()
_FREE = np.array(
    [a for a in range(SIZE) if a not in (SPEED, TREND, *range(ARC.stop, PATH.stop)) and BEARS_ON[a, :2].all()]
)


@dataclass(frozen=True)
class Solution:
    """A row of `modes` is log frequency in rad a sample, log damping and share; `axes` has its axis."""

    parameters: Floats
    modes: Floats
    axes: tuple[int, ...]
    cost: float = math.inf

    def without(self, mode: int) -> "Solution":
        return replace(
            self, modes=np.delete(self.modes, mode, axis=0), axes=self.axes[:mode] + self.axes[mode + 1 :]
        )

    def plus(self, axis: int, mode: Floats) -> "Solution":
        return replace(self, modes=np.vstack([self.modes, mode]), axes=(*self.axes, axis))


def _filters(modes: Floats) -> Modes:
    return Modes.of(np.exp(modes[:, 0]), np.exp(modes[:, 1]), modes[:, 2])


class Problem:
    """The harmonics, and the rigid force's with their slopes at one set of parameters."""

    def __init__(self, window: Window, harmonics: Harmonics) -> None:
        self.window, self.harmonics, self.seen = window, harmonics, harmonics.values
        self._orders, self._frequencies = np.arange(self.seen.shape[1]), harmonics.frequencies
        self._per_hz = TURN / window.setup.config.signal.sample_rate_hz
        low, high = LIMITS.damping_range
        self._lowest = np.array([math.log(LIMITS.lowest_hz * self._per_hz), math.log(low), 0.0])
        self._highest = np.array([math.log(self._frequencies[-1]), math.log(high), LIMITS.most_share])
        first = np.zeros(SIZE)
        first[SPEED], first[LAW] = harmonics.speed, typical_law()
        first[[KC, RADIAL_KC]] = window.mean_kc.real, window.mean_kc.imag
        self.first = first
        self.weigh(self.seen)

    @property
    def has_room(self) -> bool:
        """The sample rate is high enough for a mode to show."""
        return bool(self._highest[0] > self._lowest[0])

    def amplification(self, order: int) -> float:
        """A harmonic's size over the rigid one that goes with the mean force, or with the other harmonics."""
        self.linearise(self.first)
        ratios = np.linalg.norm(self.seen, axis=0) / (np.linalg.norm(self._force, axis=0) + 1e-30)
        teeth = self.window.setup.config.tool.teeth
        return float(ratios[order] / min(np.median(ratios[::teeth][:5]), 1.0))

    def linearise(self, parameters: Floats) -> None:
        geometry, steps = self.window.setup.geometry, max(256, 1 << (3 * self._orders.size).bit_length())
        rows, chips = np.empty((steps, geometry.columns)), np.empty(steps)
        geometry.fill(
            np.arange(steps) * TURN / steps,
            parameters[RUNOUT],
            parameters[LAW],
            rows,
            chips,
            parameters[PATH],
        )
        linear = regression.linearise(rows, np.ones(steps, bool), 2, parameters, np.zeros(3), 1, steps)
        spectra = np.fft.rfft(np.concatenate([linear.predicted[:, None], linear.slopes[:, _FREE]], axis=1))
        spectra = rms_values(spectra[..., : self._orders.size]) / steps
        self._at, self._force, self._slopes = parameters, spectra[:, 0], spectra[:, 1:]
        self._slopes[:, 0] = 0  # the phase is applied exactly

    def weigh(self, residual: Complexes) -> None:
        harmonics, powers = self.harmonics, np.abs(residual[:, 1:]) ** 2
        noise = max(harmonics.variance - float(harmonics.powers.sum()), 0.0) / 2 / harmonics.independent
        misfit = noise + max(float(powers.sum()) - 2 * noise * powers.size, 0.0) / LIMITS.error_values
        of_teeth = self._orders % round(TURN / self.window.setup.geometry.period) == 0
        variance = (
            misfit + (np.where(of_teeth, MODEL_ERROR.harmonic, LIMITS.runout_error) * np.abs(self.seen)) ** 2
        )
        variance[:, 0] = noise + (MODEL_ERROR.mean * np.linalg.norm(self.seen[:, 0])) ** 2
        self._weights = (variance + 1e-18) ** -0.5

    def _rigid(self, parameters: Floats) -> Complexes:
        return np.asarray(self._force + (parameters - self._at)[_FREE] @ self._slopes)

    def _gain(self, solution: Solution, ringing: Complexes) -> Complexes:
        return np.asarray(1 + np.equal.outer((0, 1), solution.axes) @ ringing)

    def residual(self, solution: Solution) -> Complexes:
        gain = self._gain(solution, _filters(solution.modes).ringing(self._frequencies))
        turned = np.exp(1j * self._orders * solution.parameters[PHASE])
        return np.asarray(self.seen - gain * turned * self._rigid(solution.parameters))

    @cached_property
    def _belief(self) -> tuple[Floats, Floats]:
        """Mean and sigma of the parameters. The zero is none of them: the modes would play with it."""
        mean, spread = self.first.copy(), spreads(1.0, abs(self.first[KC]) + 1, 1.0)
        spread[ARC] = np.where(self.window.free_ends, fit.LIMITS.free_end_rad, spread[ARC])
        spread[PHASE] = 1e-6 if self.window.encoder else 1e3
        return mean[_FREE], spread[_FREE]

    def _prior(self, solution: Solution) -> tuple[Floats, Floats]:
        """Precision, and the gradient towards the prior."""
        (mean, spread), modes, (damping, share) = self._belief, solution.modes, LIMITS.usual
        weights = np.concatenate([spread, np.tile([1e3, *LIMITS.unusual], len(modes))]) ** -2
        apart = np.concatenate(
            [mean - solution.parameters[_FREE], ([0, math.log(damping), share] - modes).ravel()]
        )
        precision, gradient = np.diag(weights), weights * apart
        for axis in (0, 1):
            shares = np.concatenate(
                [np.zeros(_FREE.size), np.outer(np.equal(solution.axes, axis), [0, 0, 1]).ravel()]
            )
            if (excess := float(modes[:, 2] @ np.equal(solution.axes, axis)) - LIMITS.total_share[0]) > 0:
                precision += np.outer(shares, shares) / LIMITS.total_share[1] ** 2
                gradient -= shares * excess / LIMITS.total_share[1] ** 2
        return precision, gradient

    def _costed(self, solution: Solution) -> Solution:
        (mean, spread), modes, (most, sigma) = self._belief, solution.modes, LIMITS.total_share
        apart = (modes[:, 1:] - [math.log(LIMITS.usual[0]), LIMITS.usual[1]]) / LIMITS.unusual
        excess = np.maximum(np.equal.outer((0, 1), solution.axes) @ modes[:, 2] - most, 0) / sigma
        parts = (
            self._weights * self.residual(solution),
            (solution.parameters[_FREE] - mean) / spread,
            apart,
            excess,
        )
        return replace(solution, cost=sum(float(np.vdot(part, part).real) for part in parts))

    def equations(self, solution: Solution) -> tuple[Floats, Floats]:
        modes, count, step = solution.modes, len(solution.axes), 1e-5
        moved = np.concatenate([modes, *(modes + step * along for along in np.eye(3))])
        ringing = _filters(moved).ringing(self._frequencies).reshape(4, count, self._orders.size)
        turned, rigid = (
            np.exp(1j * self._orders * solution.parameters[PHASE]),
            self._rigid(solution.parameters),
        )
        shown = self._gain(solution, ringing[0]) * turned
        slopes = np.zeros((_FREE.size + 3 * count, *rigid.shape), complex)
        slopes[: _FREE.size] = self._slopes.swapaxes(0, 1) * shown
        slopes[0] = 1j * self._orders * shown * rigid
        for m, axis in enumerate(solution.axes):
            slopes[_FREE.size + 3 * m :][:3, axis] = (
                (ringing[1:, m] - ringing[0, m]) / step * turned * rigid[axis]
            )
        slopes = (slopes * self._weights).reshape(len(slopes), -1).view(np.float64)
        residual = ((self.seen - shown * rigid) * self._weights).ravel().view(np.float64)
        precision, gradient = self._prior(solution)
        return slopes @ slopes.T + precision, slopes @ residual + gradient

    def refine(self, solution: Solution, iterations: int = LIMITS.iterations) -> Solution:
        solution, caution = self._costed(solution), 1e-3
        for _ in range(iterations):
            matrix, vector = self.equations(solution)
            values = np.concatenate([solution.parameters[_FREE], solution.modes.ravel()])
            lowest, highest = (
                np.concatenate([fixed[_FREE], np.tile(own, len(solution.axes))])
                for fixed, own in ((LOWEST, self._lowest), (HIGHEST, self._highest))
            )
            held = 1e12 * (values == np.where(vector > 0, highest, lowest))
            for _ in range(5):
                step = np.linalg.solve(matrix + np.diag((caution + held) * matrix.diagonal()), vector)
                moved, parameters = np.clip(values + step, lowest, highest), solution.parameters.copy()
                parameters[_FREE] = moved[: _FREE.size]
                trial = self._costed(Solution(parameters, moved[_FREE.size :].reshape(-1, 3), solution.axes))
                if trial.cost < solution.cost:
                    break
                caution *= 8
            else:
                break
            gain, solution, caution = solution.cost - trial.cost, trial, caution / 5
            if gain < 0.1 + 0.003 * solution.cost:
                break
        return solution

    def settle(self, solution: Solution) -> Solution:
        """Refine, with slopes and weights that are renewed at the solution."""
        for _ in range(3):
            before = self._weights
            self.linearise(solution.parameters)
            self.weigh(self.residual(solution))
            solution = self.refine(solution)
            if np.median(self._weights / before) < 1.2:
                break
        return solution

    @cached_property
    def _candidates(self) -> tuple[Floats, Complexes]:
        frequencies = np.arange(self._lowest[0], self._highest[0], LIMITS.frequency_step)
        modes = np.array([[f, math.log(damping), 1.0] for f in frequencies for damping in LIMITS.dampings])
        return modes, _filters(modes).ringing(self._frequencies)

    def _best_modes(self, rigid: Complexes, residuals: Complexes) -> tuple[Floats, Complexes, Floats]:
        """For each of an axis's `residuals`: the best mode, its ringing, and the power gained."""
        modes, ringing = self._candidates
        agreement = ((residuals.conj() * rigid) @ ringing.T).real
        power = np.abs(ringing) ** 2 @ np.abs(rigid) ** 2 + 1e-300
        shares = np.clip(agreement / power, 0, LIMITS.total_share[0])
        gains, rows = shares * (2 * agreement - shares * power), np.arange(len(residuals))
        best = gains.argmax(axis=1)
        found = np.column_stack([modes[best, :2], shares[rows, best]])
        return found, found[:, 2:] * ringing[best] * rigid, gains[rows, best]

    def starts(self) -> list[Solution]:
        """Two modes an axis for every phase, each chosen twice in turn. The best phases come first."""
        self.linearise(self.first)
        geometry = self.window.setup.geometry
        count = (
            1 if self.window.encoder else LIMITS.phases * round(geometry.period * geometry.tool.teeth / TURN)
        )
        phases, misfit, found = np.arange(count) * geometry.period / count, np.zeros(count), []
        for axis, rigid in enumerate(self._force):
            left = self.seen[axis] * np.exp(-1j * np.outer(phases, self._orders)) - rigid
            chosen = [(left.real, np.zeros_like(left), misfit)] * 2
            for slot in (0, 1, 0, 1):
                left = left + chosen[slot][1]
                chosen[slot] = self._best_modes(rigid, left)
                left = left - chosen[slot][1]
            misfit = misfit + (np.abs(left) ** 2).sum(axis=1)
            found += [(axis, modes, gains > self._least_gains[axis]) for modes, _, gains in chosen]
        valleys = np.flatnonzero((misfit <= np.roll(misfit, 1)) & (misfit <= np.roll(misfit, -1)))
        starts = []
        for at in valleys[misfit[valleys].argsort(kind="stable")][: LIMITS.starts]:
            start = Solution(self.first.copy(), np.empty((0, 3)), ())
            start.parameters[PHASE] = phases[at]
            for axis, modes, matters in found:
                start = start.plus(axis, modes[at]) if matters[at] else start
            starts.append(start)
        return starts

    @cached_property
    def _least_gains(self) -> Floats:
        return np.asarray(LIMITS.least_gain * (np.abs(self.seen[:, 1:]) ** 2).sum(axis=1))

    def _needs(self, more: Solution, fewer: Solution, axis: int) -> bool:
        """The mode that `more` has beyond `fewer` is no chance, and explains a fair part of its axis."""
        gain = float((np.abs(self.residual(fewer)) ** 2 - np.abs(self.residual(more)) ** 2)[axis].sum())
        return more.cost < fewer.cost - LIMITS.evidence_chi2 and gain > self._least_gains.item(axis)

    def grown(self, solution: Solution) -> Solution:
        """With the modes that the fit needs, and no others."""
        for axis in (0, 1) * MAX_MODES:
            if solution.axes.count(axis) < MAX_MODES:
                weights, turned = self._weights[axis], np.exp(1j * self._orders * solution.parameters[PHASE])
                rigid, left = turned * self._rigid(solution.parameters)[axis], self.residual(solution)[axis]
                mode, _, gain = self._best_modes(weights * rigid, (weights * left)[None])
                if gain[0] > LIMITS.evidence_chi2 / 5:
                    trial = self.refine(solution.plus(axis, mode[0]))
                    solution = self.settle(trial) if self._needs(trial, solution, axis) else solution
        for at in reversed(range(len(solution.axes))):
            trial = self.refine(solution.without(at), LIMITS.iterations // 3)
            solution = solution if self._needs(solution, trial, solution.axes[at]) else trial
        return solution

    def solve(self) -> Solution:
        starts = self.starts()
        self.weigh(self.residual(starts[0]))
        return self.grown(self.settle(min(map(self.refine, starts), key=lambda solution: solution.cost)))

    def published(self, solution: Solution) -> ModesConfig:
        axes: tuple[list[ModeConfig], list[ModeConfig]] = ([], [])
        for (frequency, damping, share), axis in sorted(
            zip(solution.modes.tolist(), solution.axes, strict=True)
        ):
            hz = math.exp(frequency) / self._per_hz
            axes[axis].append(ModeConfig(frequency_hz=hz, damping_ratio=math.exp(damping), share=share))
        return ModesConfig(x=axes[0], y=axes[1])
