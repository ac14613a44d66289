"""The mean force of the steady part of a cut, over whole revolutions and less the amplifier's zero."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from chipwatch.analysis.spectrum import find_lines
from chipwatch.analysis.steady import Revolutions, find_steady
from chipwatch.config import SignalConfig
from chipwatch.recordings.recording import Progress, Recording
from chipwatch.recordings.table import Floats, Integers

SPEED_WINDOW = 1 << 17
SPEED_RANGE = 0.03
WHOLE_SHARE = 0.95
"""Of its samples, for a revolution to count."""


@dataclass(frozen=True)
class MeanForce:
    force_n: Floats
    """On the model's axes."""
    revolutions: int
    from_s: float
    to_s: float
    zeroed: bool


def to_model_axes(signal: SignalConfig, channels: int) -> Floats:
    """The matrix that turns channels in newtons into x, y and z, with x along the feed."""
    mapping = np.zeros((3, 3))
    for row, axis in enumerate((signal.axes.x, signal.axes.y, signal.axes.z)):
        mapping[row, "xyz".index(axis[-1])] = -1 if axis.startswith("-") else 1
    cos, sin = np.cos(np.radians(signal.feed_direction_deg)), np.sin(np.radians(signal.feed_direction_deg))
    matrix: Floats = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) @ mapping
    return matrix[:channels, :channels]


def mean_force(recording: Recording, progress: Progress) -> MeanForce:
    """Reads the recording up to three times: to find the steady cut, its true speed, and its mean."""
    config, table = recording.config, recording.table
    if len(recording.forces) < 3 and not config.signal.axes.z.endswith("z"):
        raise table.error("unknown_column", "signal.axes puts x or y on fz, so --z is needed.")
    rate = config.signal.sample_rate_hz
    nominal = 60 * rate / config.cut.spindle_rpm
    survey, length = _revolutions(recording, 0, None, nominal, lambda share: progress(share / 2))
    if len(survey.number) == 0:
        raise table.error("no_samples", "it holds no whole revolution.")
    steady = find_steady(survey)
    start = round(steady.first * nominal)
    stop = length if steady.last is None else round((steady.last + 1) * nominal)

    window = _window(recording, start, stop)
    period = _true_period(window, nominal, config.tool.teeth)
    if period is None:
        period = nominal
        if find_lines(window, rate):
            table.warn(
                "speed", "the force does not repeat at cut.spindle_rpm. Check the speed and the teeth."
            )
    count = int((stop - start) / period + 0.02)
    cut = _revolutions(
        recording, start, min(start + round(count * period), stop), period, lambda s: progress((1 + s) / 2)
    )[0]
    if len(cut.number) == 0:
        raise table.error("no_samples", "it holds no whole revolution of steady cutting.")

    force = np.average(cut.mean, axis=0, weights=cut.count)
    middle = (start + (float(cut.number.mean()) + 0.5) * period) / nominal - 0.5
    zero = 0 * force if steady.zero is None else steady.zero.at(np.array([middle]))[0]
    if steady.unsteady:
        table.warn(
            "unsteady", "the force is steady for too little of the cut. Check the stretch that was used."
        )
    if _is_clipped(window, zero, config.signal.clip_n):
        table.warn(
            "clipped", "the force is flat at its peak. If the amplifier saturated, the mean is too low."
        )
    force = to_model_axes(config.signal, len(force)) @ (force - zero)
    return MeanForce(
        force, len(cut.number), start / rate, (start + count * period) / rate, steady.zero is not None
    )


def _samples(
    recording: Recording, start: int, stop: int | None, progress: Progress | None = None
) -> Iterator[tuple[Integers, Floats]]:
    """Sample numbers and forces in newtons, without the invalid ones."""
    signal = recording.config.signal
    for block in recording.blocks(progress):
        if stop is not None and block.index >= stop:
            return
        numbers = block.index + np.arange(len(block))
        forces = block.forces.astype(np.float64) * signal.scale
        kept = (
            (numbers >= start)
            & (numbers < (stop or np.inf))
            & (np.abs(forces) <= signal.max_force_n).all(axis=0)
        )
        if kept.any():
            yield numbers[kept], forces[:, kept]


def _revolutions(
    recording: Recording, start: int, stop: int | None, period: float, progress: Progress
) -> tuple[Revolutions, int]:
    """The whole revolutions between two samples, and the number after the last sample."""
    channels, end = len(recording.forces), 0
    turns, sums = [np.empty(0, dtype=np.int64)], [np.empty((1 + 3 * channels, 0))]
    for numbers, forces in _samples(recording, start, stop, progress):
        turn = np.floor((numbers - start + 0.5) / period).astype(np.int64)
        firsts = np.flatnonzero(np.diff(turn, prepend=-1))
        jitter = np.diff(forces, prepend=forces[:, :1]) ** 2
        turns.append(turn[firsts])
        sums.append(
            np.add.reduceat(np.vstack([np.ones(len(turn)), forces, forces**2, jitter]), firsts, axis=1)
        )
        end = int(numbers[-1]) + 1
    number, where = np.unique(np.concatenate(turns), return_inverse=True)
    total = np.array([np.bincount(where, row, len(number)) for row in np.hstack(sums)])
    whole = total[0] >= min(WHOLE_SHARE * period, period - 1)
    mean, square, jitter = np.split(total[1:, whole] / total[0, whole], 3)
    variance = np.maximum(square - mean**2, 0).sum(axis=0)
    # White noise adds twice its variance to the squared steps, and a cutting force adds little.
    ripple = np.sqrt(np.maximum(variance - jitter.sum(axis=0) / 2, 0))
    return Revolutions(number[whole], total[0, whole], mean.T, ripple, np.sqrt(variance)), end


def _window(recording: Recording, start: int, stop: int) -> Floats:
    parts = list(_samples(recording, start, min(stop, start + SPEED_WINDOW)))
    numbers, forces = np.concatenate([part[0] for part in parts]), np.hstack([part[1] for part in parts])
    every = np.arange(numbers[0], numbers[-1] + 1)
    return np.array([np.interp(every, numbers, channel) for channel in forces])


def _true_period(window: Floats, nominal: float, teeth: int) -> float | None:
    """Samples a revolution, from the strongest line at a low multiple of the tooth or spindle frequency."""
    for line in find_lines(window, 1e4 * nominal):  # a rate at which the nominal speed is 10 kHz
        for harmonic in (teeth, 2 * teeth, 3 * teeth, 1):
            if abs(line.hz / (1e4 * harmonic) - 1) < SPEED_RANGE:
                return nominal * 1e4 * harmonic / line.hz
    return None


def _is_clipped(window: Floats, zero: Floats, clip_n: float | None) -> bool:
    if clip_n is not None:
        return bool((np.abs(window) >= 0.999 * clip_n).mean() > 1e-3)
    size = np.abs(window - zero[:, None])
    at_peak: NDArray[np.bool_] = size == size.max(axis=1, keepdims=True)
    share = (at_peak[:, 1:] & at_peak[:, :-1]).mean(axis=1)
    return bool(((share > 0.02) & (share < 0.9)).any())
