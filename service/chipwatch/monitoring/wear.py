"""Tool wear: the rise of kc and the radial kc over the sharp tool's, at the same chip thickness."""

import math
from typing import Any

import numpy as np

from chipwatch.checkpoint import Stateful
from chipwatch.config import BaselineConfig, MonitoringConfig
from chipwatch.mechanics.laws import ForceLaw
from chipwatch.monitoring.indicator import Indicator
from chipwatch.monitoring.trend import Trend
from chipwatch.numerics.compiled import Floats
from chipwatch.signal.tracker import FROM_DRIFT, LEAN, OTHER, SHAPE_VARIANCE, TRACKED

_LEVELS = ("ok", "warning", "alarm")
_SHAPE_DOUBT = 0.04  # on real tools one cut's exponent does not carry to another feed better than this
_HELD_LAPS = 2  # a lap counts only once it is clear that no exit began in it
_LEAST_RISES = (0.01, 0.03)  # of each baseline, for a trend: about its error, beyond the noise


class WearMonitor(Stateful):
    """Reads the tracker's coefficients, lap by lap, so that events do not depend on the estimators chosen."""

    STATE = (
        "tangential", "radial", "trend", "chip_mm", "cutting_s", "level", "blur", "crossing", "rises",
        "recent", "leans",
    )  # fmt: skip

    def __init__(self, config: MonitoringConfig, law: ForceLaw, baseline: BaselineConfig | None) -> None:
        self._config, self._law = config, law
        self._limits = (config.warning_percent / 100, config.alarm_percent / 100)
        self.tangential = Indicator(0.003, baseline.kc if baseline else None)
        self.radial = Indicator(0.005, baseline.radial_kc if baseline else None)
        self.trend = Trend()
        self.chip_mm = baseline.chip_mm if baseline else None
        self.cutting_s, self.level = 0.0, 0
        self.blur = [0.0, 0.0]  # relative sigma of each indicator that no smoothing removes
        self.crossing: list[float] | None = None
        self.recent: list[list[list[float]]] = []  # laps not yet counted
        self.leans: list[float] | None = None  # by what share each level moves with its shape
        self.rises: list[list[float] | None] = [None, None]  # each indicator's, with its sigma

    def add(self, law: Floats, doubt: Floats, chip_mm: float, gaps: bool) -> list[tuple[str, str]]:
        """Take in a lap's levels and shapes, found at `chip_mm`. Returns events as (kind, message).

        `doubt` is the tracker's. With `gaps` between the teeth, the zero is sure.
        """
        if self.chip_mm is None:
            self.chip_mm = chip_mm
        if self.leans is None:
            self.leans = np.clip(doubt[:2, OTHER, LEAN], -1, 1).tolist()
        distance, lap = abs(math.log(chip_mm / self.chip_mm)), [[self.cutting_s]]
        from_zero = 0.0 if gaps else math.sqrt(max(doubt[0, TRACKED, 0], doubt[0, OTHER, FROM_DRIFT]))
        for pair, lean in enumerate(self.leans):
            level, shape = law[2 * pair : 2 * pair + 2].tolist()
            carried = distance * math.sqrt(doubt[pair, OTHER, SHAPE_VARIANCE] + _SHAPE_DOUBT**2)
            blur = math.hypot(carried, from_zero / max(abs(level), 1e-9))
            lap.append([self._law.specific_force(level, shape, self.chip_mm), math.exp(lean * shape), blur])
        self.recent.append(lap)
        return self._count(self.recent.pop(0)) if len(self.recent) > _HELD_LAPS else []

    def _count(self, lap: list[list[float]]) -> list[tuple[str, str]]:
        (time_s,), *pairs = lap
        for pair, indicator in enumerate((self.tangential, self.radial)):
            value, lean, self.blur[pair] = pairs[pair]
            indicator.add(time_s, value, lean)
            rise = indicator.rise()
            self.rises[pair] = rise and [rise[0], math.hypot(rise[1], self.blur[pair])]
        if self.trend.add(time_s, pairs[0][0], pairs[1][0]):
            self._forecast()
        return self._events()

    def discard_recent(self) -> None:
        self.recent = []

    def _crossing(self, pair: int, baseline: float | None) -> list[float] | None:
        if baseline is None:
            return None
        least_rise = baseline * max(_LEAST_RISES[pair], self.blur[pair])
        return self.trend.crossing(pair + 1, baseline * (1 + self._limits[1]), least_rise)

    def _forecast(self) -> None:
        tangential = self._crossing(0, self.tangential.baseline.value)
        radial = self._crossing(1, self.radial.baseline.value)
        # The radial forecast is the noisier one, so it has to be clearly the earlier.
        self.crossing = radial if radial and (not tangential or radial[2] < tangential[1]) else tangential

    def _events(self) -> list[tuple[str, str]]:
        tangential, radial = self.rises
        if tangential is None:
            return []
        # Taking the larger of two noisy figures would report early, so the noisier gives up one sigma.
        readings = [("kc", tangential[0], tangential[1], 0.0)]
        if radial:
            readings.append(("The radial kc", radial[0], radial[1], min(radial[1], 0.01)))
        events = []
        while self.level < 2:
            limit = self._limits[self.level]
            over = [r for r in readings if r[1] - r[3] >= limit and r[1] - 2 * r[2] >= limit / 2]
            if not over:
                break
            self.level += 1
            name, rise, kind = over[0][0], over[0][1], _LEVELS[self.level]
            message = (
                f"{name} is {100 * rise:.1f} % above the baseline; the {kind} limit is {100 * limit:g} %."
            )
            events.append((f"wear_{kind}", message))
        slack = self._config.hysteresis_percent / 100
        while self.level and all(r[1] + r[2] < self._limits[self.level - 1] - slack for r in readings):
            self.level -= 1
        return events

    def report(self) -> dict[str, Any] | None:
        """A `Wear`, as a dictionary; None until there is a baseline."""
        tangential, radial = self.rises
        if tangential is None:
            return None
        left = None
        if self.crossing:
            times = [0.0 if self.level == 2 else max(time - self.cutting_s, 0.0) for time in self.crossing]
            left = dict(zip(("seconds", "low_s", "high_s"), times, strict=True))
        return {
            "level": _LEVELS[self.level],
            "kc_percent": 100 * tangential[0],
            "kc_percent_std": 100 * tangential[1],
            "radial_percent": radial and 100 * radial[0],
            "radial_percent_std": radial and 100 * radial[1],
            "baseline_kc": self.tangential.baseline.value,
            "baseline_radial_kc": self.radial.baseline.value,
            "baseline_chip_mm": self.chip_mm,
            "cutting_time_s": self.cutting_s,
            "time_to_limit": left,
        }
