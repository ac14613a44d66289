"""A session's latest samples as they came, so that the wiring can be checked before any lock."""

import math

import numpy as np
from numpy.typing import NDArray

from chipwatch.config import SignalConfig
from chipwatch.protocol.api import Signal

KEPT_S = 30.0
RAW = 4096
"""So many of the latest samples are kept as they are. Of older ones only the extremes are."""
EXTREMES_S = 0.005
MAX_POINTS = 1200

Numbers = NDArray[np.int64]
Forces = NDArray[np.float32]


def _extremes(numbers: Numbers, forces: Forces, width: int) -> tuple[Numbers, Forces]:
    """The lowest and then the highest value of each stretch of `width` samples."""
    firsts = np.flatnonzero(np.diff(numbers // width, prepend=-1))
    ends = np.stack([extreme.reduceat(forces, firsts, axis=1) for extreme in (np.fmin, np.fmax)], axis=2)
    return np.repeat(numbers[firsts], 2), ends.reshape(3, -1)


class RecentForce:
    def __init__(self, signal: SignalConfig) -> None:
        self.signal = signal
        self._older: tuple[Numbers, Forces] = np.empty(0, np.int64), np.empty((3, 0), np.float32)
        self._numbers, self._forces = np.empty(2 * RAW, np.int64), np.empty((3, 2 * RAW), np.float32)
        self._filled = 0
        self._fresh: list[NDArray[np.floating]] = []  # consecutive blocks, which cost less to file as one
        self._fresh_span = range(0)
        self._width = max(round(EXTREMES_S * signal.sample_rate_hz), 1)

    def add(self, index: int, forces: NDArray[np.floating]) -> None:
        span, fresh = self._fresh_span, self._fresh
        if fresh and (index != span.stop or len(forces) != len(fresh[0]) or len(span) >= RAW):
            self._file_fresh()
        self._fresh_span = range(span.start if self._fresh else index, index + forces.shape[1])
        self._fresh.append(forces)

    @np.errstate(all="ignore")  # a sample may be any number, or none
    def _file_fresh(self) -> None:
        index, forces, self._fresh = self._fresh_span.start, np.concatenate(self._fresh, axis=1), []
        if self._filled and index <= self._numbers[self._filled - 1]:  # the session is back at a checkpoint
            self._older, self._filled = (self._older[0][:0], self._older[1][:, :0]), 0
        for start in range(0, forces.shape[1], RAW):
            part = forces[:, start : start + RAW]
            if self._filled + part.shape[1] > 2 * RAW:
                self._thin()
            place = slice(self._filled, self._filled + part.shape[1])
            self._numbers[place] = np.arange(index + start, index + start + part.shape[1])
            self._forces[2, place] = np.nan
            self._forces[: len(part), place] = part
            self._filled = place.stop

    def _thin(self) -> None:
        old, newest = slice(self._filled - RAW), slice(self._filled - RAW, self._filled)
        numbers, forces = _extremes(self._numbers[old], self._forces[:, old], self._width)
        numbers, forces = np.append(self._older[0], numbers), np.hstack([self._older[1], forces])
        kept = numbers > numbers[-1] - KEPT_S * self.signal.sample_rate_hz
        self._older = numbers[kept], forces[:, kept]
        self._numbers[:RAW], self._forces[:, :RAW] = self._numbers[newest], self._forces[:, newest]
        self._filled = RAW

    def last(self, seconds: float) -> Signal:
        if self._fresh:
            self._file_fresh()
        rate = self.signal.sample_rate_hz
        numbers = np.append(self._older[0], self._numbers[: self._filled])
        forces = np.hstack([self._older[1], self._forces[:, : self._filled]])
        kept = numbers >= numbers[-1] - seconds * rate
        numbers, forces = numbers[kept], forces[:, kept]
        width = math.ceil(2 * (numbers[-1] - numbers[0] + 1) / MAX_POINTS)
        if kept[: len(self._older[0])].any():
            width += -width % self._width  # or a stretch where the two parts meet would lack samples
        if len(numbers) > MAX_POINTS or width >= self._width > 1:
            numbers, forces = _extremes(numbers, forces, width)
        gaps = np.flatnonzero(np.diff(numbers) > 2 * max(width, self._width)) + 1
        numbers, forces = np.insert(numbers, gaps, numbers[gaps] - 1), np.insert(forces, gaps, np.nan, axis=1)
        with np.errstate(all="ignore"):
            newtons = forces.astype(np.float64) * self.signal.scale
        names = ("ft", "fr", "fz") if self.signal.frame == "edge" else ("fx", "fy", "fz")
        return Signal(
            time_s=(numbers / rate).tolist(),
            force_n={
                name: [float(f"{value:.6g}") if math.isfinite(value) else None for value in channel]
                for name, channel in zip(names, newtons.tolist(), strict=True)
                if name != "fz" or not np.isnan(channel).all()
            },
        )
