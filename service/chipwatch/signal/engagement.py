"""Whether the tool is still fully in the work.

A tool that leaves looks, lap by lap, like coefficients that fall. The two part only later, so a falling
force is followed under suspicion, and what was learned from it is undone if it turns out to be an exit.
"""

import math

from chipwatch.checkpoint import Stateful

_NOTICEABLE = 0.03
_GONE = 0.45  # share of the steady force below which the tool is taken to be leaving
_SETTLING_LAPS = 10


class Engagement(Stateful):
    STATE = ("level", "model_error", "recent", "falling")

    def __init__(self) -> None:
        self.begin(None, 0.0)

    def begin(self, level: float | None, model_error: float) -> None:
        self.level, self.model_error = level, model_error  # of the steady cut
        self.recent: list[float] = []
        self.falling = 0  # laps in a row

    def is_leaving(self, level: float, sigma: float, model_error: float) -> bool:
        """Take in a lap's tangential level, its relative sigma, and its `Verdict.model_error`."""
        if self.level is None:
            self.level, self.model_error = level, model_error
        self.recent = [*self.recent, level][-_SETTLING_LAPS:]
        if level >= self.level * (1 - max(_NOTICEABLE, 3 * sigma)):
            self.falling = 0
            # Wear only raises the force, so the steady level follows a fall more slowly.
            self.level += (0.1 if level > self.level else 0.02) * (level - self.level)
            self.model_error += 0.05 * (model_error - self.model_error)
            return False
        self.falling += 1
        misshapen = model_error > 1.5 * self.model_error + 0.08**2
        if level < _GONE * self.level or (misshapen and self.falling >= 2 and level < 1.05 * self.recent[-2]):
            return True
        if self.falling >= _SETTLING_LAPS and self._has_settled(sigma):
            self.begin(sum(self.recent) / len(self.recent), model_error)
        return False

    def _has_settled(self, sigma: float) -> bool:
        half = _SETTLING_LAPS // 2
        drop = 1 - sum(self.recent[half:]) / sum(self.recent[:half])
        return drop < max(0.003, sigma * math.sqrt(2 / half))
