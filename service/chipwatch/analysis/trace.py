"""Collects what the report shows of one recording while it runs, in bounded memory."""

import cmath
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from chipwatch.protocol.block import Block
from chipwatch.protocol.results import Estimate, Profile, Waveform
from chipwatch.recordings.recording import Recording
from chipwatch.recordings.table import Floats

if TYPE_CHECKING:
    from chipwatch.session.pipeline import Pipeline

MAX_POINTS = 1200
_SNAPSHOTS = 24


@dataclass(frozen=True)
class Snapshot:
    index: int
    time_s: float
    profile: Profile | None
    waveform: Waveform | None


class Envelope:
    """The lowest and the highest force in each of up to MAX_POINTS stretches, which double as it goes."""

    def __init__(self, channels: int) -> None:
        self._start: int | None = None
        self._width = 1
        self._lowest = np.full((channels, MAX_POINTS), np.nan)
        self._highest = self._lowest.copy()

    def add(self, index: int, forces: Floats) -> None:
        self._start = index if self._start is None else self._start
        offsets = index - self._start + np.arange(forces.shape[1])
        while offsets[-1] >= self._width * MAX_POINTS:
            self._width *= 2
            for ends, extreme in ((self._lowest, np.fmin), (self._highest, np.fmax)):
                halved = extreme(ends[:, ::2], ends[:, 1::2])
                ends[:] = np.hstack([halved, np.full_like(halved, np.nan)])
        places, firsts = np.unique(offsets // self._width, return_index=True)
        for ends, extreme in ((self._lowest, np.fmin), (self._highest, np.fmax)):
            ends[:, places] = extreme(ends[:, places], extreme.reduceat(forces, firsts, axis=1))

    def zigzag(self) -> tuple[Floats, Floats]:
        """Sample numbers, and for each channel a line that goes from lowest to highest and back."""
        count = 1 + max(np.flatnonzero(np.isfinite(self._lowest).any(axis=0)), default=0)
        numbers = (self._start or 0) + self._width * np.repeat(np.arange(count, dtype=np.float64), 2)
        ends = np.stack([self._lowest[:, :count], self._highest[:, :count]], axis=2)
        return numbers, ends.reshape(len(ends), -1)


class Trace:
    def __init__(self, recording: Recording) -> None:
        self.envelope = Envelope(len(recording.forces))
        self.points: list[Estimate] = []
        self.snapshots: list[Snapshot] = []
        self._signal = recording.signal
        self._revolution = 60 * self._signal.sample_rate_hz / recording.config.cut.spindle_rpm
        self._spacing = 1
        self.positions: dict[int, complex] = {}
        """By a point's index: where the tool is, in mm on x and y, going by the feed and its direction."""
        self._position = 0j
        cut, teeth = recording.config.cut, recording.config.tool.teeth
        self._feed_mm_per_s = cut.feed_per_tooth_mm * teeth * cut.spindle_rpm / 60
        self._heading = 1 + 0j

    def follow(self, pipeline: "Pipeline", start: int) -> None:
        """From now on the looks are at this pipeline, whose first sample has the number `start`."""
        self._pipeline, self._start = pipeline, start
        self._last: Estimate | None = None

    def block(self, block: Block) -> None:
        forces = block.forces.astype(np.float64) * self._signal.scale
        self.envelope.add(block.index, np.where(np.abs(forces) <= self._signal.max_force_n, forces, np.nan))

    def look(self, estimate: Estimate) -> None:
        if self._last and (estimate.coefficients_index or 0) < (self._last.coefficients_index or 0):
            self._roll_back(estimate.coefficients_index or self._start)
        if estimate.engagement:
            self._heading = cmath.rect(1, math.radians(estimate.engagement.feed_direction_deg))
        if self._last and "air" not in (self._last.state, estimate.state):
            self._position += self._heading * self._feed_mm_per_s * (estimate.time_s - self._last.time_s)
        self._last = estimate
        self._keep(estimate)
        if estimate.state == "tracking":
            self._snapshot(estimate)

    def _roll_back(self, index: int) -> None:
        """What was seen as the tool left the work is no picture of the cut."""
        while self.points and (self.points[-1].coefficients_index or 0) > index:
            self.points.pop()
        self.positions = {point.index: self.positions[point.index] for point in self.points}
        while len(self.snapshots) > 1 and self.snapshots[-1].index > index:
            self.snapshots.pop()

    def _keep(self, estimate: Estimate) -> None:
        if self._is_due(estimate):
            self.points.append(estimate)
            self.positions[estimate.index] = self._position
        if len(self.points) > MAX_POINTS:
            points, self.points = self.points, []
            self._spacing = max(self._spacing, 2 * (points[-1].index - points[0].index) // MAX_POINTS)
            for point in points:
                self.points += [point] if self._is_due(point) else []
            if len(self.points) > 0.9 * MAX_POINTS:  # hundreds of short cuts
                self.points = self.points[::2]
            self.positions = {point.index: self.positions[point.index] for point in self.points}

    def _is_due(self, estimate: Estimate) -> bool:
        if not self.points or self.points[-1].state != estimate.state:
            return True
        return estimate.state == "tracking" and estimate.index >= self.points[-1].index + self._spacing

    def _snapshot(self, estimate: Estimate) -> None:
        """They thin out with age, so that one is left however far the estimates are rolled back."""
        wait = max(self._revolution / 2, estimate.samples.used / 10)
        if self.snapshots and estimate.index < self.snapshots[-1].index + wait:
            return
        profile, waveform = self._pipeline.profile(), self._pipeline.waveform()
        if waveform:
            start_s = self._start / self._signal.sample_rate_hz
            waveform = waveform.model_copy(update={"time_s": [start_s + time for time in waveform.time_s]})
        if profile or waveform:
            self.snapshots.append(Snapshot(estimate.index, estimate.time_s, profile, waveform))
        if len(self.snapshots) > _SNAPSHOTS:
            self.snapshots = self.snapshots[::2]
