"""The interface of a machine control, and what it reports."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Protocol

from chipwatch.acquisition.settings import Quantity, tool_id

POLL_S = 0.05
TIMEOUT_S = 2.0  # a control that takes longer is silent
MM_PER_MIN = {"mm/min": 1.0, "mm/s": 60.0, "in/min": 25.4}


@dataclass(frozen=True, slots=True)
class Reading:
    """Speed in rpm, feed in mm/min, or a tool's id. None is unknown, which is not 0."""

    quantity: Quantity
    value: float | str | None
    stamp_s: float | None = None  # by the control's own clock, which need not be right


class Control(Protocol):
    name: str

    def polls(self) -> Generator[list[Reading], None, None]:
        """All values at first, and then what has changed, about every POLL_S.

        It has no end but LinkError, for what may pass, or InputError, for settings that do not suit.
        """


def reading(quantity: Quantity, raw: object, stamp_s: float | None, feed_factor: float) -> Reading:
    """From whatever the control sent. A spindle that turns backwards may report a negative speed."""
    if isinstance(raw, bool) or not isinstance(raw, str | int | float) or raw in ("", "UNAVAILABLE"):
        return Reading(quantity, None)
    if quantity == "tool":
        return Reading(quantity, tool_id(raw)[:64], stamp_s)
    try:
        value = abs(float(raw)) * (feed_factor if quantity == "feed" else 1.0)
    except ValueError:
        return Reading(quantity, None)
    return Reading(quantity, value, stamp_s) if math.isfinite(value) else Reading(quantity, None)
