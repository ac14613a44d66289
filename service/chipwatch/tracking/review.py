"""While a cut is tracked: do other modes explain it better by now? They drift as stock is removed."""

from dataclasses import dataclass, replace

from chipwatch.numerics.compiled import Floats
from chipwatch.numerics.state import Stateful
from chipwatch.sensor.zero import Zero
from chipwatch.tracking import acceptance, engagement, hypotheses
from chipwatch.tracking.fit import Fit, Window, converge, polish
from chipwatch.tracking.parameters import OFFSET, PHASE, SPEED
from chipwatch.tracking.tracker import Tracker


@dataclass(frozen=True)
class Limits:
    backoff: int = 3  # times the last wait, after a review that found nothing better
    longest_s: float = 20.0
    shortest_s: float = 0.5  # after a review, before a misfit that grows calls for the next
    growth: float = 1.4  # of the misfit
    moved_modes: float = 0.5  # share of a small misfit that they may leave


LIMITS = Limits()


class Review(Stateful):
    STATE = ("held", "next_index", "age", "due", "misfit")

    def __init__(self) -> None:
        self.held: list[Floats] = []
        self.next_index = 0  # after the samples held
        self.age = self.due = 0  # revolutions since the last review, and until the next
        self.misfit = 1.0  # the least since then

    def add(
        self, tracker: Tracker, zero: Zero, samples: Floats, end: int, saturation: Floats, depth: bool
    ) -> Fit | None:
        """Take in an accepted revolution that ends at this index, as does a better fit if one is returned.

        That may have another axial `depth`, if asked for.
        """
        setup, misfit, least = tracker.setup, tracker.unexplained, hypotheses.LIMITS.suspicious
        length, self.age = setup.window_revolutions, self.age + 1
        if (
            misfit > LIMITS.growth * self.misfit + least / 2
            and self.age * setup.revolution_s > LIMITS.shortest_s
        ):
            self.due = min(self.due, self.age + length)
        self.misfit = min(self.misfit, misfit) if self.age > length else misfit
        if self.age <= self.due - length or (misfit < least and not setup.rings):
            self.held = []
            return None
        self.held = [*(self.held if end - len(samples) == self.next_index else ()), samples.copy()]
        self.next_index = end
        if len(self.held) < length:
            return None
        window = replace(Window.of(setup, self.held, zero, saturation), offset=tracker.applied[OFFSET].copy())
        better = _better(window, tracker, depth)
        wait = LIMITS.backoff * (length if better else self.age)
        self.held, self.age, self.due = [], 0, min(wait, round(LIMITS.longest_s / setup.revolution_s))
        return better


def _better(window: Window, tracker: Tracker, depth: bool) -> Fit | None:
    parameters = tracker.applied.copy()
    parameters[PHASE] -= parameters[SPEED] * len(window.samples)
    present = converge(Fit(window, parameters))
    if hypotheses.is_suspicious(present):
        other = hypotheses.improved(window, present, depth)
    else:  # modes that are known already need less evidence to move than new ones to appear
        other = hypotheses.with_modes(window) if window.setup.rings else None
        other = other if other and engagement.is_far_better(other, present, LIMITS.moved_modes) else None
    if other and other is not present and acceptance.points_right(other) and acceptance.is_steady(other):
        return polish(engagement.whole(window, other).window, other, tracker.runout.tolist())
    return None
