"""The dynamometer's response on one axis: a sum of modes, with a static gain of one.

    H(s) = 1 + sum of share * (ω² / (s² + 2 ζ ω s + ω²) - 1)

What a mode adds to the force is called its ringing. It is sampled by impulse invariance, with a constant that
keeps the static gain, so the resonance has its true height and phase at any sample rate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chipwatch.config import ModeConfig
from chipwatch.numerics.compiled import ComplexVector, Floats, Matrix, Stack, Vector, kernel

Complexes = NDArray[np.complex128]


class Modes(NamedTuple):
    """As filters: state = pole * state + force, and ringing = gain * Im(state) - static * force."""

    poles: ComplexVector
    gains: Vector
    statics: Vector

    @classmethod
    def of(cls, frequency_rad: Floats, damping: Floats, share: Floats) -> "Modes":
        """The natural frequencies are in rad a sample."""
        damped = frequency_rad * np.sqrt(1 - damping**2)
        poles, gains = np.exp(-damping * frequency_rad + 1j * damped), share * frequency_rad**2 / damped
        return cls(poles, gains, gains * (1 / (1 - poles)).imag)

    @classmethod
    def configured(cls, modes: Sequence[ModeConfig], sample_rate_hz: float) -> "Modes":
        table = np.array([[m.frequency_hz, m.damping_ratio, m.share] for m in modes]).reshape(-1, 3)
        return cls.of(2 * np.pi * table[:, 0] / sample_rate_hz, table[:, 1], table[:, 2])

    def ringing(self, frequency_rad: Floats) -> Complexes:
        """Each mode's ringing over the force, [mode, frequency]."""
        delay, poles = np.exp(-1j * frequency_rad), self.poles[:, None]
        resonance = delay / ((1 - poles * delay) * (1 - poles.conj() * delay))
        return np.asarray((self.gains * self.poles.imag)[:, None] * resonance - self.statics[:, None])

    def gain(self, frequency_rad: Floats) -> Complexes:
        return np.asarray(1 + self.ringing(frequency_rad).sum(axis=0))


@kernel
def ring(modes: Modes, memory: Stack, signals: Matrix) -> Floats:
    """The ringing of `signals` [signal, sample]. `memory` [signal, mode, 2] runs on from call to call."""
    out = np.zeros(signals.shape)
    for j in range(signals.shape[0]):
        for m in range(modes.poles.size):
            state, pole, gain, static = (
                complex(memory[j, m, 0], memory[j, m, 1]),
                modes.poles[m],
                modes.gains[m],
                modes.statics[m],
            )
            for i in range(signals.shape[1]):
                state = pole * state + (signals[j, i] + 1e-100)  # keeps a decay out of the subnormal numbers
                out[j, i] += gain * state.imag - static * signals[j, i]
            memory[j, m, 0], memory[j, m, 1] = state.real, state.imag
    return out


def settle(modes: Modes, memory: Floats, signals: Floats, period: float) -> None:
    """Set `memory` as if `signals`, which repeat after `period` samples, had always been there."""
    lengths = period * np.arange(1, max(int(signals.shape[1] / period), 1) + 1)
    length = float(lengths[np.abs(lengths - lengths.round()).argmin()])
    whole, count = min(round(length), signals.shape[1]), modes.poles.size
    memory[:] = 0
    ring(modes, memory, np.ascontiguousarray(signals[:, :whole]))
    state = (memory[:, :count] @ [1, 1j]) * modes.poles ** (length - whole) / (1 - modes.poles**length)
    memory[:, :count, 0], memory[:, :count, 1] = state.real, state.imag
