"""A broken tooth: its load collapses while the others keep theirs."""

import math
from dataclasses import dataclass

from chipwatch.numerics.compiled import Floats
from chipwatch.numerics.state import Stateful
from chipwatch.tracking.finder import LastCut
from chipwatch.tracking.revolution import ToothLoads


@dataclass(frozen=True)
class Limits:
    sigmas: float = 5.0  # by which the load must have fallen
    usual_load: float = 0.3  # of an even share: a tooth that run-out keeps nearly out has no load to lose
    no_load: float = 0.1  # of an even share
    others_keep: float = 0.8  # of their predicted load
    confirming_revolutions: int = 2  # in one alone, the start of an exit looks the same
    runout_growth: float = 2.0  # with the next: a fit has put a lost tooth down to run-out
    runout_jump_mm: float = 0.005


LIMITS = Limits()


def collapsed_tooth(loads: ToothLoads, fraction: float) -> int | None:
    """The tooth that carries under `fraction` of its predicted load in this revolution."""
    tooth = int(loads.gain.argmin())
    if (gain := loads.gain.item(tooth)) >= fraction or 1 - gain <= LIMITS.sigmas * loads.sigma.item(tooth):
        return None
    load, total = loads.predicted.item(tooth), float(loads.predicted.sum())
    others_keep = float(loads.gain @ loads.predicted) - gain * load > LIMITS.others_keep * (total - load)
    return tooth if others_keep and load * loads.gain.size > LIMITS.usual_load * total else None


def vanished_tooth(before: LastCut, loads: Floats, runout: Floats) -> int | None:
    """A tooth that cut at the last lock and does not at this one."""
    was_cutting = min(before.tooth_loads) * loads.size > LIMITS.usual_load * sum(before.tooth_loads)
    jumped = (
        math.hypot(*runout) > LIMITS.runout_growth * math.hypot(*before.runout_mm) + LIMITS.runout_jump_mm
    )
    return int(loads.argmin()) if was_cutting and jumped and has_idle_tooth(loads) else None


def has_idle_tooth(loads: Floats) -> bool:
    each = loads.tolist()
    return bool(min(each) * len(each) < LIMITS.no_load * sum(each))


def event(tooth: int) -> tuple[str, str]:
    return "breakage", f"Tooth {tooth} has lost its load, the others not: it is probably broken."


class Rejections(Stateful):
    """The revolutions in a row that did not fit, each with its collapsed tooth if it had one."""

    STATE = ("teeth",)

    def __init__(self) -> None:
        self.teeth: list[int | None] = []

    @property
    def broken_tooth(self) -> int | None:
        last = self.teeth[-1]
        return (
            last
            if self.teeth[-LIMITS.confirming_revolutions :].count(last) == LIMITS.confirming_revolutions
            else None
        )

    @property
    def hopeless(self) -> bool:
        """A suspected tooth gets one more revolution to be confirmed in."""
        return len(self.teeth) >= LIMITS.confirming_revolutions + (self.teeth[-1] is not None)
