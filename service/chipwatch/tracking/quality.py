"""Prediction against measurement over recent revolutions: R², the profile and the waveform."""

import math

import numpy as np

from chipwatch.mechanics.discs import MEASURED, ONE, RINGING, force
from chipwatch.mechanics.geometry import TURN
from chipwatch.numerics.compiled import Floats, Matrix, Vector, kernel
from chipwatch.numerics.state import Stateful
from chipwatch.protocol.results import Profile, Waveform
from chipwatch.tracking.screen import Conditioned

_KEEP = 0.96  # each revolution: about the last 25 count
_MOST_BINS = 180


@kernel
def _compare(now: Conditioned, law: Vector, zero: Vector, sums: Vector, bins: Matrix, wave: Matrix) -> float:
    """Add a revolution to fading sums for R², and to `bins` [measured xyz, predicted xyz, weight; angle].

    `sums` holds the count, the squared error, the squared force, and the two channels' sums. Returns R².
    `wave` [sample; measured xyz, predicted xyz] gets the samples, with NaN first for one left out.
    """
    angles, rows, ok = now.angles, now.rows, now.ok
    for k in range(sums.size):
        sums[k] *= _KEEP
    for row in range(7):
        for b in range(bins.shape[1]):
            bins[row, b] *= _KEEP
    for i in range(ok.size):
        if not ok[i]:
            wave[i, 0] = math.nan
            continue
        predicted, b = force(rows, i, law), math.floor(angles[i] * bins.shape[1] / TURN) % bins.shape[1]
        sums[0] += 1
        bins[6, b] += 1
        for c in range(3):
            measured = rows[i, MEASURED + c] - zero[c] * rows[i, ONE]
            shown = predicted[c] + (rows[i, RINGING + c] if c < 2 else 0.0)
            wave[i, c], wave[i, 3 + c] = measured, shown
            bins[c, b] += measured
            bins[3 + c, b] += shown
            if c < 2:
                sums[1] += (measured - shown) ** 2
                sums[2] += measured**2
                sums[3 + c] += measured
    total = sums[2] - (sums[3] ** 2 + sums[4] ** 2) / max(sums[0], 1e-9)
    return 1 - sums[1] / total if total > 1e-12 * sums[2] else math.nan


class Quality(Stateful):
    STATE = ("sums", "bins", "r2")
    RESIZED = ("bins",)

    def __init__(self) -> None:
        self.forget(1)

    def forget(self, samples_per_turn: float) -> None:
        self.sums, self.bins = np.zeros(5), np.zeros((7, min(int(samples_per_turn), _MOST_BINS)))
        self.r2: float | None = None
        self._last: tuple[int, Floats] | None = None

    def add(self, index: int, revolution: Conditioned, law: Floats, zero: Floats) -> None:
        """Take in the revolution that starts at `index`."""
        wave = np.empty((len(revolution.ok), 6))
        r2 = _compare(revolution, law, zero, self.sums, self.bins, wave)
        self.r2 = r2 if math.isfinite(r2) else None
        self._last = (index, wave)

    def unexplained(self, noise_n2: float, least_n2: float) -> float:
        """The share of the force's variation that the lead misses, noise apart."""
        count, missed, squares, *sums = self.sums.tolist()
        if count < 1:
            return 0.0
        variation = (squares - (sums[0] ** 2 + sums[1] ** 2) / count) / count
        return float(max(missed / count - noise_n2, 0.0) / max(variation - noise_n2, least_n2))

    def profile(self, names: tuple[str, ...]) -> Profile | None:
        filled = self.bins[6] > 1e-3
        if not filled.any():
            return None
        means = self.bins[:6, filled] / self.bins[6, filled]
        return Profile(
            angle_deg=((np.flatnonzero(filled) + 0.5) * 360 / filled.size).tolist(),
            measured_n=dict(zip(names, means[:3].tolist(), strict=False)),
            predicted_n=dict(zip(names, means[3:].tolist(), strict=False)),
        )

    def waveform(self, names: tuple[str, ...], sample_rate_hz: float) -> Waveform | None:
        if self._last is None:
            return None
        index, wave = self._last
        ok = ~np.isnan(wave[:, 0])
        return Waveform(
            time_s=((index + np.flatnonzero(ok)) / sample_rate_hz).tolist(),
            measured_n=dict(zip(names, wave[ok, :3].T.tolist(), strict=False)),
            predicted_n=dict(zip(names, wave[ok, 3:].T.tolist(), strict=False)),
        )
