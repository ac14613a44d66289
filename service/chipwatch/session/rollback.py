"""The estimators' states at the ends of recent revolutions, to return to when samples prove misleading."""

from dataclasses import dataclass

from chipwatch.estimators.bank import Memory
from chipwatch.monitoring.findings import Findings
from chipwatch.monitoring.wear import ToolWear
from chipwatch.numerics.compiled import Floats
from chipwatch.numerics.state import Stateful, stored
from chipwatch.tracking.finder import LastCut
from chipwatch.tracking.revolution import RevolutionFit


@dataclass(frozen=True)
class Limits:
    steady_kept: int = 3  # an exit is noticed a revolution or two after it begins
    still_entering: float = 0.05  # a rise this large, and by the next, so soon after air is not wear
    entering_sigmas: float = 3.0
    # At least, where the path is followed: a first lock, a later one.
    path_revolutions: tuple[int, int] = (16, 8)
    # After a lock, and twice the wait for it: a slow entry takes long to lock on.
    watched_revolutions: int = 6


LIMITS = Limits()


@stored
@dataclass(frozen=True)
class Snapshot:
    index: int
    memory: Memory
    findings: Findings
    kc: float | None = None  # the lead's


@stored
@dataclass
class Provisional:
    """A lock taken while the tool may still be entering, and what there was before it."""

    until_age: float
    age: int  # revolutions since the first contact
    kc: float
    last_cut: LastCut | None
    wear: ToolWear
    snapshot: Snapshot | None
    zero: Floats  # its state: a tooth that cuts a wider arc than modelled passes for the zero


class Rollback(Stateful):
    STATE = ("last", "steady", "provisional")

    def __init__(self) -> None:
        self.last: Snapshot | None = None
        self.steady: list[Snapshot] = []
        self.provisional: Provisional | None = None

    def add(self, snapshot: Snapshot, steady: bool) -> None:
        self.last = snapshot
        if steady:
            self.steady = [*self.steady, snapshot][-LIMITS.steady_kept :]

    def back_to_steady(self) -> None:
        """Make `last` a snapshot from before the force began to fall."""
        if self.steady:
            self.last, self.steady = self.steady[0], self.steady[:1]

    def is_still_entering(self, fit: RevolutionFit) -> bool:
        """Count an accepted revolution towards a provisional lock, if there is one."""
        if (lock := self.provisional) is None:
            return False
        lock.age += 1
        if fit.kc > lock.kc * (1 + LIMITS.still_entering + LIMITS.entering_sigmas * fit.kc_sigma):
            return True
        if lock.age >= lock.until_age:
            self.provisional = None
        return False
