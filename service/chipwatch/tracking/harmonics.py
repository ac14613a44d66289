"""A window's force as harmonics of the spindle. That needs no model, and so works whatever rings."""

import math
from dataclasses import dataclass

import numpy as np

from chipwatch.mechanics.geometry import TURN
from chipwatch.numerics.compiled import Floats
from chipwatch.sensor.channels import ANGLE
from chipwatch.sensor.response import Complexes
from chipwatch.tracking import search
from chipwatch.tracking.fit import Window


@dataclass(frozen=True)
class Limits:
    highest_share: float = 0.45  # of the sample rate
    highest_hz: float = 8000.0  # no table dynamometer shows the force beyond
    most: int = 250  # harmonics
    speed_harmonics: int = 6  # of the tooth passing; higher ones could be taken for their neighbours
    between_teeth: float = 0.3  # weight of the other harmonics, in the search for the speed
    bins: int = 4096  # of a revolution


LIMITS = Limits()


@dataclass(frozen=True)
class Harmonics:
    """Of x and y with the zero removed, over the angle `speed` times the position, or the encoder's."""

    speed: float
    values: Complexes  # [axis, harmonic], as root mean squares; the first is the mean
    variance: float  # of the samples, x and y together
    independent: float  # samples that each value rests on

    @property
    def frequencies(self) -> Floats:
        """In rad a sample."""
        return self.speed * np.arange(self.values.shape[1], dtype=np.float64)

    @property
    def powers(self) -> Floats:
        """Of each harmonic from the first on, x and y together."""
        return np.asarray((np.abs(self.values[:, 1:]) ** 2).sum(axis=0))


def rms_values(spectrum: Complexes) -> Complexes:
    """From Fourier coefficients along the last axis."""
    return np.asarray(spectrum * np.where(np.arange(spectrum.shape[-1]), math.sqrt(2), 1.0))


def _filled(window: Window) -> Floats:
    at, values = window.positions, window.samples[window.ok, :2] - (window.zero.value + window.offset)[:2]
    return np.array([np.interp(at, at[window.ok], column) for column in values.T])


def find_speed(window: Window) -> float:
    """The speed, in rad a sample, whose harmonics hold the most power."""
    setup, signal = window.setup, _filled(window)
    if window.encoder:
        at, programmed = window.positions[window.ok], setup.geometry.step_rad
        return programmed + float(
            np.polyfit(at, np.unwrap(window.samples[window.ok, ANGLE] - programmed * at), 1)[0]
        )
    size, teeth = 1 << (8 * signal.shape[1]).bit_length(), setup.config.tool.teeth
    tapered = (signal - signal.mean(axis=1, keepdims=True)) * np.hanning(signal.shape[1])
    power = (np.abs(np.fft.rfft(tapered, size)) ** 2).sum(axis=0)
    orders = np.arange(
        1, max(min(LIMITS.speed_harmonics * teeth, int(LIMITS.highest_share * setup.samples_per_turn)), 1) + 1
    )
    speeds = setup.geometry.step_rad * (1 + search.LIMITS.speed_range * np.linspace(-1, 1, 601))
    bins = np.arange(power.size)
    found = np.interp(np.outer(speeds, orders) * size / TURN, bins, power)
    return float(speeds[(found @ np.where(orders % teeth, LIMITS.between_teeth, 1.0)).argmax()])


def analyse(window: Window, speed: float) -> Harmonics:
    """Weights that rise and fall over one revolution keep the harmonics apart in a window of any length."""
    signal, at, turn, bins = _filled(window), window.positions, TURN / speed, LIMITS.bins
    highest = min(LIMITS.highest_share, LIMITS.highest_hz / window.setup.config.signal.sample_rate_hz)
    count = max(min(int(highest * turn), LIMITS.most), 1) + 1
    angles = speed * at
    if window.encoder:
        angles += np.interp(at, at[window.ok], np.unwrap((window.samples[:, ANGLE] - angles)[window.ok]))
    weights = np.minimum(np.minimum(at + 0.5, at.size - 0.5 - at), min(turn, max(at.size - turn, 1.0)))
    weights /= weights.sum()
    place, mean = np.round(angles * bins / TURN).astype(np.int64) % bins, signal @ weights
    centred = signal - mean[:, None]
    values = rms_values(np.fft.rfft([np.bincount(place, row * weights, bins) for row in centred])[:, :count])
    values[:, 0] = mean
    return Harmonics(speed, values, float((centred**2 @ weights).sum()), 1 / float(weights @ weights))
