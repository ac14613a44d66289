"""Turns what a control reports into `cut` and `tool_change` messages. No I/O and no clock.

Whenever the readings are not those of a listed tool at a steady speed and a cutting feed, the session is
put on hold, with a feed of 0. It then draws no conclusion from the force.
"""

import logging
import math
from collections import deque
from dataclasses import dataclass
from typing import Any

from chipwatch.acquisition.controls.control import Reading
from chipwatch.acquisition.settings import AcquireSettings, ListedTool, Quantity, tool_id
from chipwatch.config import (
    MAX_SAMPLES_PER_REVOLUTION,
    MIN_SAMPLES_PER_REVOLUTION,
    SessionConfig,
    ToolConfig,
    check_cut,
)
from chipwatch.errors import InputError

log = logging.getLogger(__name__)

EMPTY_SPINDLE = "0"


@dataclass(frozen=True)
class Limits:
    speed_step: float = 0.01  # relative; the session follows less than this by itself
    feed_step: float = 0.005  # relative; less than this moves kc by under half a percent
    ramp_step: float = 0.03  # relative; a session could not find the angle after a larger change of speed
    ramp_intervals: float = 2.0  # a ramp has ended when so many refreshes have brought no such step
    rapid_per_diameter: float = 0.05  # a feed per tooth beyond this is a rapid ...
    rapid_per_stated: float = 2.0  # ... unless it is within this multiple of the stated one
    slowest_feed_mm: float = 1e-4  # per tooth; with the next, what a `cut` message can hold
    fastest_feed_mm: float = 10.0
    odd_hold_s: float = 10.0  # no rapid or ramp lasts so long, so a setting is probably wrong


LIMITS = Limits()


@dataclass(frozen=True, slots=True)
class NewCut:
    index: int
    conditions: dict[str, Any]


@dataclass(frozen=True, slots=True)
class NewTool:
    index: int
    tool_id: str
    geometry: ToolConfig


@dataclass(frozen=True, slots=True)
class _Hold:
    reason: str
    advice: str | None = None  # None for what belongs to normal machining
    patience_s: float = 0.0  # for how long it is normal all the same


@dataclass(frozen=True, slots=True)
class _Cutting:
    spindle_rpm: float
    feed_per_tooth_mm: float


@dataclass(frozen=True, slots=True)
class _Tool:
    geometry: ToolConfig
    engagement: dict[str, Any]  # depths and direction
    max_feed_per_tooth_mm: float


class Announcer:
    def __init__(self, config: SessionConfig, settings: AcquireSettings, mounted: str | None = None) -> None:
        """`mounted` is the tool that a session which goes on has already been told of."""
        assert settings.control is not None
        self._config = config
        self._rate_hz = config.signal.sample_rate_hz
        self._ramp = round(LIMITS.ramp_intervals * settings.control.interval_s * self._rate_hz)
        self._tools = {tool_id(row.number): _resolved(row, config) for row in settings.tools}
        self._values: dict[Quantity, float | str | None] = dict.fromkeys(settings.control.quantities)
        self._readings: deque[tuple[int, Reading]] = deque()
        self._steady_from: int | None = None  # while the spindle ramps
        self._mounted = mounted
        self._tool = self._tools.get(mounted or "") or _resolved(ListedTool(number="1"), config)
        self._announced: _Hold | _Cutting | None = None
        self._since = 0  # when that began
        self._said: set[str] = set()

    def note(self, index: int, reading: Reading) -> None:
        """The value that holds from this sample on."""
        self._readings.append((max(index, self._readings[-1][0]) if self._readings else index, reading))

    def due(self, start: int, stop: int) -> list[NewCut | NewTool]:
        """What to send before the samples from `start` to `stop`. A reading that is late takes `start`."""
        messages: list[NewCut | NewTool] = []
        index = start
        while index < stop:
            while self._readings and self._readings[0][0] <= index:
                self._apply(*self._readings.popleft())
            if self._steady_from is not None and self._steady_from <= index:
                self._steady_from = None
            messages += self._tool_change(index) + self._cut(index)
            index = min(self._readings[0][0] if self._readings else stop, self._steady_from or stop, stop)
        self._say_why(stop)
        return messages

    def _apply(self, index: int, reading: Reading) -> None:
        before, value = self._values[reading.quantity], reading.value
        self._values[reading.quantity] = value
        known = isinstance(before, float) and isinstance(value, float)
        if reading.quantity == "speed" and known and not _close(before, value, LIMITS.ramp_step):
            self._steady_from = max(index + self._ramp, 1)

    def _tool_change(self, index: int) -> list[NewCut | NewTool]:
        number = self._values.get("tool")
        if not isinstance(number, str) or number in (EMPTY_SPINDLE, self._mounted):
            return []
        self._mounted = number
        if number not in self._tools:
            return []
        self._tool, self._announced = self._tools[number], None
        return [NewTool(index, number, self._tool.geometry), NewCut(index, self._tool.engagement)]

    def _cut(self, index: int) -> list[NewCut]:
        now, before = self._conditions(), self._announced
        if isinstance(now, _Cutting) and isinstance(before, _Cutting):
            if _close(now.spindle_rpm, before.spindle_rpm, LIMITS.speed_step):
                now = _Cutting(before.spindle_rpm, now.feed_per_tooth_mm)
                if _close(now.feed_per_tooth_mm, before.feed_per_tooth_mm, LIMITS.feed_step):
                    return []
        elif now == before:
            return []
        self._announced, self._since = now, index
        if isinstance(now, _Hold):
            return [NewCut(index, {"feed_per_tooth_mm": 0.0, "reason": now.reason})]
        return [NewCut(index, {"spindle_rpm": now.spindle_rpm, "feed_per_tooth_mm": now.feed_per_tooth_mm})]

    def _conditions(self) -> _Hold | _Cutting:
        if unknown := [name for name, value in self._values.items() if value is None]:
            lack = "is silent" if len(unknown) == len(self._values) else f"does not tell the {unknown[0]}"
            return _Hold(f"The control {lack}", "", patience_s=1.0)
        number = self._values.get("tool")
        if number == EMPTY_SPINDLE:
            return _Hold("The spindle is empty")
        if number is not None and number not in self._tools:
            return _Hold(f"Tool {number} is not in the tool table", "If it mills, add it to [[tools]].")
        rpm = float(self._values.get("speed", self._config.cut.spindle_rpm) or 0)
        if self._steady_from is not None:
            return _Hold("The spindle's speed is changing", "Check control.items.speed.", LIMITS.odd_hold_s)
        if rpm < max(1.0, 60 * self._rate_hz / MAX_SAMPLES_PER_REVOLUTION):
            return _Hold("The spindle stands")
        if rpm > min(5e5, 60 * self._rate_hz / MIN_SAMPLES_PER_REVOLUTION):
            return _Hold("The spindle is too fast for the sample rate", "Raise signal.sample_rate_hz.")
        if "feed" not in self._values:
            return _Cutting(rpm, self._config.cut.feed_per_tooth_mm)
        feed_mm = float(self._values["feed"] or 0) / rpm / self._tool.geometry.teeth
        if feed_mm < LIMITS.slowest_feed_mm:
            return _Hold("The feed stands")
        if feed_mm > self._tool.max_feed_per_tooth_mm:
            advice = "If the tool is cutting, check control.feed_unit, or raise its max_feed_per_tooth_mm."
            return _Hold("The feed is that of a rapid", advice, LIMITS.odd_hold_s)
        return _Cutting(rpm, feed_mm)

    def _say_why(self, index: int) -> None:
        """Once for each reason; for a control that tells nothing, each time."""
        hold = self._announced
        if not isinstance(hold, _Hold):
            self._said = {reason for reason in self._said if not reason.startswith("The control")}
        elif (
            hold.advice is not None
            and hold.reason not in self._said
            and index - self._since > hold.patience_s * self._rate_hz
        ):
            self._said.add(hold.reason)
            log.warning("%s, so the coefficients are held. %s", hold.reason, hold.advice)


def _close(first: Any, second: Any, share: float) -> bool:
    return math.isclose(first, second, rel_tol=share)


def _resolved(row: ListedTool, config: SessionConfig) -> _Tool:
    geometry, cut = row.geometry or config.tool, config.cut
    engagement = {
        "axial_depth_mm": row.axial_depth_mm or cut.axial_depth_mm,
        "radial_depth_mm": row.radial_depth_mm or min(cut.radial_depth_mm, geometry.diameter_mm),
        "direction": row.direction or cut.direction,
    }
    try:
        check_cut(geometry, cut.model_copy(update=engagement), config.signal.sample_rate_hz)
    except ValueError as error:
        raise InputError("invalid_config", f"tool number {row.number}: {error}") from None
    usual = max(
        LIMITS.rapid_per_diameter * geometry.diameter_mm, LIMITS.rapid_per_stated * cut.feed_per_tooth_mm
    )
    return _Tool(geometry, engagement, row.max_feed_per_tooth_mm or min(usual, LIMITS.fastest_feed_mm))
