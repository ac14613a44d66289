"""A coarse search for the angle and speed: starting points for the fit.

With x + iy as one complex signal and one exponent for both directions, the model is y = (ct + i cr) G(angle).
For each speed the samples are binned by angle; one circular correlation then tries every phase.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chipwatch.mechanics.discs import forces
from chipwatch.mechanics.geometry import GRID, TURN, Geometry
from chipwatch.numerics.compiled import Floats
from chipwatch.sensor.response import Complexes
from chipwatch.tracking.setup import Setup


@dataclass(frozen=True)
class Limits:
    speed_range: float = 0.03  # of the programmed speed
    least_radial_rad: float = math.radians(-10)  # atan(radial / tangential): a wrong axis falls outside these
    most_radial_rad: float = math.radians(85)  # a worn tool pushes far more than it cuts
    most_starts: int = 8


LIMITS = Limits()
_UNIT_LAW = np.array([1.0, 0.3, 0.0, 0.3, 0.0, 0.3])


class Start(NamedTuple):
    phase: float
    speed: float
    kc: complex
    explained: float  # sum of squares, beyond that of the mean


def points_right(kc: complex) -> bool:
    return LIMITS.least_radial_rad <= math.atan2(kc.imag, kc.real) <= LIMITS.most_radial_rad


def _speeds(geometry: Geometry, span: float) -> Floats:
    """Steps so fine that the angle slips by a fraction of a tooth's pass at most."""
    feature = min(geometry.arc, TURN / geometry.tool.teeth) / 4
    steps = max(3, math.ceil(LIMITS.speed_range * geometry.step_rad * span / feature))
    return np.asarray(
        geometry.step_rad * (1 + np.linspace(-LIMITS.speed_range, LIMITS.speed_range, 2 * steps + 1))
    )


def _correlate(table: Complexes, spectra: Complexes) -> Complexes:
    """sum over b of table[b + shift] * conj(binned[b]), for every shift."""
    return np.asarray(np.fft.ifft(np.fft.fft(table) * spectra.conj()))


def search(
    setup: Setup, positions: Floats, signal: Complexes, mean_weight: float, angles: Floats | None
) -> list[Start]:
    """The most promising starts, best first. `mean_weight` is the trust in the signal's zero, 0 to 1.

    With `angles` from an encoder there is one start, and its phase is 0.
    """
    geometry = setup.geometry
    n, middle, mean = positions.size, float(positions.mean()), complex(signal.mean())
    speeds = _speeds(geometry, float(np.ptp(positions))) if angles is None else np.array([geometry.step_rad])
    tried = speeds[:, None] * (positions - middle) if angles is None else angles[None, :]
    bins = (
        np.floor(tried * GRID / TURN).astype(np.int64) % GRID + GRID * np.arange(speeds.size)[:, None]
    ).ravel()

    def spectra(values: Floats) -> Complexes:
        binned = np.bincount(bins, np.tile(values, speeds.size), speeds.size * GRID)
        return np.asarray(np.fft.fft(binned.reshape(-1, GRID)))

    counts, ripple = (
        spectra(np.ones(n)),
        spectra(signal.real - mean.real) + 1j * spectra(signal.imag - mean.imag),
    )
    table = setup.shown(forces(geometry.table[0], _UNIT_LAW)[:, :2]) @ np.array([1, 1j])
    table_mean = _correlate(table, counts) / n
    cross = _correlate(table, ripple).conj() + mean_weight * n * table_mean.conj() * mean
    energy = _correlate(table * table.conj(), counts).real - (1 - mean_weight) * n * np.abs(table_mean) ** 2
    direction = np.exp(1j * np.clip(np.angle(cross), LIMITS.least_radial_rad, LIMITS.most_radial_rad))
    size = np.maximum((cross * direction.conj()).real, 0) / np.maximum(energy, 1e-30)
    score = size**2 * energy - mean_weight * n * abs(mean) ** 2
    if geometry.tool.teeth > 1:  # run-out shows once a revolution, and may be the only ripple there is
        score += (np.abs(ripple[:, [1, -1]]) ** 2).sum(axis=1, keepdims=True) / n

    row = int(score.max(axis=1).argmax())
    shifts = [0] if angles is not None else _promising_shifts(geometry, score[row])
    start = 0.0 if angles is not None else -speeds[row] * middle
    return [
        Start(
            start + s * TURN / GRID,
            float(speeds[row]),
            size[row, s] * direction[row, s],
            float(score[row, s]),
        )
        for s in shifts
    ]


def _promising_shifts(geometry: Geometry, score: Floats) -> list[int]:
    period = round(GRID * geometry.period / TURN)
    pitch = GRID // geometry.tool.teeth
    best = int(score.argmax())
    if period > pitch + 1:  # the teeth differ, so any of them may be the first
        near = np.arange(-pitch // 4, pitch // 4 + 1)
        windows = [(best + tooth * pitch + near) % GRID for tooth in range(geometry.tool.teeth)]
        return sorted((int(w[score[w].argmax()]) for w in windows), key=lambda s: -score[s])[
            : LIMITS.most_starts
        ]
    if geometry.has_faint_ripple:  # too little tooth ripple for the score to decide
        return [(best + k * pitch // 4) % GRID for k in range(4)]
    return [best]
