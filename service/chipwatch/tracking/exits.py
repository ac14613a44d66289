"""Whether the tool is still fully in the work.

A tool that leaves looks, revolution by revolution, like coefficients that fall. The two part only later, so
a falling force is followed under suspicion, and what was learned from it is undone if it proves an exit.
"""

import math
from dataclasses import dataclass

from chipwatch.numerics.state import Stateful


@dataclass(frozen=True)
class Limits:
    noticeable: float = 0.03  # share of the steady force, that it must fall by
    noticeable_sigmas: float = 3.0
    gone: float = 0.45  # share of the steady force, below which the tool is taken to be leaving
    rise_gain: float = 0.1  # a revolution, by which the steady force follows a rise
    fall_gain: float = 0.02  # less, since wear only raises the force
    error_gain: float = 0.05
    error_growth: float = 1.5  # times the steady model error, plus the next: the arc is changing
    error_excess: float = 0.08**2  # of the force's mean square
    recovery: float = 1.05  # times the last kc: a force that rises again is no exit
    settling_revolutions: int = 10  # after which a lower force that has stopped falling is the steady one
    settled: float = 0.003  # share that it may still fall by, in half of them


LIMITS = Limits()


class ExitDetector(Stateful):
    STATE = ("kc", "model_error", "recent", "falling")

    def __init__(self, kc: float | None = None, model_error: float = 0.0) -> None:
        self.kc, self.model_error = kc, model_error  # of the steady cut
        self.recent: list[float] = []
        self.falling = 0  # revolutions in a row

    def is_leaving(self, kc: float, sigma: float, model_error: float) -> bool:
        """Take in a revolution's kc, its relative sigma, and its model error."""
        if self.kc is None:
            self.kc, self.model_error = kc, model_error
        self.recent = [*self.recent, kc][-LIMITS.settling_revolutions :]
        if kc >= self.kc * (1 - max(LIMITS.noticeable, LIMITS.noticeable_sigmas * sigma)):
            self.falling = 0
            self.kc += (LIMITS.rise_gain if kc > self.kc else LIMITS.fall_gain) * (kc - self.kc)
            self.model_error += LIMITS.error_gain * (model_error - self.model_error)
            return False
        self.falling += 1
        other_arc = model_error > LIMITS.error_growth * self.model_error + LIMITS.error_excess
        if kc < LIMITS.gone * self.kc or (
            other_arc and self.falling >= 2 and kc < LIMITS.recovery * self.recent[-2]
        ):
            return True
        if self.falling >= LIMITS.settling_revolutions and self._has_settled(sigma):
            self.kc, self.model_error = sum(self.recent) / len(self.recent), model_error
            self.recent, self.falling = [], 0
        return False

    def _has_settled(self, sigma: float) -> bool:
        half = LIMITS.settling_revolutions // 2
        drop = 1 - sum(self.recent[half:]) / sum(self.recent[:half])
        return drop < max(LIMITS.settled, sigma * math.sqrt(2 / half))
