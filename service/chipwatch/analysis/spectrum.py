"""Finds the lines in a force spectrum, and which of them is the teeth passing."""

from dataclasses import dataclass

import numpy as np

from chipwatch.recordings.table import Floats, Integers

WINDOW = 1 << 16
"""Samples in the stretch whose spectrum is taken."""

_PADDING = 4
_FEWEST_PERIODS = 3
_LOWEST_HZ = 2.0
_ABOVE_FLOOR = 8.0
_STRONG = 0.4
_ABOVE_RUN_OUT = 2.0
_MAINS_HZ = (50, 60)


@dataclass(frozen=True)
class Line:
    hz: float
    amplitude: float


class Loudest:
    """Keeps the window in which the forces vary most, which is in the cut."""

    def __init__(self, channels: int) -> None:
        self.forces = np.empty((channels, 0))
        self.start = 0
        self._loudness = -1.0
        self._recent = np.empty((0, channels))
        self._numbers = np.empty(0, dtype=np.int64)

    def add(self, numbers: Integers, values: Floats) -> None:
        whole = (np.abs(values) < 1e30).all(axis=1)
        self._numbers = np.concatenate([self._numbers, numbers[whole]])
        self._recent = np.concatenate([self._recent, values[whole]])
        if not len(self._numbers):
            return
        kept = self._numbers > self._numbers[-1] - WINDOW
        self._numbers, self._recent = self._numbers[kept], self._recent[kept]
        loudness = float(self._recent.var(axis=0).sum()) * len(self._numbers)
        if loudness > self._loudness:
            every = np.arange(self._numbers[0], self._numbers[-1] + 1)
            self.forces = np.array([np.interp(every, self._numbers, column) for column in self._recent.T])
            self.start, self._loudness = int(every[0]), loudness


def find_lines(forces: Floats, rate_hz: float) -> list[Line]:
    """The peaks that stand clear of the spectrum around them, strongest first. One row a channel."""
    count = forces.shape[1]
    if count < 64:
        return []
    ramp = np.linspace(-1, 1, count)
    level = forces - forces.mean(axis=1, keepdims=True)
    level -= np.outer(level @ ramp / (ramp @ ramp), ramp)
    spectra = np.fft.rfft(level * np.hanning(count), _PADDING * count)
    amplitude = np.sqrt((np.abs(spectra) ** 2).sum(axis=0)) * 4 / count
    bin_hz = rate_hz / (_PADDING * count)
    peaks = np.flatnonzero((amplitude[1:-1] > amplitude[:-2]) & (amplitude[1:-1] >= amplitude[2:])) + 1
    peaks = peaks[peaks >= max(_FEWEST_PERIODS * _PADDING, _LOWEST_HZ / bin_hz)]
    least = 1e-9 * float(np.abs(forces).max())
    lines: list[Line] = []
    for peak in peaks[np.argsort(-amplitude[peaks])][:60]:
        # Drift has a spectrum that falls steeply, so the floor is taken on each side and the higher counts.
        reach = max(peak // 3, 30 * _PADDING)
        floor = max(
            np.quantile(side, 0.3)
            for side in np.split(amplitude[max(peak - reach, 0) : peak + reach], [min(reach, peak)])
        )
        before, top, after = amplitude[peak - 1 : peak + 2]
        hz = float(peak + 0.5 * (before - after) / (before - 2 * top + after)) * bin_hz
        apart = all(abs(hz - line.hz) > max(0.03 * hz, 3 * _PADDING * bin_hz) for line in lines)
        if top > max(_ABOVE_FLOOR * floor, least, 0.02 * lines[0].amplitude if lines else 0) and apart:
            lines.append(Line(hz, float(top)))
    return lines


def tooth_passing_hz(lines: list[Line]) -> float | None:
    """The lowest strong line, unless that is the spindle's, which run-out adds below a stronger one.

    A ringing dynamometer can also lift a multiple above the lowest line, but then the second harmonic is
    there as well.
    """
    if not lines:
        return None
    if clear := [line.hz for line in lines if _stands_out_of_run_out(line, lines)]:
        return min(clear)
    strongest = lines[0]
    lowest = min(
        (line for line in lines if line.amplitude >= _STRONG * strongest.amplitude), key=lambda x: x.hz
    )
    multiples = {round(line.hz / lowest.hz): line for line in lines[::-1] if _is_multiple(line.hz, lowest.hz)}
    second = multiples.get(2)
    if second and second.amplitude > lowest.amplitude:
        return second.hz
    teeth = round(strongest.hz / lowest.hz)
    rings = teeth > 3 and second is not None and second.amplitude > 0.3 * lowest.amplitude
    return strongest.hz if multiples.get(teeth) is strongest and not rings else lowest.hz


def _stands_out_of_run_out(teeth: Line, lines: list[Line]) -> bool:
    """All strong lines are its multiples, and a weak one is the spindle's, for three teeth or more.

    It then is the teeth's, however far a resonance lifts a multiple above it.
    """
    others = [line for line in lines if line.hz < teeth.hz or not _is_multiple(line.hz, teeth.hz)]
    below = [
        line for line in others if line.hz < teeth.hz and all(abs(line.hz - hz) > 0.5 for hz in _MAINS_HZ)
    ]
    spindle = min((line.hz for line in below if line.amplitude > 0.7 * below[0].amplitude), default=teeth.hz)
    return (
        2.5 < teeth.hz / spindle < 12.5
        and _is_multiple(teeth.hz, spindle)
        and all(_ABOVE_RUN_OUT * line.amplitude < teeth.amplitude for line in others)
    )


def _is_multiple(hz: float, base_hz: float) -> bool:
    return abs(hz / base_hz - round(hz / base_hz)) < 0.05
