"""The measuring chain: mounting, ringing, zero, noise, spikes, range, resolution and lost samples."""

import math

import numpy as np

from chipwatch_sim.coefficients import Floats
from chipwatch_sim.scenario import Scenario
from chipwatch_sim.timeline import Indices


def on_table(force: Floats, feed_direction_deg: Floats) -> Floats:
    """From the feed's frame to the table's axes."""
    table = force.copy()
    if feed_direction_deg.any():
        cos, sin = np.cos(np.radians(feed_direction_deg)), np.sin(np.radians(feed_direction_deg))
        table[:2] = cos * force[0] - sin * force[1], sin * force[0] + cos * force[1]
    return table


def mount(scenario: Scenario, table: Floats) -> Floats:
    """From the table's axes to the dynamometer's channels, still in newtons."""
    channels = np.empty_like(table)
    for axis, row in zip(scenario.axes, table, strict=False):
        channels["xyz".index(axis[-1])] = -row if axis.startswith("-") else row
    return channels


class Sensor:
    """Takes the samples of one record in order."""

    def __init__(self, scenario: Scenario, noise_n: Floats) -> None:
        self._scenario = scenario
        self._noise_n = noise_n
        # A stream for each purpose, so that adding a channel or spikes leaves the other noise as it was.
        self._spikes, *self._noise = np.random.default_rng(scenario.seed).spawn(1 + len(noise_n))
        self._ringing: Floats | None = None

    def zero_n(self, index: Indices) -> Floats:
        scenario = self._scenario
        zero = np.reshape(scenario.offset_n, (-1, 1)).astype(float)
        if np.any(scenario.drift_n_per_s):
            zero = zero + np.reshape(scenario.drift_n_per_s, (-1, 1)) * (index / scenario.sample_rate_hz)
        for at_s, step_n in scenario.zero_steps:
            zero = zero + np.reshape(step_n, (-1, 1)) * (index >= scenario.index_at(at_s))
        return np.broadcast_to(zero, (len(scenario.channels), len(index)))

    def measure(self, index: Indices, force: Floats, zero_n: Floats) -> Floats:
        """What the acquisition reads for a mounted force. A lost sample is NaN."""
        scenario = self._scenario
        signal = self._ring(force) + zero_n
        for row, sigma, random in zip(signal, self._noise_n, self._noise, strict=True):
            if sigma:
                row += sigma * random.standard_normal(len(row))
        if scenario.spikes_per_s:
            chance, channel, sign = self._spikes.random((len(index), 3)).T
            hit = np.flatnonzero(chance < scenario.spikes_per_s / scenario.sample_rate_hz)
            signal[(channel[hit] * len(signal)).astype(int), hit] += scenario.spike_n * np.sign(
                sign[hit] - 0.5
            )
        if scenario.quantum_n:
            signal = np.round(signal / scenario.quantum_n) * scenario.quantum_n
        if scenario.clip_n:
            signal = np.clip(signal, -scenario.clip_n, scenario.clip_n)
        for start_s, length_s in scenario.gaps:
            lost = index.searchsorted([scenario.index_at(start_s), scenario.index_at(start_s + length_s)])
            signal[:, slice(*lost)] = np.nan
        return np.asarray(signal / scenario.scale)

    def _ring(self, force: Floats) -> Floats:
        """ω² / (s² + 2ζωs + ω²), by the bilinear transform that keeps the resonance at its frequency."""
        scenario = self._scenario
        if scenario.ringing_hz is None:
            return force
        from scipy.signal import lfilter, lfilter_zi  # takes a second to import

        w = math.tan(math.pi * scenario.ringing_hz / scenario.sample_rate_hz)
        damping = 2 * scenario.ringing_damping * w
        b = w * w * np.array([1.0, 2.0, 1.0])
        a = np.array([1 + damping + w * w, 2 * (w * w - 1), 1 - damping + w * w])
        if self._ringing is None:  # at rest under the first sample's load
            self._ringing = np.outer(force[:, 0], lfilter_zi(b, a))
        rung, self._ringing = lfilter(b, a, force, zi=self._ringing)
        return np.asarray(rung)
