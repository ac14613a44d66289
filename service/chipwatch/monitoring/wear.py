"""Tool wear: the rise of kc and the radial kc over the sharp tool's, at the same chip thickness."""

import math
from dataclasses import dataclass, field
from typing import Literal, get_args

from chipwatch.config import BaselineConfig, MonitoringConfig
from chipwatch.mechanics.laws import ForceLaw
from chipwatch.monitoring.indicator import Baseline, Indicator
from chipwatch.monitoring.trend import Trend
from chipwatch.numerics.state import stored
from chipwatch.protocol.results import TimeToLimit, Wear
from chipwatch.tracking.tracker import Tracker

Level = Literal["ok", "warning", "alarm"]
LEVELS: tuple[Level, ...] = get_args(Level)


@dataclass(frozen=True)
class Limits:
    precisions: tuple[float, float] = (0.003, 0.005)  # relative sigma aimed at: kc, radial kc
    least_rises: tuple[float, float] = (0.01, 0.03)  # of each baseline, for a trend: about its error
    exponent_sigma: float = 0.04  # on real tools one cut's exponent carries to another feed no better
    held_revolutions: int = 2  # one counts only once it is clear that no exit began in it
    radial_margin: float = 0.01  # the larger of two noisy figures reports early: the noisier gives up a sigma


LIMITS = Limits()


@stored
@dataclass
class Reading:
    """One revolution's. Each pair is tangential, then radial."""

    time_s: float
    kc: list[float]  # at the baseline's chip
    exponent_factors: list[float]
    systematic: list[float]


@stored
@dataclass
class ToolWear:
    """All that is known of one tool's wear."""

    tangential: Indicator
    radial: Indicator
    chip_mm: float | None = None  # of the baseline
    cutting_s: float = 0.0
    level: Level = "ok"
    trend: Trend = field(default_factory=Trend)
    limit_at_s: tuple[float, float, float] | None = None  # cutting time of the alarm, with its 95 % interval
    recent: list[Reading] = field(default_factory=list)  # not yet counted

    @classmethod
    def new(cls, baseline: BaselineConfig | None) -> "ToolWear":
        given = (baseline.kc, baseline.radial_kc) if baseline else (None, None)
        tangential, radial = (
            Indicator(precision, Baseline(kc, final=kc is not None))
            for precision, kc in zip(LIMITS.precisions, given, strict=True)
        )
        return cls(tangential, radial, baseline.chip_mm if baseline else None)


class WearMonitor:
    """Reads the tracker's coefficients, so that events do not depend on the estimators chosen."""

    def __init__(self, config: MonitoringConfig, law: ForceLaw, tool: ToolWear) -> None:
        self._config, self._law, self.tool = config, law, tool
        self._limits = (config.warning_percent / 100, config.alarm_percent / 100)

    def add(self, tracker: Tracker) -> list[tuple[str, str]]:
        """Take in an accepted revolution. Returns events as (kind, message)."""
        tool, known, chip_mm = self.tool, tracker.uncertainty, tracker.setup.geometry.reference_chip_mm
        tool.chip_mm = tool.chip_mm or chip_mm
        distance, reading = abs(math.log(chip_mm / tool.chip_mm)), Reading(tool.cutting_s, [], [], [])
        from_zero = math.sqrt(max(known.systematic.tracked.item(0), known.from_drift.item(0)))
        for pair, indicator in enumerate((tool.tangential, tool.radial)):
            if indicator.sensitivity is None:
                indicator.sensitivity = min(max(known.sensitivity.item(pair), -1.0), 1.0)
            kc, exponent = tracker.law[2 * pair : 2 * pair + 2].tolist()
            carried = distance * math.sqrt(known.exponent_variance[pair] + LIMITS.exponent_sigma**2)
            zero = 0.0 if tracker.setup.zero_between_teeth else from_zero / max(abs(kc), 1e-9)
            reading.kc.append(self._law.specific_force(kc, exponent, tool.chip_mm))
            reading.exponent_factors.append(math.exp(indicator.sensitivity * exponent))
            reading.systematic.append(math.hypot(carried, zero))
        tool.recent.append(reading)
        return self._count(tool.recent.pop(0)) if len(tool.recent) > LIMITS.held_revolutions else []

    def _count(self, reading: Reading) -> list[tuple[str, str]]:
        tool = self.tool
        for pair, indicator in enumerate((tool.tangential, tool.radial)):
            indicator.systematic = reading.systematic[pair]
            indicator.add(reading.time_s, reading.kc[pair], reading.exponent_factors[pair])
        if tool.trend.add(reading.time_s, *reading.kc):
            tangential, radial = self._crossing(0, tool.tangential), self._crossing(1, tool.radial)
            # The radial forecast is the noisier one, so it has to be clearly the earlier.
            tool.limit_at_s = (
                radial if radial and (not tangential or radial[2] < tangential[1]) else tangential
            )
        return self._events()

    def _crossing(self, pair: int, indicator: Indicator) -> tuple[float, float, float] | None:
        if (baseline := indicator.baseline.kc) is None:
            return None
        least_rise = baseline * max(LIMITS.least_rises[pair], indicator.systematic)
        return self.tool.trend.crossing(pair + 1, baseline * (1 + self._limits[1]), least_rise)

    def _events(self) -> list[tuple[str, str]]:
        tangential, radial, level = (
            self.tool.tangential.rise(),
            self.tool.radial.rise(),
            LEVELS.index(self.tool.level),
        )
        if tangential is None:
            return []
        rises, events = [("kc", *tangential, 0.0)], []
        if radial:
            rises.append(("The radial kc", *radial, min(radial[1], LIMITS.radial_margin)))
        for limit, kind in zip(self._limits[level:], LEVELS[level + 1 :], strict=True):
            for name, rise, sigma, margin in rises:
                if rise - margin >= limit and rise - 2 * sigma >= limit / 2:
                    message = f"{name} is {100 * rise:.1f} % above the baseline"
                    events.append((f"wear_{kind}", f"{message}; the {kind} limit is {100 * limit:g} %."))
                    break
        level, highest = level + len(events), max(rise + sigma for _, rise, sigma, _ in rises)
        while level and highest < self._limits[level - 1] - self._config.hysteresis_percent / 100:
            level -= 1
        self.tool.level = LEVELS[level]
        return events

    def report(self) -> Wear | None:
        """None until there is a baseline."""
        tool, left = self.tool, None
        tangential, radial, baseline = tool.tangential.rise(), tool.radial.rise(), tool.tangential.baseline.kc
        if tangential is None or baseline is None or tool.chip_mm is None:
            return None
        if tool.limit_at_s:
            seconds, low, high = (
                max(at - tool.cutting_s, 0.0) * (tool.level != "alarm") for at in tool.limit_at_s
            )
            left = TimeToLimit(seconds=seconds, low_s=low, high_s=high)
        return Wear(
            level=tool.level,
            kc_percent=100 * tangential[0],
            kc_percent_std=100 * tangential[1],
            radial_percent=100 * radial[0] if radial else None,
            radial_percent_std=100 * radial[1] if radial else None,
            baseline_kc=baseline,
            baseline_radial_kc=tool.radial.baseline.kc,
            baseline_chip_mm=tool.chip_mm,
            cutting_time_s=tool.cutting_s,
            time_to_limit=left,
        )
