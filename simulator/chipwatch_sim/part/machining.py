"""The true force at any sample of a part. No state is kept, so samples may come in any selection."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np

from chipwatch_sim.coefficients import EXPONENTS, Floats, Values
from chipwatch_sim.cutter import ROUNDING, TURN, Cutter
from chipwatch_sim.part.program import Operation, Rate, Step
from chipwatch_sim.part.stock import Stock
from chipwatch_sim.scenario import Scenario
from chipwatch_sim.timeline import Indices, Timeline

STATIONS_PER_REVOLUTION = 3
_AT_ONCE = 2**13  # samples; a ball end has four numbers for each of them and each disc


class PathCutter(Cutter):
    """A tool whose discs each cut over their own arc, at a feed that changes from sample to sample."""

    def __init__(self, operation: Operation, broken_tooth: int) -> None:
        tool = operation.scenario
        super().__init__(
            tool.replace(path=None, operations=(), broken_tooth=broken_tooth), tool.session_config().cut
        )
        radii = [tool.effective_radius(tool.axial_depth_mm), *(disc.radius for disc in self._discs)]
        self._radii, (self._top, *self._layers) = np.unique(radii, return_inverse=True)
        self._stock = Stock(operation.layout, self._radii, self._feed_per_turn / STATIONS_PER_REVOLUTION)

    def arcs(self, number: int | None, distance: Floats) -> Floats:
        """As `Stock.arcs`; None is a move above the work."""
        if number is None:
            return np.full((len(self._radii), 4, len(distance)), np.nan)
        return self._stock.arcs(number, distance)

    def widest(self, arcs: Floats) -> Floats:
        """The arc at the top of the layer."""
        return np.asarray(arcs[self._top])

    def forces_over(
        self, arcs: Floats, angle: Floats, feed_per_turn: Floats, values: Values, since_break: Floats | None
    ) -> Floats:
        """As `forces`. `angle` is that of tooth 0 in the feed's frame."""
        total = np.zeros((len(self._scenario.channels) + 1, len(angle)))
        if np.isnan(arcs[:, 0]).all():
            return total
        has_gaps = not np.isnan(arcs[:, 2]).all()
        sin_angle, cos_angle = np.sin(angle), np.cos(angle)
        for tooth, trail in enumerate(self._trail):
            for disc, layer in zip(self._discs, self._layers, strict=True):
                entry, leaving, gap_from, gap_to = arcs[layer]
                behind = (trail + disc.lag) % TURN
                phi = angle - behind
                np.add(phi, TURN, out=phi, where=phi < 0)
                at = np.flatnonzero((entry <= phi) & (phi <= leaving))
                if has_gaps:
                    at = at[~((gap_from[at] < phi[at]) & (phi[at] < gap_to[at]))]
                if not len(at):
                    continue
                sin = sin_angle[at] * math.cos(behind) - cos_angle[at] * math.sin(behind)
                cos = cos_angle[at] * math.cos(behind) + sin_angle[at] * math.sin(behind)
                broken = None if since_break is None else since_break[at]
                chip = self._chip(tooth, disc, sin, cos, broken, feed_per_turn[at])
                chip = np.where(chip > ROUNDING, chip * disc.sin_kappa, 0.0)
                here = {name: v[at] if isinstance(v, np.ndarray) else v for name, v in values.items()}
                force = np.zeros((len(total), len(at)))
                self._add(force, here, chip, disc.width, sin, cos)
                for row, part in zip(total, force, strict=True):
                    row[at] += part
        return total


class Life:
    """One tool's coefficients. They take the course of a straight cut as long as its time at the work."""

    def __init__(self, scenario: Scenario, tool: Scenario) -> None:
        self._scenario = scenario
        program = scenario.program
        knots = []
        for step, span in zip(program.steps, pairwise(program.starts_s), strict=True):
            own = program.operations[step.operation].scenario.tool_number == tool.tool_number
            knots += [(time_s, float(own and step.number is not None)) for time_s in span]
        self._at_work = Rate(knots)
        whole_s = math.inf if scenario.length is None else float(self._used_s(np.array(scenario.cut_s)))
        straight = {"path": None, "operations": (), "schedules": (), "air_before_s": 0.0, "air_after_s": 0.0}
        duration_s = max(whole_s, 2 / tool.sample_rate_hz)
        self._timeline = Timeline(tool.replace(**straight, scatter_percent=0.0, duration_s=duration_s))
        self._passes = np.cumsum([step.number is None for step in program.steps])

    def coefficients(self, index: Indices | Floats) -> dict[str, float | Floats]:
        scenario = self._scenario
        time_s = index / scenario.sample_rate_hz
        since_s = np.clip(time_s - scenario.air_before_s, 0, scenario.cut_s)
        used = np.rint(self._used_s(since_s) * scenario.sample_rate_hz).astype(np.int64)
        values = self._timeline.coefficients(used)
        if scenario.scatter_percent:
            hardness = self._hardness(since_s)
            values = {name: v if name in EXPONENTS else v * hardness for name, v in values.items()}
        for schedule in scenario.schedules:
            for name, multiple in schedule(time_s).items():
                if name in values:
                    value = values[name] * multiple
                    values[name] = np.clip(value, 0, 1) if name in EXPONENTS else value
        return values

    def _hardness(self, time_s: Floats) -> Floats:
        """One draw for each pass of each part."""
        scenario = self._scenario
        done, within_s = scenario.program.fold(time_s)
        passes = done.astype(np.int64) * len(self._passes) + self._passes[scenario.program.step_at(within_s)]
        numbers, which = np.unique(passes, return_inverse=True)
        draws = [np.random.default_rng([scenario.seed, 1, number]).standard_normal() for number in numbers]
        return np.asarray(np.exp(scenario.scatter_percent / 100 * np.array(draws))[which])

    def _used_s(self, time_s: Floats) -> Floats:
        done, within_s = self._scenario.program.fold(time_s)
        return done * self._at_work.total + self._at_work.integral(within_s)


class Machining:
    """What `Process` is for a straight cut."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._program = program = scenario.program
        self._lives = {number: Life(scenario, tool) for number, tool in program.tools.items()}
        self._operations = np.array([step.operation for step in program.steps])
        self._broken_tool = None
        if scenario.break_at_s is not None:
            _, within_s = program.fold(np.array(scenario.break_at_s - scenario.air_before_s))
            self._broken_tool = program.operations[
                self._operations[program.step_at(within_s)]
            ].scenario.tool_number
        self._cutter = lru_cache(16)(self._make_cutter)

    def truth(self, index: Indices | Floats) -> dict[str, Floats]:
        """The truth at these rising indices: `Record`'s fields and the coefficients, by name."""
        _, within_s = self._program.fold(self._time_s(index))
        operations = self._operations[self._program.step_at(within_s)]
        parts = [
            self._truth(int(operations[run.start]), index[at : min(at + _AT_ONCE, run.stop)])
            for run in _runs(operations)
            for at in range(run.start, run.stop, _AT_ONCE)
        ]
        return {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}

    def cutting_sample(self) -> Indices:
        """A fair selection from the samples at which the tools of the first part are in the work."""
        scenario = self._scenario
        count = scenario.index_at(min(self._program.duration_s, scenario.cut_s))
        spread = (np.arange(_AT_ONCE) * (math.sqrt(5) - 1) / 2) % 1
        index = scenario.index_at(scenario.air_before_s) + np.unique((spread * count).astype(np.int64))
        return np.asarray(index[self.truth(index)["engagement"] > 0])

    def _make_cutter(self, number: int) -> PathCutter:
        operation = self._program.operations[number]
        return PathCutter(operation, self._scenario.broken_tooth % operation.scenario.teeth)

    def _time_s(self, index: Indices | Floats) -> Floats:
        return np.asarray(index / self._scenario.sample_rate_hz - self._scenario.air_before_s)

    def _spindle(self, time_s: Floats) -> tuple[Floats, Floats]:
        """The true speed in rpm, and the revolutions since the part began."""
        scenario, rate = self._scenario, self._program.spindle_rpm
        done, within_s = self._program.fold(time_s)
        programmed = rate.at(within_s)
        pace, wander = 1 + scenario.speed_error_percent / 100, scenario.wander_percent / 100
        omega = TURN / scenario.wander_period_s
        phase = omega * (time_s + scenario.air_before_s)
        swing = programmed * wander / omega * (1 - np.cos(phase))
        turns = (pace * (done * rate.total + rate.integral(within_s)) + swing) / 60
        return programmed * (pace + wander * np.sin(phase)), turns

    def _truth(self, number: int, index: Indices | Floats) -> dict[str, Floats]:
        scenario, program = self._scenario, self._program
        tool, cutter = program.operations[number].scenario, self._cutter(number)
        time_s = self._time_s(index)
        _, within_s = program.fold(time_s)
        steps, travel_mm = program.step_at(within_s), program.feed_mm_per_s.integral(within_s)
        places, arcs = [], []
        for run in _runs(steps):
            step: Step = program.steps[steps[run.start]]
            distance = np.clip(travel_mm[run] - program.starts_mm[steps[run.start]], 0, step.move.length)
            places.append(step.move.at(distance))
            arcs.append(cutter.arcs(step.number, distance))
        x, y, heading = np.concatenate(places, axis=-1)
        arc = np.concatenate(arcs, axis=-1)
        arc[..., time_s >= scenario.cut_s] = np.nan

        rpm, turns = self._spindle(time_s)
        angle = TURN * (
            (turns - self._spindle(self._time_s(np.zeros(1)))[1] + scenario.start_angle_deg / 360) % 1
        )
        feed_per_turn = 60 * program.feed_mm_per_s.at(within_s) / np.where(rpm > 0, rpm, np.inf)
        since_break = None
        if tool.tool_number == self._broken_tool and scenario.break_at_s is not None:
            broken_s = self._time_s(np.array([scenario.index_at(scenario.break_at_s)]))
            since_break = TURN * (turns - self._spindle(broken_s)[1]) if time_s[-1] >= broken_s else None
        values = self._lives[tool.tool_number].coefficients(index)
        total = cutter.forces_over(arc, (angle + heading) % TURN, feed_per_turn, values, since_break)

        entry, leaving, gap_from, gap_to = cutter.widest(arc)
        stated = math.acos(max(1 - tool.radial_depth_mm / tool.effective_radius(tool.axial_depth_mm), -1))
        engaged = np.nan_to_num(leaving - entry) - np.nan_to_num(gap_to - gap_from)
        turn = math.radians(scenario.feed_direction_deg)
        position = (x + 1j * y) * complex(math.cos(turn), math.sin(turn))
        steady = {
            "reference_chip_mm": tool.feed_per_tooth_mm * (1 - math.cos(stated)) / stated,
            "tool_number": float(tool.tool_number),
        }
        return {
            "clean": total[:-1],
            "chip_sum_mm": total[-1],
            "angle_deg": np.degrees(angle),
            "spindle_rpm": rpm,
            "engagement": np.minimum(engaged / stated, 1.0),
            "entry_deg": np.degrees(entry),
            "exit_deg": np.degrees(leaving),
            "feed_direction_deg": (np.degrees(heading + turn) + 180) % 360 - 180,
            "feed_per_tooth_mm": feed_per_turn / tool.teeth,
            "position_mm": np.array([position.real, position.imag]),
            **{name: np.broadcast_to(value, len(index)) for name, value in {**steady, **values}.items()},
        }


def _runs(numbers: Indices) -> Iterator[slice]:
    """Of equal numbers."""
    ends = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(numbers)]
    return (slice(*pair) for pair in pairwise(ends))
