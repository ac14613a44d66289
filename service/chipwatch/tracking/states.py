"""The states of a session, what each allows, and the steps between them."""

from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from functools import cache
from typing import Any, Final, Literal

from chipwatch.numerics.state import Stateful
from chipwatch.protocol import results


class State(StrEnum):
    AIR = auto()
    ON_HOLD = auto()  # a feed or speed of 0 was announced
    SEARCHING = auto()  # for the angle
    ENTERING = auto()  # searching, but the tool may be half in the work
    LOST = auto()  # searching, after the force stopped fitting
    LOST_UNSTEADY = auto()
    PROVISIONAL = auto()  # locked so soon after air that the lock may yet be retracted
    TRACKING = auto()
    TOOTH_LOST = auto()
    UNEXPLAINED = auto()  # the angle is tracked, but the model misses most of the force
    UNZEROED = auto()  # a constant force and no measured zero: it may be the amplifier's
    LEAVING = auto()  # the force falls: an exit, unless it settles
    FOLLOWING = auto()  # the engagement or the feed is moving: it is followed, and the law is held
    CHANGED = auto()  # new conditions were announced, and no sample has come since
    SETTLING = auto()  # a machine takes a moment to reach what was announced
    COASTING = auto()  # too few samples to correct the angle by
    COLLAPSED = auto()  # the force has collapsed within this revolution
    HOLDING = auto()  # the last revolution did not fit


class Trigger(Enum):
    AIR_SEEN = auto()
    FORCE_UNSTEADY = auto()
    NEW_TOOL = auto()
    LET_GO = auto()  # with nothing wrong with the force
    LOAD_CHANGED = auto()
    FIT_LOST = auto()
    FITS = auto()  # a lock, or a revolution that is accepted; so are the next six
    FITS_SOON_AFTER_AIR = auto()
    FITS_SOON_AFTER_CHANGE = auto()
    FITS_WITHOUT_TOOTH = auto()
    FITS_BUT_FALLS = auto()
    FITS_POORLY = auto()
    FITS_WITHOUT_ZERO = auto()
    REJECTED = auto()
    FORCE_COLLAPSED = auto()
    TOO_FEW_SAMPLES = auto()
    CUT_ANNOUNCED = auto()
    ADAPTED = auto()
    PATH_MOVES = auto()
    HOLD = auto()
    RESUME = auto()


@dataclass(frozen=True)
class Paused:
    """Wear is not updated. If that lasts in a cut, the user is told `because`."""

    because: str


UPDATED: Final = "updated"


@dataclass(frozen=True)
class Rule:
    public: results.State
    wear: Literal["updated"] | Paused
    feeds_estimators: bool = False
    needs_steady_force: bool = False  # to lock on
    warning: results.Notice | None = None


_UNSTEADY = results.Notice(
    code="load_changing",
    message="The force is not yet that of a steady, full cut, as when the tool enters or leaves. "
    "Identification waits until it is.",
)
_LOST = results.Notice(
    code="lock_lost",
    message="The force no longer fits the tool's angle. The estimates are held until it does.",
)
_HELD = results.Notice(
    code="load_changing", message="The force has changed abruptly. The estimates are held."
)
_MOVING = results.Notice(
    code="load_changing",
    message="The engagement or the feed is changing, as in a corner, an entry or an exit. "
    "The estimates are held.",
)
_NO_LOCK, _NO_FIT = Paused("the tool's angle has not been found"), Paused("the force does not fit the model")
_ANNOUNCED = Paused("the cutting conditions keep changing")

RULES = {
    State.AIR: Rule("air", Paused("the tool is not cutting"), needs_steady_force=True),
    State.ON_HOLD: Rule("air", Paused("the feed or the speed is 0")),
    State.SEARCHING: Rule("locking", _NO_LOCK),
    State.ENTERING: Rule("locking", _NO_LOCK, needs_steady_force=True, warning=_UNSTEADY),
    State.LOST: Rule("locking", _NO_FIT, warning=_LOST),
    State.LOST_UNSTEADY: Rule("locking", _NO_FIT, needs_steady_force=True, warning=_LOST),
    State.PROVISIONAL: Rule("tracking", UPDATED, feeds_estimators=True),
    State.TRACKING: Rule("tracking", UPDATED, feeds_estimators=True),
    State.TOOTH_LOST: Rule("tracking", Paused("a tooth is broken"), feeds_estimators=True),
    State.UNEXPLAINED: Rule("tracking", _NO_FIT, feeds_estimators=True),
    State.UNZEROED: Rule("tracking", Paused("the zero has not been measured in air"), feeds_estimators=True),
    State.LEAVING: Rule("tracking", Paused("the force keeps falling"), feeds_estimators=True),
    State.FOLLOWING: Rule("tracking", Paused("the engagement or the feed keeps changing"), warning=_MOVING),
    State.CHANGED: Rule("tracking", _ANNOUNCED, feeds_estimators=True),
    State.SETTLING: Rule("tracking", _ANNOUNCED, feeds_estimators=True),
    State.COASTING: Rule("tracking", Paused("too many samples are missing"), feeds_estimators=True),
    State.COLLAPSED: Rule("tracking", _NO_FIT, warning=_HELD),
    State.HOLDING: Rule("tracking", _NO_FIT, warning=_HELD),
}
_ANY = frozenset(State)
LOCKED = frozenset(state for state in State if RULES[state].public == "tracking")

# For each trigger, the states that it leads from and to. The first that applies counts.
_STEPS: dict[Trigger, list[tuple[frozenset[State] | set[State], State]]] = {
    Trigger.AIR_SEEN: [(_ANY - LOCKED - {State.ON_HOLD}, State.AIR)],
    Trigger.FORCE_UNSTEADY: [
        ({State.AIR, State.SEARCHING}, State.ENTERING),
        ({State.LOST}, State.LOST_UNSTEADY),
    ],
    Trigger.NEW_TOOL: [(_ANY - {State.AIR, State.ON_HOLD}, State.ENTERING)],
    Trigger.LET_GO: [(LOCKED, State.SEARCHING)],
    Trigger.LOAD_CHANGED: [(LOCKED, State.ENTERING)],
    Trigger.FIT_LOST: [({State.ENTERING}, State.LOST_UNSTEADY), (LOCKED | {State.SEARCHING}, State.LOST)],
    Trigger.FITS: [(_ANY, State.TRACKING)],
    Trigger.FITS_SOON_AFTER_AIR: [(_ANY, State.PROVISIONAL)],
    Trigger.FITS_SOON_AFTER_CHANGE: [(_ANY, State.SETTLING)],
    Trigger.FITS_WITHOUT_TOOTH: [(_ANY, State.TOOTH_LOST)],
    Trigger.FITS_BUT_FALLS: [(LOCKED, State.LEAVING)],
    Trigger.FITS_POORLY: [(_ANY, State.UNEXPLAINED)],
    Trigger.FITS_WITHOUT_ZERO: [(_ANY, State.UNZEROED)],
    Trigger.REJECTED: [(LOCKED, State.HOLDING)],
    Trigger.FORCE_COLLAPSED: [(LOCKED - {State.HOLDING}, State.COLLAPSED)],
    Trigger.TOO_FEW_SAMPLES: [(LOCKED - {State.HOLDING, State.CHANGED}, State.COASTING)],
    Trigger.CUT_ANNOUNCED: [(LOCKED, State.CHANGED)],
    Trigger.ADAPTED: [(LOCKED, State.SETTLING)],
    Trigger.PATH_MOVES: [(_ANY - {State.ON_HOLD}, State.FOLLOWING)],
    Trigger.HOLD: [(_ANY, State.ON_HOLD)],
    Trigger.RESUME: [({State.ON_HOLD}, State.AIR)],
}


@cache
def step(state: State, trigger: Trigger) -> State:
    return next((after for before, after in _STEPS[trigger] if state in before), state)


class Machine(Stateful):
    STATE = ("state",)

    def __init__(self, state: State = State.SEARCHING) -> None:
        self.resume({"state": state})

    def resume(self, state: dict[str, Any]) -> None:
        self.state = State(state["state"])
        self.rule, self.locked = RULES[self.state], self.state in LOCKED
        self.in_air = self.rule.public == "air"
        self.steady = self.locked and self.state is not State.FOLLOWING  # the engagement stands still

    def fire(self, trigger: Trigger) -> None:
        if (after := step(self.state, trigger)) is not self.state:
            self.resume({"state": after})
