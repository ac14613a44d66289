"""Which estimates the history keeps: when they are published, and once they are old."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pydantic import BaseModel
from pydantic_core import from_json

from chipwatch.protocol.results import Estimate
from chipwatch.storage.store import Row

_IDLE_AFTER_S = 2.0  # a shorter pause in the cut is stored whole
_IDLE_STEP_S = 10.0
_THINNED_STEP_S = 10.0  # while the tool cuts
_THINNED_IDLE_STEP_S = 600.0
_THINNED_WEAR_STEP = 2.0  # points of wear: above the noise, and enough for the curve of a short-lived tool


class Idleness(BaseModel):
    """While the coefficients are only held, as in air, one estimate says what the next five hundred do."""

    since_s: float | None = None
    stored_at_s: float = 0.0
    saying: list[str] = []  # the state and the warnings of the last stored

    def is_worth_storing(self, estimate: Estimate) -> bool:
        """To be called with every published estimate, in order."""
        if estimate.state == "tracking" and estimate.coefficients_index == estimate.index:
            if self.since_s is not None:
                self.since_s = None
            return True
        now_s, saying = estimate.time_s, [estimate.state, *(notice.code for notice in estimate.warnings)]
        if self.since_s is None:
            self.since_s = now_s
        if (
            now_s - self.since_s > _IDLE_AFTER_S
            and now_s - self.stored_at_s < _IDLE_STEP_S
            and saying == self.saying
        ):
            return False
        self.stored_at_s, self.saying = now_s, saying
        return True


class _Point(NamedTuple):
    time_s: float
    cutting: bool
    tool: tuple[Any, ...]  # changes with the tool, and with its wear level
    wear_percent: float
    cutting_time_s: float


def thin(last: Row | None, rows: Sequence[Row]) -> list[Row]:
    """Those of `rows` that carry the wear curves on from `last`, the row that was kept before them."""
    kept, before = [], _point(last) if last else None
    for row in rows:
        point = _point(row)
        if before is None or _adds_to(before, point):
            kept.append(row)
            before = point
    return kept


def _adds_to(before: _Point, point: _Point) -> bool:
    return (
        point.time_s - before.time_s >= (_THINNED_STEP_S if point.cutting else _THINNED_IDLE_STEP_S)
        or point.tool != before.tool
        or point.cutting_time_s < before.cutting_time_s - _THINNED_STEP_S
        or abs(point.wear_percent - before.wear_percent) >= _THINNED_WEAR_STEP
    )


def _point(row: Row) -> _Point:
    """From plain JSON, since the row may be of any release."""
    fields = from_json(row.text)
    wear = fields.get("wear") or {}
    return _Point(
        fields["time_s"],
        fields["state"] == "tracking" and fields.get("coefficients_index") == fields["index"],
        (fields.get("tool_id"), wear.get("tool_id"), wear.get("level")),
        wear.get("kc_percent") or 0.0,
        wear.get("cutting_time_s") or 0.0,
    )
