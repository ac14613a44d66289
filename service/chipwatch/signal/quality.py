"""Prediction against measurement over recent revolutions: R², the profile and the waveform."""

import math

import numpy as np

from chipwatch.checkpoint import Stateful
from chipwatch.numerics.compiled import Floats
from chipwatch.protocol.results import Profile, Waveform
from chipwatch.signal.conditioning import Conditioned
from chipwatch.signal.lap import compare

_KEEP = 0.96  # each lap: about the last 25 count
_MOST_BINS = 180


class Quality(Stateful):
    STATE = ("sums", "bins", "r2")

    def __init__(self) -> None:
        self.forget(1)

    def forget(self, revolution: float) -> None:
        self.sums, self.bins = np.zeros(5), np.zeros((7, min(int(revolution), _MOST_BINS)))
        self.r2: float | None = None
        self._last: tuple[int, Floats] | None = None

    def add(self, index: int, lap: Conditioned, law: Floats, zero: Floats) -> None:
        """Take in the lap that starts at `index`."""
        wave = np.empty((len(lap.ok), 6))
        r2 = compare(lap.rows, lap.angles, lap.ok, law, zero, _KEEP, self.sums, self.bins, wave)
        self.r2 = r2 if math.isfinite(r2) else None
        self._last = (index, wave)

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
