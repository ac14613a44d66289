"""The tool angle from one pulse a revolution, block by block and without looking ahead."""

import numpy as np

from chipwatch.recordings.table import Floats

LOW, HIGH = 0.35, 0.65
"""Shares of the signal's range. A pulse counts as it rises through HIGH, after it has been under LOW."""
SPEED_RANGE = 0.25
"""Pulses further than this from the programmed spacing are noise, or one was missed."""
STEADINESS = 0.05
"""By how much a revolution may differ from the one before."""
FEWEST_PULSES, MOST_PULSES = 3, 5
"""A line through the last few averages out the sampling of the edge, and still follows the speed."""
OVERDUE_REVOLUTIONS = 1.25


class Tacho:
    """The result does not depend on how the samples are split into blocks."""

    def __init__(self, revolution: float, angle_at_pulse_deg: float = 0.0) -> None:
        self.revolution = revolution
        """Samples a revolution, as programmed. Set it anew when the speed changes."""
        self._angle_at_pulse_deg = angle_at_pulse_deg
        self._lowest, self._highest = np.inf, -np.inf
        self._is_high = True
        self._last = -2, np.nan  # the latest sample's number and value
        self._pulses: list[float] = []
        self._line = np.nan, np.nan  # when the latest revolution began, and its length

    def push(self, index: int, signal: Floats) -> Floats:
        """The angle in degrees at the samples from `index` on. NaN until three pulses have come evenly."""
        if not len(signal):
            return np.empty(0)
        lines, firsts = [self._line], []
        for first, time in self._edges(index, np.where(np.abs(signal) < 1e30, signal, np.nan)):
            lines.append(self._add_pulse(time))
            firsts.append(first)
        self._line = lines[-1]
        numbers = index + np.arange(len(signal))
        began, length = np.array(lines)[np.searchsorted(firsts, numbers, side="right")].T
        turns = (numbers - began) / length
        return np.where(turns < OVERDUE_REVOLUTIONS, (360 * turns + self._angle_at_pulse_deg) % 360, np.nan)

    def _edges(self, index: int, signal: Floats) -> list[tuple[int, float]]:
        """For each rising edge, the first sample after it and its time between the samples."""
        lowest = np.fmin.accumulate(np.append(self._lowest, signal))[1:]
        highest = np.fmax.accumulate(np.append(self._highest, signal))[1:]
        with np.errstate(invalid="ignore"):
            low, high = (lowest + share * (highest - lowest) for share in (LOW, HIGH))
        above = np.append(self._is_high, signal > high)
        decided = above | np.append(True, signal <= low)
        is_high = above[np.maximum.accumulate(np.where(decided, np.arange(len(above)), 0))]
        before = np.append(self._last[1] if self._last[0] == index - 1 else np.nan, signal)
        self._lowest, self._highest, self._is_high = lowest[-1], highest[-1], bool(is_high[-1])
        self._last = index + len(signal) - 1, signal[-1]
        return [
            (index + i, index + i - (signal[i] - high[i]) / (signal[i] - before[i]))
            for i in np.flatnonzero(is_high[1:] & ~is_high[:-1]).tolist()
            if before[i] < signal[i]
        ]

    def _add_pulse(self, time: float) -> tuple[float, float]:
        pulses = [*self._pulses, time][-MOST_PULSES:]
        spacing = np.diff(pulses)
        if len(spacing) and abs(spacing[-1] / self.revolution - 1) > SPEED_RANGE:
            pulses = pulses[-1:]
        elif len(spacing) > 1 and abs(spacing[-1] - spacing[-2]) > STEADINESS * spacing[-1] + 1:
            pulses = pulses[-2:]
        self._pulses = pulses
        if len(pulses) < FEWEST_PULSES:
            return np.nan, np.nan
        length, lag = np.polyfit(np.arange(1 - len(pulses), 1), np.array(pulses) - time, 1)
        return time + float(lag), float(length)
