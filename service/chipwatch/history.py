"""The estimators' states at the ends of recent laps, to return to when samples prove misleading."""

from typing import Any, TypedDict

from chipwatch.checkpoint import Stateful
from chipwatch.compiled import Floats

_STEADY_KEPT = 3  # an exit is noticed a lap or two after it begins


class Findings(TypedDict):
    """What the signal stage knew at the end of a lap."""

    rpm: float | None
    runout: Floats | None  # mm; None where it cannot be seen
    visible_runout: Floats  # the part of it that is worth reporting
    loads: Floats | None
    doubt: Floats  # see `signal.tracker.doubt`
    r2: float | None
    unexplained: float  # share of the force's variation that is model error
    flat: bool
    zero_assumed: bool
    notice: dict[str, str] | None  # from the lock


class Snapshot(TypedDict):
    index: int
    states: list[Floats]
    findings: Findings


class Probation(TypedDict):
    """A lock taken while the tool may still be entering, and what there was before it."""

    laps: float  # left to serve
    level: float
    age: int  # the hunter's, counted on
    known: dict[str, Any] | None
    wear: dict[str, Any]
    snapshot: Snapshot | None


class History(Stateful):
    STATE = ("last", "steady", "probation")

    def __init__(self) -> None:
        self.last: Snapshot | None = None
        self.steady: list[Snapshot] = []
        self.probation: Probation | None = None

    def add(self, snapshot: Snapshot, steady: bool) -> None:
        self.last = snapshot
        if steady:
            self.steady = [*self.steady, snapshot][-_STEADY_KEPT:]

    def back_to_steady(self) -> None:
        """Make `last` a snapshot from before the force began to fall."""
        if self.steady:
            self.last, self.steady = self.steady[0], self.steady[:1]
