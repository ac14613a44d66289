"""The estimators' states at the ends of recent laps, to return to when samples prove misleading."""

import copy
from typing import Any, TypedDict

from chipwatch.checkpoint import Stateful
from chipwatch.mechanics.geometry import TURN
from chipwatch.numerics.compiled import Floats
from chipwatch.numerics.linalg import times
from chipwatch.signal.fit import Fit
from chipwatch.signal.follower import Follower, Verdict
from chipwatch.signal.hunter import Hunter

_STEADY_KEPT = 3  # an exit is noticed a lap or two after it begins
_STILL_ENTERING = 0.05  # a rise this large, so soon after air, is not wear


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


def findings_of(
    follower: Follower, r2: float | None, zero_measured: bool, notice: dict[str, str] | None
) -> Findings:
    setting, flat = follower.setting, follower.flat
    return Findings(
        rpm=None if flat else follower.tracker.mean_speed * setting.config.signal.sample_rate_hz * 60 / TURN,
        runout=None if flat or setting.config.tool.teeth == 1 else follower.runout.copy(),
        visible_runout=times(setting.geometry.visible_runout, follower.runout),
        loads=None if flat else follower.loads.copy(),
        doubt=follower.doubt,
        r2=r2,
        unexplained=follower.unexplained,
        flat=flat,
        zero_assumed=not zero_measured,
        notice=notice,
    )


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

    def begin_probation(self, hunter: Hunter, fit: Fit, wear: Stateful) -> None:
        """The longer the hunter had to wait, the slower the entry may be, and the longer it is watched."""
        laps = min(hunter.patience(fit.window.setting) - hunter.age, 6 + 2 * hunter.age)
        if hunter.wary and laps > 0:
            before = copy.deepcopy(wear.capture())
            self.probation = Probation(
                laps=laps,
                level=fit.level,
                age=hunter.age,
                known=hunter.known,
                wear=before,
                snapshot=self.last,
            )

    def is_still_entering(self, verdict: Verdict) -> bool:
        """Count a sound lap towards the probation, if there is one."""
        probation = self.probation
        if probation is None:
            return False
        probation["laps"], probation["age"] = probation["laps"] - 1, probation["age"] + 1
        if verdict.level > probation["level"] * (1 + _STILL_ENTERING + 3 * verdict.level_sigma):
            return True
        if probation["laps"] <= 0:
            self.probation = None
        return False
