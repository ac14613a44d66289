"""The mean force of the steady part of a cut, over whole revolutions and less that in air.

Where the tool is in air, where the cut is steady and how fast the spindle turns is what the pipeline reports.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from chipwatch.analysis.local import LocalSession
from chipwatch.analysis.mounting import axes_of
from chipwatch.analysis.run import looks
from chipwatch.config import AxesConfig, SessionConfig
from chipwatch.protocol.block import Block
from chipwatch.protocol.results import Estimate, Notice
from chipwatch.recordings.recording import Progress, Recording
from chipwatch.recordings.table import Floats
from chipwatch.session.pipeline import Pipeline

WHOLE_SHARE = 0.95
"""Of its samples, for a revolution to count."""
STEADY_SHARE = 1 / 3
"""Of the time in the cut. With less, entry and exit are most of it."""
STEADY_RANGE = 0.25
"""By how much the mean force may differ between the start and the end of the stretch."""
DRIFT_REACH = 5
"""A drift is carried on for so many times the span of the air that shows it."""
SOFT_GAIN = 100.0
"""The pipeline takes the force of wax or foam for air. So much stronger, it is that of a metal."""


@dataclass(frozen=True)
class MeanForce:
    force_n: Floats
    """On the channels."""
    axes: AxesConfig | None
    """The mounting, if the pipeline locked on the cut."""
    revolutions: int
    from_s: float
    to_s: float
    zeroed: bool


@dataclass
class _Stretch:
    start: int
    stop: int
    is_tracked: bool = False
    axes: AxesConfig | None = None
    speeds: list[float] = field(default_factory=list)

    def __len__(self) -> int:
        return max(self.stop - self.start, 0)


class _Course:
    """What the pipeline makes of a recording: stretches in air, and stretches whose load is not changing."""

    def __init__(self, config: SessionConfig, blocks: Iterable[Block], gain: float = 1.0) -> None:
        self.air: list[_Stretch] = []
        self.steady: list[_Stretch] = []
        self.cutting = self.end = 0
        self.warned: dict[str, Notice] = {}
        self._open: _Stretch | None = None
        signal = config.signal.model_dump(include={"scale", "max_force_n", "clip_n"}, exclude_none=True)
        stronger = config.signal.model_copy(update={name: gain * value for name, value in signal.items()})
        changes = {"signal": stronger, "estimators": config.estimators[:1], "follow_path": False}
        config = config.model_copy(update=changes)
        for estimate, _ in looks(config, blocks, LocalSession(Pipeline(config))):
            self._add(estimate)
        revolution = 60 * config.signal.sample_rate_hz / config.cut.spindle_rpm
        long = [each for each in self.steady if len(each) >= revolution]
        self.cut = max(long, key=lambda each: (each.is_tracked, len(each)), default=_Stretch(0, 0))
        if not self.cut.is_tracked and self.air:  # the middle of the longest cut is the best that there is
            ends = [0, *(end for air in self.air for end in (air.start, air.stop)), self.end]
            start, stop = max(zip(ends[::2], ends[1::2], strict=True), key=lambda cut: cut[1] - cut[0])
            self.cut = _Stretch(start + 3 * (stop - start) // 8, stop - 3 * (stop - start) // 8)

    def _add(self, estimate: Estimate) -> None:
        codes = {notice.code: notice for notice in estimate.warnings}
        self.warned |= codes
        if self.steady and self.steady[-1].is_tracked and estimate.coefficients_index:  # an exit is undone
            self.steady[-1].stop = min(self.steady[-1].stop, estimate.coefficients_index)
        in_air, tracking = estimate.state == "air", estimate.state == "tracking"
        kind, stretch = self.air if in_air else self.steady, self._open
        if not in_air and (
            "load_changing" in codes or (stretch is not None and stretch.is_tracked > tracking)
        ):
            stretch = None
        elif not kind or stretch is not kind[-1]:
            kind.append(stretch := _Stretch(estimate.index if self.end else 0, estimate.index))
        if stretch is not None:
            stretch.stop, stretch.is_tracked = estimate.index, tracking
            stretch.axes = axes_of(estimate) if tracking else None
            stretch.speeds += [estimate.spindle_rpm] if tracking and estimate.spindle_rpm else []
        self.cutting += 0 if in_air else estimate.index - self.end
        self._open, self.end = stretch, estimate.index


def mean_force(recording: Recording, progress: Progress) -> MeanForce:
    config, table, rate = recording.config, recording.table, recording.signal.sample_rate_hz
    if len(recording.forces) < 3 and not config.signal.axes.z.endswith("z"):
        raise table.error("unknown_column", "signal.axes puts x or y on fz, so --z is needed.")
    course = _Course(config, recording.blocks(lambda share: progress(share / 2)))
    if not course.cut.is_tracked and (soft := _Course(config, recording.blocks(), SOFT_GAIN)).cut.is_tracked:
        course = soft
    cut = course.cut
    period = 60 * rate / float(np.median(cut.speeds or [config.cut.spindle_rpm]))
    middles, forces = _revolutions(recording, cut.start, period, course.end, lambda s: progress((1 + s) / 2))
    used = _within(middles, cut.start, cut.stop, period)
    if not used.any():
        raise table.error("no_samples", "it holds no whole revolution of steady cutting.")
    in_air = np.zeros(len(middles), dtype=bool)
    for air in course.air:  # the first touches of a slow entry pass for air, and so do the last of an exit
        margin = min(len(air) / 3, 30 * period)
        stop = air.stop - margin * (air.stop < course.end)
        in_air |= _within(middles, air.start + margin * (air.start > cut.start), stop, period)
    net = forces[used] - (_zero(middles[in_air], forces[in_air], middles[used]) if in_air.any() else 0)

    force, ends = net.mean(axis=0), max(len(net) // 5, 1)
    change = np.linalg.norm(net[-ends:].mean(axis=0) - net[:ends].mean(axis=0))
    if len(cut) < STEADY_SHARE * course.cutting or change > STEADY_RANGE * np.linalg.norm(force):
        message = "the force is steady for too little of the cut. Check the stretch that was used."
        table.warn("unsteady", message)
    if "speed_mismatch" in course.warned or ("no_tooth_pattern" in course.warned and not cut.is_tracked):
        table.warn("speed", "the force does not repeat at cut.spindle_rpm. Check the speed and the teeth.")
    if "saturation" in course.warned:
        message = "the force is flat at its peak. If the amplifier saturated, the mean is too low."
        table.warn("clipped", message)
    if unclear := course.warned.get("mounting_unclear"):
        table.notices[unclear.code] = unclear
    from_s, to_s = (middles[used][[0, -1]] + [-period / 2, period / 2]) / rate
    return MeanForce(force, cut.axes, len(net), from_s, to_s, bool(in_air.any()))


def _within(middles: Floats, start: float, stop: float, period: float) -> np.typing.NDArray[np.bool_]:
    return (middles >= start + 0.48 * period) & (middles <= stop - 0.48 * period)


def _zero(times: Floats, forces: Floats, at: Floats) -> Floats:
    """The mean force in air, with its drift where that is beyond doubt and need not be carried far."""
    lever, mean = times - times.mean(), forces.mean(axis=0)
    slope = np.zeros_like(mean)
    if len(times) >= 4 and abs(at.mean() - times.mean()) <= DRIFT_REACH * np.ptp(times):
        slope = lever @ (forces - mean) / (lever @ lever)
        error = (forces - mean - np.outer(lever, slope)).std(axis=0, ddof=2) / np.sqrt(lever @ lever)
        slope[np.abs(slope) < 3 * error] = 0
    return np.asarray(mean + np.outer(at - times.mean(), slope))


def _revolutions(
    recording: Recording, origin: int, period: float, end: int, progress: Progress
) -> tuple[Floats, Floats]:
    """Each whole revolution's middle sample, and its mean force in newtons. One starts at `origin`."""
    signal, start = recording.signal, origin - np.ceil(origin / period) * period
    sums = np.zeros((int((end - start) / period) + 2, 1 + len(recording.forces)))
    for block in recording.blocks(progress):
        forces = block.forces.T.astype(np.float64) * signal.scale
        valid = np.flatnonzero((np.abs(forces) <= signal.max_force_n).all(axis=1))
        turn = ((block.index + valid + 0.5 - start) // period).astype(np.int64)
        np.add.at(sums, turn, np.column_stack([np.ones(len(valid)), forces[valid]]))
    whole = np.flatnonzero(sums[:, 0] >= min(WHOLE_SHARE * period, period - 1))
    return start + (whole + 0.5) * period, sums[whole, 1:] / sums[whole, :1]
