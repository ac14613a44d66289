"""How dynamometer and amplifier answer to the continuous force: modes, cross-talk, low-pass, delay."""

import cmath
import math
from collections.abc import Callable

import numpy as np

from chipwatch_sim.coefficients import Floats
from chipwatch_sim.scenario import Scenario
from chipwatch_sim.timeline import Indices

# The force is evaluated between the samples too, at least this often.
STEPS_PER_REVOLUTION = 1000
STEPS_PER_CYCLE = 8  # of the highest resonance
MOST_STEPS_PER_SAMPLE = 64
STEPS_AT_ONCE = 2**15  # bounds the memory
DRIFT_STAGES = 200  # in which drifting modes cross the cut


class Resonance:
    """ω² / (s² + 2ζωs + ω²), starting at rest under its first load.

    With the pole p = -ζω + iω√(1 - ζ²), the output is Re((1 + i Re p / Im p) z) where z' = p (z - load).
    The convolution is summed by the trapezoidal rule. That misses the same small amount at every
    frequency, and a direct term makes it up.
    """

    def __init__(self, frequency_hz: float, damping_ratio: float, step_s: float) -> None:
        direction = complex(-damping_ratio, math.sqrt(1 - damping_ratio**2))
        self._pole = 2 * math.pi * frequency_hz * step_s * direction
        self._state: np.ndarray | None = None

    def answer(self, load: Floats, detuning: float = 1.0) -> Floats:
        from scipy.signal import lfilter  # takes a second to import

        pole = self._pole * detuning
        decay, weight = cmath.exp(pole), -pole / 2
        static = weight * (1 + decay) / (1 - decay)
        if self._state is None:
            self._state = np.array([(static - weight) * load[0]])
        z, self._state = lfilter([weight, weight * decay], [1, -decay], load, zi=self._state)
        return np.asarray((complex(1, pole.real / pole.imag) * (z + (1 - static) * load)).real)


class Response:
    """Takes the samples of one record in order. `force_at` gives the force on the table's axes."""

    def __init__(self, scenario: Scenario, force_at: Callable[[Floats], Floats]) -> None:
        self._scenario = scenario
        self._force_at = force_at
        rate = scenario.sample_rate_hz
        modes = [("xyz".index(axis), mode) for axis, listed in scenario.modes.items() for mode in listed]
        highest_hz = max([scenario.low_pass_hz or 0.0, *(mode[0] for _, mode in modes)])
        rpm = max([scenario.spindle_rpm, *(change.spindle_rpm or 0.0 for change in scenario.changes)])
        needed_hz = max(STEPS_PER_REVOLUTION * rpm / 60, STEPS_PER_CYCLE * highest_hz)
        self._steps = min(math.ceil(needed_hz / rate), MOST_STEPS_PER_SAMPLE) if highest_hz else 1
        step_s = 1 / (rate * self._steps)
        self._modes = [
            (row, Resonance(mode[0], mode[1], step_s), mode[2], mode[3] if len(mode) > 3 else 0.0)
            for row, mode in modes
        ]
        self._low_passes = [
            Resonance(scenario.low_pass_hz, math.sqrt(0.5), step_s)
            for _ in scenario.channels
            if scenario.low_pass_hz
        ]

    def shown(self, index: Indices) -> Floats:
        """The force as the amplifier puts it out at these consecutive samples, on the table's axes."""
        pieces = np.array_split(index, math.ceil(len(index) * self._steps / STEPS_AT_ONCE))
        return np.concatenate([self._shown(piece) for piece in pieces], axis=1)

    def _shown(self, index: Indices) -> Floats:
        scenario, steps = self._scenario, self._steps
        between = (index[:, None] - np.arange(steps)[::-1] / steps).ravel()
        force = self._force_at(np.maximum(between - scenario.delay_s * scenario.sample_rate_hz, 0))
        shown = force.copy()
        shown[:2] += np.reshape(scenario.crosstalk_percent, (-1, 1)) / 100 * force[1::-1]
        for part, detuning in self._stages(between):
            for row, resonance, share, cross_share in self._modes:
                load = share * force[row, part] + cross_share * force[int(row == 0), part]
                shown[row, part] += resonance.answer(load, detuning) - load
        for row, low_pass in enumerate(self._low_passes):
            shown[row] = low_pass.answer(shown[row])
        return shown[:, steps - 1 :: steps]

    def _stages(self, between: Floats) -> list[tuple[slice, float]]:
        """Parts of these instants, each with the factor on the modes' frequencies."""
        scenario = self._scenario
        if not scenario.mode_drift_percent:
            return [(slice(None), 1.0)]
        done = np.clip((between / scenario.sample_rate_hz - scenario.air_before_s) / scenario.cut_s, 0, 1)
        stages, starts = np.unique(np.round(done * DRIFT_STAGES), return_index=True)
        return [
            (slice(start, end), 1 + scenario.mode_drift_percent / 100 * stage / DRIFT_STAGES)
            for stage, start, end in zip(stages, starts, [*starts[1:], None], strict=True)
        ]
