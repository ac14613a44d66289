"""What the machine does when: conditions, spindle angle, air, and the coefficients' course.

Every function here takes sample indices, in any selection, and keeps no state.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from chipwatch.config import CutConfig
from chipwatch.protocol.block import MAX_INDEX
from chipwatch_sim.coefficients import EXPONENTS, RADIAL, Floats, worn
from chipwatch_sim.cutter import TURN, Faces, cutting_arc
from chipwatch_sim.scenario import Scenario

Indices = NDArray[np.int64]
LONGEST_PERIOD = 200_000  # samples; bounds the memory of the periodic shortcut


@dataclass(frozen=True, slots=True)
class Stretch:
    """Samples from `start` on under one set of conditions, and where spindle and table stood at `start`."""

    start: int
    cut: CutConfig
    feed_direction_deg: float
    turns: float
    travel_mm: float
    turns_per_sample: float  # as programmed
    mm_per_sample: float
    arc: float
    period: int | None  # the angles repeat after this many samples

    @property
    def reference_chip_mm(self) -> float:
        return self.cut.feed_per_tooth_mm * (1 - math.cos(self.arc)) / self.arc


class Timeline:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._pace = 1 + scenario.speed_error_percent / 100
        self.stretches = self._stretches()
        self.starts = np.array([stretch.start for stretch in self.stretches])
        self._end = MAX_INDEX if scenario.length is None else scenario.length
        self._first = scenario.index_at(scenario.air_before_s)
        self._last = self._end
        if scenario.length is not None:
            self._last = scenario.index_at(scenario.air_before_s + scenario.cut_s)
        self._entries, self._exits = np.array(self._passes(), dtype=np.int64).reshape(-1, 2).T
        self._cut_before = np.concatenate([[0], np.cumsum(self._exits - self._entries)])
        self.cutting_samples = int(self._cut_before[-1])

    def _stretches(self) -> list[Stretch]:
        scenario = self._scenario
        config = scenario.session_config()
        found = [
            self._stretch(0, config.cut, scenario.feed_direction_deg, scenario.start_angle_deg / 360, 0.0)
        ]
        for change in scenario.changes:
            last, start = found[-1], change.index or 0
            direction = change.feed_direction_deg
            at = np.array([start])
            found.append(
                self._stretch(
                    start,
                    change.for_tool(config.tool, last.cut).applied_to(last.cut),
                    last.feed_direction_deg if direction is None else direction,
                    float(self.turns(last, at)[0]),
                    last.travel_mm + (start - last.start) * last.mm_per_sample,
                )
            )
        return found

    def _stretch(self, start: int, cut: CutConfig, direction: float, turns: float, travel: float) -> Stretch:
        scenario = self._scenario
        rate = cut.spindle_rpm / 60 / scenario.sample_rate_hz
        ratio = Fraction(rate * self._pace).limit_denominator(LONGEST_PERIOD)
        repeats = not scenario.wander_percent and math.isclose(ratio, rate * self._pace, rel_tol=1e-15)
        radius = scenario.effective_radius(cut.axial_depth_mm)
        return Stretch(
            start,
            cut,
            direction,
            turns,
            travel,
            turns_per_sample=rate,
            mm_per_sample=rate * self._pace * scenario.teeth * cut.feed_per_tooth_mm,
            arc=cutting_arc(radius, radius - cut.radial_depth_mm),
            period=ratio.denominator if repeats else None,
        )

    def _passes(self) -> list[tuple[int, int]]:
        passes, entry = [], self._first
        for start_s, length_s in sorted(self._scenario.pauses):
            leave = min(self._scenario.index_at(start_s), self._last)
            if leave > entry:
                passes.append((entry, leave))
            entry = max(entry, self._scenario.index_at(start_s + length_s))
        return [*passes, (entry, self._last)] if entry < self._last else passes

    def turns(self, stretch: Stretch, index: Indices) -> Floats:
        """The tool angle in revolutions, not wrapped."""
        samples = self._pace * (index - stretch.start)
        if self._scenario.wander_percent:
            omega = TURN / (self._scenario.wander_period_s * self._scenario.sample_rate_hz)
            swing = math.cos(omega * stretch.start) - np.cos(omega * index)
            samples = samples + self._scenario.wander_percent / 100 / omega * swing
        return np.asarray(stretch.turns + stretch.turns_per_sample * samples)

    def angle(self, stretch: Stretch, index: Indices) -> Floats:
        if stretch.period:  # so that rounding cannot tell one period from the next
            index = stretch.start + (index - stretch.start) % stretch.period
        turns = self.turns(stretch, index)
        return np.asarray(TURN * (turns - np.floor(turns)))

    def spindle_rpm(self, stretch: Stretch, index: Indices) -> Floats:
        pace = np.full(len(index), self._pace)
        if self._scenario.wander_percent:
            omega = TURN / (self._scenario.wander_period_s * self._scenario.sample_rate_hz)
            pace += self._scenario.wander_percent / 100 * np.sin(omega * index)
        return np.asarray(stretch.cut.spindle_rpm * pace)

    def since_break(self, stretch: Stretch, index: Indices) -> Floats | None:
        """Rotation since the tooth broke; None while the tool is whole."""
        if self._scenario.break_at_s is None:
            return None
        at = self._scenario.index_at(self._scenario.break_at_s)
        if index[-1] < at:
            return None
        then = self.stretches[self.starts.searchsorted(at, side="right") - 1]
        return np.asarray(TURN * (self.turns(stretch, index) - self.turns(then, np.array([at]))))

    def engagement(self, stretch: Stretch, index: Indices) -> tuple[Floats, Faces | None]:
        """From 0 in air to 1 in full cut, and the work's end faces if the tool is crossing one."""
        if not self.cutting_samples:
            return np.zeros(len(index)), None
        number = self._pass_at(index)
        entry, leave = self._entries[number], self._exits[number]
        inside = (entry <= index) & (index < leave)
        if self._scenario.transition == "abrupt":
            return inside.astype(float), None
        # A record that starts or ends in the cut has no entry or exit there.
        enters, leaves = entry > 0, leave < self._end
        if self._scenario.transition == "ramp":
            nearest = np.minimum(
                np.where(enters, index + 1 - entry, np.inf), np.where(leaves, leave - index, np.inf)
            )
            share = nearest * stretch.turns_per_sample / self._scenario.ramp_revolutions
            return np.clip(share, 0, 1) * inside, None

        radius = self._scenario.diameter_mm / 2
        reach = radius * math.sin(min(stretch.arc, math.pi / 2))  # of the arc, ahead of the axis
        travel = self._travel_mm(index)
        near = np.where(enters, reach - (travel - self._travel_mm(entry - 1)), -np.inf)
        far = np.where(leaves, self._travel_mm(leave) - travel, np.inf)
        share = (
            _arc_beyond(near / radius, stretch.arc) - _arc_beyond(far / radius, stretch.arc)
        ) / stretch.arc
        crossing = (inside & ((near > 0) | (far < radius))).any()
        return share * inside, Faces(near, far) if crossing else None

    def _pass_at(self, index: Indices) -> Indices:
        return np.maximum(self._entries.searchsorted(index, side="right") - 1, 0)

    def _travel_mm(self, index: Indices) -> Floats:
        number = np.maximum(self.starts.searchsorted(index, side="right") - 1, 0)
        origin, pace = np.array([(s.travel_mm, s.mm_per_sample) for s in self.stretches]).T
        return np.asarray(origin[number] + (index - self.starts[number]) * pace[number])

    def cutting_index(self, count: Indices) -> Indices:
        """The index of the sample that has `count` cutting samples before it."""
        number = self._cut_before.searchsorted(count, side="right") - 1
        return np.asarray(self._entries[number] + count - self._cut_before[number])

    def coefficients(self, index: Indices) -> dict[str, float | Floats]:
        """A plain number for each coefficient that is the same at all of these samples."""
        scenario = self._scenario
        values: dict[str, float | Floats] = dict(scenario.sharp_coefficients)
        if scenario.case != "static":
            s = np.clip((index - self._first) / max(self._last - self._first - 1, 1), 0, 1)
            factor = 1 + 0.2 * (s if scenario.case == "ascending" else np.cos(TURN * s))
            values = {name: value * factor for name, value in values.items()}
        if (scenario.wear_percent or scenario.radial_wear_percent) and self.cutting_samples:
            life = self._life(index)
            for name in values.keys() - EXPONENTS:
                own = name in RADIAL and scenario.radial_wear_percent is not None
                percent = (scenario.radial_wear_percent or 0.0) if own else scenario.wear_percent
                values[name] = values[name] * (1 + percent / 100 * life)
        if scenario.life_percent is not None and self.cutting_samples:
            first, last = scenario.life_from_percent / 100, scenario.life_percent / 100
            life = first + (last - first) * self._life(index)
            values = worn(values, life, self.stretches[0].reference_chip_mm)
        if scenario.scatter_percent and self.cutting_samples:
            draws = np.random.default_rng([scenario.seed, 1]).standard_normal(len(self._entries))
            hardness = np.exp(scenario.scatter_percent / 100 * draws[self._pass_at(index)])
            values = {name: v if name in EXPONENTS else v * hardness for name, v in values.items()}
        for schedule in scenario.schedules:
            for name, multiple in schedule(index / scenario.sample_rate_hz).items():
                if name in values:
                    values[name] = values[name] * multiple
        for name in values.keys() & EXPONENTS:  # above 1, a vanishing chip would take an infinite force
            values[name] = np.clip(values[name], 0, 1)
        return {name: v if np.ptp(v) else float(np.ravel(v)[0]) for name, v in values.items()}

    def _life(self, index: Indices) -> Floats:
        """From 0 where the wear begins to 1 at the end of the cut; it stands still in air."""
        number = self._pass_at(index)
        entry = self._entries[number]
        cut = self._cut_before[number] + np.clip(index, entry, self._exits[number]) - entry
        sharp = self._scenario.index_at(self._scenario.wear_after_s)
        return np.asarray(np.clip((cut - sharp) / max(self.cutting_samples - sharp, 1), 0, 1))


def _arc_beyond(sine: Floats, arc: float) -> Floats:
    """How much of the angles from 0 to `arc` has at least this sine."""
    first = np.arcsin(np.clip(sine, 0, 1))
    return np.asarray(np.maximum(np.minimum(arc, math.pi - first) - first, 0))
