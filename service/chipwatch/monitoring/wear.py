"""Tool wear: the rise of kc and the radial kc over the sharp tool's, at the same chip thickness."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

from pydantic import ValidationError

from chipwatch import config as settings
from chipwatch.config import BaselineConfig, MonitoringConfig, ToolConfig
from chipwatch.errors import InputError
from chipwatch.monitoring.indicator import Baseline, Indicator, Rise
from chipwatch.monitoring.life import Reference, Used
from chipwatch.monitoring.misstatement import Misstatement
from chipwatch.monitoring.reading import FIXED_EXPONENTS, Reading, read
from chipwatch.monitoring.trend import Trend
from chipwatch.numerics.state import stored
from chipwatch.protocol.life import Life, VbReading
from chipwatch.protocol.results import TimeToLimit, Wear
from chipwatch.tracking.revolution import RevolutionFit
from chipwatch.tracking.tracker import Tracker

Level = Literal["ok", "warning", "alarm"]
LEVELS: tuple[Level, ...] = get_args(Level)


@dataclass(frozen=True)
class Limits:
    precisions: tuple[float, float] = (0.003, 0.005)  # relative sigma aimed at: kc, radial kc
    least_rises: tuple[float, float] = (0.01, 0.03)  # of each baseline, for a trend: about its error
    held_revolutions: int = 2  # one counts only once it is clear that no exit began in it
    held_on_path: int = 8  # a wall that creeps takes longer to show
    radial_margin: float = 0.01  # the larger of two noisy figures reports early: the noisier gives up a sigma
    scatter: float = 1.4  # between the force of a hard layer and of a soft one: such a fall is no recovery
    life_scatter: float = 0.25  # the same, as a share of the life


LIMITS = Limits()
_SAID = {
    "kc": "kc is {:.1f} % above the baseline",
    "radial": "The radial kc is {:.1f} % above the baseline",
    "life": "{:.0f} % of the taught life is used",
}


@stored
@dataclass
class ToolWear:
    """All that is known of one tool's wear."""

    tangential: Indicator
    radial: Indicator
    chip_mm: float | None = None  # of the baseline
    baseline_cut: dict[str, float | str] | None = None  # as it was stated
    baseline_depth_mm: float | None = None  # the axial depth that was used for it, stated or found
    exponents: tuple[float, float] = FIXED_EXPONENTS  # that the mean force is restated at
    cutting_s: float = 0.0
    level: Level = "ok"
    trend: Trend = field(default_factory=Trend)
    limit_at_s: tuple[float, float, float] | None = None  # cutting time of the alarm, with its 95 % interval
    recent: list[Reading] = field(default_factory=list)  # not yet counted
    misstatement: Misstatement = field(default_factory=Misstatement)

    @classmethod
    def new(cls, baseline: BaselineConfig | None) -> "ToolWear":
        given = (baseline.kc, baseline.radial_kc) if baseline else (None, None)
        tangential, radial = (
            Indicator(precision, Baseline(kc, final=kc is not None, given=kc is not None))
            for precision, kc in zip(LIMITS.precisions, given, strict=True)
        )
        return cls(tangential, radial, baseline.chip_mm if baseline else None)

    def end_pass(self) -> None:
        self.recent = []
        for indicator in (self.tangential, self.radial):
            indicator.baseline.end_pass(indicator.noise)

    def rescale(self, baseline_factors: Sequence[float], factors: Sequence[float]) -> None:
        """The cut was misstated, so that kc and the radial kc were wrong by these factors, then and since."""
        for pair, indicator in enumerate((self.tangential, self.radial)):
            indicator.baseline.rescale(baseline_factors[pair])
            indicator.rescale(factors[pair])
        self.trend.rescale(factors)

    def adopt_depth(self, depth_mm: float, factor: float) -> None:
        """Another axial depth moves kc by this factor. If that would pass for wear, it was so all along."""
        worn = math.log(max(1 + rise.share, 1e-3)) if (rise := self.tangential.rise()) else 0.0
        all_along = abs(worn + math.log(factor)) > abs(worn)
        self.rescale((factor if all_along else 1.0,) * 2, (factor,) * 2)
        self.baseline_depth_mm = depth_mm if all_along else self.baseline_depth_mm
        self.end_pass()

    def as_life(self, tool: ToolConfig, tool_id: str | None, vb: Sequence[VbReading]) -> Life:
        """Its course until now. Raises InputError, with the reason, if that is no life to go by."""
        tangential, radial = self.tangential.rise(), self.radial.rise()
        kc, radial_kc = self.tangential.baseline.kc, radial and self.radial.baseline.kc
        if tangential is None or kc is None:
            raise InputError("no_life", "it has no baseline")
        course = [
            (time_s, tangential_kc / kc - 1, radial_now / radial_kc - 1 if radial_kc else None)
            for time_s, tangential_kc, radial_now in self.trend.bins
        ]
        course.append((self.cutting_s, tangential.share, radial and radial.share))
        return life_from(course, tool=tool, tool_id=tool_id, chip_mm=self.chip_mm, vb=list(vb))


def life_from(course: Sequence[tuple[float, float, float | None]], **fields: object) -> Life:
    """From cutting times, each with the share by which kc and the radial kc had risen."""
    points = [
        {"cutting_time_s": round(time_s, 6)}
        | {name: None if rise is None else round(max(100 * rise, -99), 2) for name, rise in rises.items()}
        for time_s, kc, radial in course
        for rises in [{"kc_percent": kc, "radial_percent": radial}]
    ]
    try:
        return Life.model_validate({"points": points, **fields})
    except ValidationError as error:
        raise InputError("no_life", error.errors()[0]["msg"].removeprefix("Value error, ")) from None


class _Threshold(NamedTuple):
    """As shares."""

    reached: float
    left: float  # under this, the level falls back


class WearMonitor:
    """Reads the tracker's coefficients, so that events do not depend on the estimators chosen."""

    def __init__(self, config: MonitoringConfig, tool: ToolWear, life: Life | None = None) -> None:
        self._config, self.tool, self._reference = config, tool, life and Reference(life)
        self._thresholds = {taught: self._thresholds_of(taught) for taught in (False, True)}
        self.counted = False  # whether the last `add` brought the indicators up to date

    def _thresholds_of(self, taught: bool) -> dict[tuple[settings.Indicator, Level], _Threshold]:
        config, thresholds = self._config, {}
        for name, limits in config.limits(taught).items():
            for level, percent in zip(LEVELS[1:], (limits.warning, limits.alarm), strict=True):
                if percent is None:
                    continue
                limit = percent / 100
                if name == "life":
                    left = limit - LIMITS.life_scatter
                elif getattr(config, f"{name}_{level}_percent") or not config.given_limit(name, level):
                    left = (1 + limit) / LIMITS.scatter - 1
                else:
                    left = limit
                hysteresis = config.hysteresis_percent / 100
                thresholds[name, level] = _Threshold(limit, max(min(left, limit - hysteresis), limit / 2))
        return thresholds

    def add(self, tracker: Tracker, fit: RevolutionFit, on_path: bool) -> list[tuple[str, str]]:
        """Take in an accepted revolution. Returns events as (kind, message)."""
        tool, self.counted = self.tool, False
        tool.chip_mm = tool.chip_mm or tracker.setup.geometry.reference_chip_mm
        if tool.baseline_cut is None:
            tool.baseline_cut = tracker.setup.cut.model_dump(exclude_none=True)
            tool.baseline_depth_mm = tracker.setup.geometry.engagement.axial_depth_mm
        tool.recent.append(read(tracker, fit, tool.exponents, tool.chip_mm, tool.cutting_s))
        held = LIMITS.held_on_path if on_path else LIMITS.held_revolutions
        return self.count(tool.recent.pop(0)) if len(tool.recent) > held else []

    def count(self, newest: Reading) -> list[tuple[str, str]]:
        tool = self.tool
        readings, factors = tool.misstatement.judge(newest)
        if factors:
            tool.rescale(factors, factors)
            tool.baseline_cut = None  # it now rests on this one
        for reading in readings:
            for pair, indicator in enumerate((tool.tangential, tool.radial)):
                indicator.systematic = reading.systematic[pair]
                indicator.add(reading.time_s, reading.kc[pair])
            if tool.trend.add(reading.time_s, *reading.kc):
                self._forecast()
        self.counted = bool(readings)
        return self._events() if readings else []

    def _forecast(self) -> None:
        tool, thresholds = self.tool, self._thresholds["life" in self._indicators()]
        crossings: list[tuple[float, float, float] | None] = [None, None]
        names: tuple[settings.Indicator, ...] = ("kc", "radial")
        for pair, (name, indicator) in enumerate(zip(names, (tool.tangential, tool.radial), strict=True)):
            if (baseline := indicator.baseline.kc) and (alarm := thresholds.get((name, "alarm"))):
                least_rise = baseline * max(LIMITS.least_rises[pair], indicator.systematic)
                crossings[pair] = tool.trend.crossing(pair + 1, baseline * (1 + alarm.reached), least_rise)
        tangential, radial = crossings
        # The radial forecast is the noisier one, so it has to be clearly the earlier.
        tool.limit_at_s = radial if radial and (not tangential or radial[2] < tangential[1]) else tangential

    def _indicators(self) -> dict[settings.Indicator, Rise | Used]:
        """Empty until there is a baseline."""
        tool = self.tool
        tangential, radial = tool.tangential.rise(), tool.radial.rise()
        if tangential is None or tool.chip_mm is None:
            return {}
        found: dict[settings.Indicator, Rise | Used] = {"kc": tangential}
        if radial:
            found["radial"] = radial
        if self._reference and (used := self._reference.used(tangential, radial, tool.chip_mm)):
            found["life"] = used
        return found

    def _events(self) -> list[tuple[str, str]]:
        indicators, before = self._indicators(), LEVELS.index(self.tool.level)
        reached, kept = {}, set()
        for (name, level), (limit, left) in self._thresholds["life" in indicators].items():
            if name not in indicators:
                continue
            share, sigma = indicators[name]
            margin = min(sigma, LIMITS.radial_margin) if name == "radial" else 0.0
            if share - margin >= limit and share - 2 * sigma >= limit / 2 and level not in reached:
                reached[level] = f"{_SAID[name].format(100 * share)}; the {level} limit is {100 * limit:g} %."
            if share + sigma >= left:
                kept.add(level)
        now = max((number for number, level in enumerate(LEVELS) if level in reached), default=0)
        if indicators:
            held = (number for number, level in enumerate(LEVELS[: before + 1]) if level in kept)
            self.tool.level = LEVELS[max([now, *held])]
        return [(f"wear_{level}", reached[level]) for level in LEVELS[before + 1 :] if level in reached]

    def take_over(self, before: "WearMonitor") -> None:
        """After a correction, a level that only the mistake or the old limits had raised goes at once."""
        now, then = self._level_reached(), before._level_reached()
        if now < then or self._thresholds != before._thresholds:
            self.tool.level = LEVELS[min(LEVELS.index(self.tool.level), now)]
            self._forecast()

    def _level_reached(self) -> int:
        indicators = self._indicators()
        reached = (
            LEVELS.index(level)
            for (name, level), (limit, _) in self._thresholds["life" in indicators].items()
            if name in indicators and indicators[name].share >= limit
        )
        return max(reached, default=0)

    def report(self) -> Wear | None:
        """None until there is a baseline."""
        tool, indicators, baseline = self.tool, self._indicators(), self.tool.tangential.baseline.kc
        if not indicators or baseline is None or tool.chip_mm is None:
            return None
        percents = {name: (100 * share, 100 * sigma) for name, (share, sigma) in indicators.items()}
        radial, life = (percents.get(name, (None, None)) for name in ("radial", "life"))
        used = Used(*indicators["life"]) if "life" in indicators else None
        return Wear(
            level=tool.level,
            kc_percent=percents["kc"][0],
            kc_percent_std=percents["kc"][1],
            radial_percent=radial[0],
            radial_percent_std=radial[1],
            baseline_kc=baseline,
            baseline_radial_kc=tool.radial.baseline.kc,
            baseline_chip_mm=tool.chip_mm,
            cutting_time_s=tool.cutting_s,
            time_to_limit=self._time_to_limit(used),
            life_used_percent=life[0],
            life_used_percent_std=life[1],
            vb_um=self._reference.vb_um(used.share) if self._reference and used else None,
        )

    def _time_to_limit(self, used: Used | None) -> TimeToLimit | None:
        tool, forecasts = self.tool, []
        thresholds = self._thresholds[used is not None]
        if tool.limit_at_s and (("kc", "alarm") in thresholds or ("radial", "alarm") in thresholds):
            seconds, low, high = (max(at - tool.cutting_s, 0.0) for at in tool.limit_at_s)
            forecasts.append(TimeToLimit(seconds=seconds, low_s=low, high_s=high))
        if self._reference and used:
            forecasts.append(
                self._reference.time_to(thresholds["life", "alarm"].reached, used, tool.cutting_s)
            )
        if forecasts and tool.level == "alarm":
            return TimeToLimit(seconds=0, low_s=0, high_s=0)
        return min(forecasts, key=lambda forecast: forecast.seconds, default=None)
