"""A part's program in time: the feed through its corners and rapids, the spindle, and the tool changes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, get_args

import numpy as np
from numpy.typing import NDArray

from chipwatch.errors import InputError
from chipwatch_sim.coefficients import Floats
from chipwatch_sim.part.toolpath import Hole, Layout, Move, Point, Preset, lay_out

if TYPE_CHECKING:
    from chipwatch_sim.scenario import Scenario

RAPID_MM_PER_S = 10_000 / 60
RAPID_MM_PER_S2 = 2000.0
STOPPING_S = 0.4  # from the programmed feed to none; a corner at half the feed is braked for in half of it
RUN_IN_S, RUN_OUT_S = 0.6, 0.2  # at the programmed feed, above the work, before and after each pass
RAMP_S = 0.4  # of the spindle, up or down
SWAP_S = 0.4  # with an empty spindle, and as long again with the new tool at rest
MOST_MOVES = 200_000

_OF_THE_TOOL = (
    *("diameter_mm", "teeth", "helix_deg", "corner_radius_mm", "pitch_deg", "discs"),
    *("runout_um", "runout_angle_deg", "wear_percent", "radial_wear_percent", "wear_after_s"),
    *("life_percent", "life_from_percent"),
)
_OF_THE_CUT = (
    *("path", "stock_mm", "holes_mm", "layers", "corner_feed_percent", "tool_number"),
    *("spindle_rpm", "feed_per_tooth_mm", "axial_depth_mm", "radial_depth_mm", "direction"),
)


@dataclass(frozen=True)
class Operation:
    """One tool on one path. Each of its layers is fresh stock."""

    scenario: "Scenario"
    layout: Layout

    @property
    def feed_mm_per_s(self) -> float:
        return self.scenario.spindle_rpm / 60 * self.scenario.teeth * self.scenario.feed_per_tooth_mm


@dataclass(frozen=True, slots=True)
class Step:
    move: Move
    operation: int
    speed: float  # the most, in mm/s. 0 is a stop to change to this operation's tool or speed.
    acceleration: float
    number: int | None = None  # of the move in its layout; None above the work


class Rate:
    """A quantity that is linear in time between knots, and its integral."""

    def __init__(self, knots: Sequence[tuple[float, float]]) -> None:
        self._times, self._values = np.array(knots).T
        means = (self._values[1:] + self._values[:-1]) / 2
        self._sums = np.concatenate([[0.0], np.cumsum(means * np.diff(self._times))])
        self.total = float(self._sums[-1])

    def at(self, time_s: Floats) -> Floats:
        return np.asarray(np.interp(time_s, self._times, self._values))

    def integral(self, time_s: Floats) -> Floats:
        """Beyond its ends it goes on as it is there."""
        knot = np.maximum(self._times.searchsorted(time_s, side="right") - 1, 0)
        mean = (self._values[knot] + self.at(time_s)) / 2
        return np.asarray(self._sums[knot] + mean * (time_s - self._times[knot]))


class Program:
    """Times count from the start of one part. With a `duration_s`, one part follows another."""

    def __init__(self, scenario: "Scenario") -> None:
        self.operations = list(map(_operation, _scenarios(scenario)))
        self.tools: dict[int, Scenario] = {}  # by number, each as in its first operation
        for operation in self.operations:
            self.tools.setdefault(operation.scenario.tool_number, operation.scenario)
        self._repeats = scenario.duration_s is not None
        self.steps = list(self._steps())
        self.starts_mm = np.cumsum([0.0, *(step.move.length for step in self.steps)])
        self._plan()

    def fold(self, time_s: Floats) -> tuple[Floats, Floats]:
        """How many parts are done, and the time within this one."""
        done = np.maximum(time_s // self.duration_s, 0) if self._repeats else np.zeros_like(time_s)
        return done, time_s - done * self.duration_s

    def step_at(self, within_s: Floats) -> NDArray[np.intp]:
        return np.clip(self.starts_s.searchsorted(within_s, side="right") - 1, 0, len(self.steps) - 1)

    def tool_at(self, within_s: float) -> int:
        """0 while the spindle is empty."""
        return next(tool for since_s, tool in reversed(self._tools) if since_s <= within_s)

    def _steps(self) -> Iterator[Step]:
        passes = [
            steps
            for number, operation in enumerate(self.operations)
            for steps in _passes(number, operation) * operation.scenario.layers
        ]
        for steps, following in pairwise([*passes, passes[0] if self._repeats else None]):
            yield from steps or ()
            if steps and following:
                yield from self._link(steps[-1], following[0])

    def _link(self, last: Step, first: Step) -> Iterator[Step]:
        """A rapid, with a stop on the way if the tool or its speed changes."""
        old, new = (self.operations[step.operation].scenario for step in (last, first))
        start, end = last.move.end, (first.move.x, first.move.y)
        via: Point = ((start[0] + end[0]) / 2, max(start[1], end[1]) + old.diameter_mm)
        rapid = max(RAPID_MM_PER_S, last.speed, first.speed)
        yield Step(Move.between(start, via), last.operation, rapid, RAPID_MM_PER_S2)
        if (old.tool_number, old.spindle_rpm) != (new.tool_number, new.spindle_rpm):
            yield Step(Move.between(via, via), first.operation, 0.0, RAPID_MM_PER_S2)
        yield Step(Move.between(via, end), first.operation, rapid, RAPID_MM_PER_S2)

    def _plan(self) -> None:
        """Each step is taken as fast as its own limit and braking for the others allow."""
        steps = self.steps
        limits = [steps[0].speed, *(step.speed for step in steps), steps[0 if self._repeats else -1].speed]
        joints = [min(pair) for pair in pairwise(limits)]
        gains = [2 * step.acceleration * step.move.length for step in steps]
        for n, gain in enumerate(gains):
            joints[n + 1] = min(joints[n + 1], math.sqrt(joints[n] ** 2 + gain))
        for n, gain in reversed(list(enumerate(gains))):
            joints[n] = min(joints[n], math.sqrt(joints[n + 1] ** 2 + gain))

        first = self.operations[0].scenario
        feed, spindle, starts = [(0.0, joints[0])], [(0.0, first.spindle_rpm)], []
        self._tools = [(-math.inf, first.tool_number)]
        for step, gain, (entry, leaving) in zip(steps, gains, pairwise(joints), strict=True):
            starts.append(now := feed[-1][0])
            if not step.speed:
                feed.append((self._change(now, self.operations[step.operation].scenario, spindle), 0.0))
            elif step.move.length:
                top = min(step.speed, math.sqrt((gain + entry**2 + leaving**2) / 2))
                steady_mm = (gain + entry**2 + leaving**2 - 2 * top**2) / (2 * step.acceleration)
                spans = [
                    (top - entry) / step.acceleration,
                    steady_mm / top,
                    (top - leaving) / step.acceleration,
                ]
                feed += zip(now + np.cumsum(np.maximum(spans, 0)), (top, top, leaving), strict=True)
        self.duration_s = float(feed[-1][0])
        self.starts_s = np.array([*starts, self.duration_s])
        self.feed_mm_per_s = Rate(feed)
        self.spindle_rpm = Rate([*spindle, (self.duration_s, spindle[-1][1])])

    def _change(self, now: float, new: "Scenario", spindle: list[tuple[float, float]]) -> float:
        """Adds the spindle's knots, and returns when the change is over."""
        spindle.append((now, spindle[-1][1]))
        if new.tool_number != self._tools[-1][1]:
            self._tools += [(now + RAMP_S, 0), (now + RAMP_S + SWAP_S, new.tool_number)]
            spindle += [(now + RAMP_S, 0.0), (now + RAMP_S + 2 * SWAP_S, 0.0)]
        spindle.append((spindle[-1][0] + RAMP_S, new.spindle_rpm))
        return spindle[-1][0]


def _passes(number: int, operation: Operation) -> list[list[Step]]:
    feed, count = operation.feed_mm_per_s, 0
    corner_feed, acceleration = feed * operation.scenario.corner_feed_percent / 100, feed / STOPPING_S
    passes = []
    for moves in operation.layout.passes:
        first, last = moves[0], moves[-1]
        x, y, _ = replace(first, curvature=0.0).at(np.array(-RUN_IN_S * feed))
        run_in = Move(float(x), float(y), first.heading, RUN_IN_S * feed)
        run_out = Move(*last.end, last.heading + last.curvature * last.length, RUN_OUT_S * feed)
        cutting = [
            Step(move, number, corner_feed if move.is_corner else feed, acceleration, count + n)
            for n, move in enumerate(moves)
        ]
        passes.append(
            [Step(run_in, number, feed, acceleration), *cutting, Step(run_out, number, feed, acceleration)]
        )
        count += len(moves)
    return passes


def _scenarios(scenario: "Scenario") -> list["Scenario"]:
    """The scenario itself, and one for each further operation. A tool that returns is as it was."""
    found = [scenario]
    for changes in scenario.operations:
        for name in changes:
            known = name in _OF_THE_CUT + _OF_THE_TOOL
            _require(known, f"operations: {name!r} is not a field of the tool, the cut or the path")
        number = changes.get("tool_number", scenario.tool_number)
        before = next((each for each in found if each.tool_number == number), None)
        tool = {name: getattr(before, name) for name in _OF_THE_TOOL} if before else {}
        for name in tool.keys() & changes.keys():
            _require(tool[name] == changes[name], f"operations: another {name} needs another tool_number")
        found.append(scenario.replace(**{**tool, **changes}, operations=(), broken_tooth=0))
    return found


def _operation(scenario: "Scenario") -> Operation:
    path, stock = scenario.path, scenario.stock_mm
    if isinstance(path, str) or path is None:
        _require(path in get_args(Preset), f"path must be one of {', '.join(get_args(Preset))}, or points")
    else:
        _require(all(point is None or len(point) == 2 for point in path), "path: a point is an x and a y")
        _require(stock is not None, "a path of points needs stock_mm")
    assert path is not None
    _require(stock is None or (len(stock) == 2 and min(stock) > 0), "stock_mm is a length and a width")
    for hole in scenario.holes_mm:
        _require(len(hole) == 3 and hole[2] > 0, "holes_mm: a hole is an x, a y and a diameter")
    _require(1 <= scenario.corner_feed_percent <= 100, "corner_feed_percent must lie within [1, 100]")
    _require(scenario.layers >= 1 and scenario.tool_number >= 1, "layers and tool_number must be at least 1")
    radius = scenario.effective_radius(scenario.axial_depth_mm)
    rows = 8 * max(stock or [20 * radius]) / min(scenario.radial_depth_mm, radius)
    _require(rows * scenario.layers < MOST_MOVES, "stock_mm and layers ask for too many passes")
    holes = [Hole(*hole) for hole in scenario.holes_mm]
    layout = lay_out(path, radius, scenario.radial_depth_mm, stock, holes, scenario.direction == "up")
    _require(bool(layout.passes), "path needs two different points in a row")
    return Operation(scenario, layout)


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError("invalid_scenario", message)
