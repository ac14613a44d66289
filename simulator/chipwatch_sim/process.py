"""The cutting process: the true force at any sample."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from chipwatch_sim.coefficients import EXPONENTS, Floats, Values
from chipwatch_sim.cutter import TURN, Cutter
from chipwatch_sim.scenario import Scenario
from chipwatch_sim.timeline import Indices, Stretch, Timeline

POWER_SAMPLES = 2**15


@dataclass(frozen=True, slots=True)
class Period:
    """One period of a steady cut. The force is linear in all but the exponents, so it is kept by term."""

    key: tuple[object, ...]
    chip_mm: Floats
    unit_forces: dict[str, Floats]


class Process:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._timeline = Timeline(scenario)
        self._period: Period | None = None

    def truth(self, index: Indices | Floats) -> dict[str, Floats]:
        """The truth at these rising indices: `Record`'s fields and the coefficients, by name.

        A fractional index is an instant between two samples.
        """
        groups: list[Any] = np.split(index, index.searchsorted(self._timeline.starts[1:]))
        parts = [
            self._truth(stretch, group)
            for stretch, group in zip(self._timeline.stretches, groups, strict=True)
            if len(group)
        ]
        if len(parts) == 1:
            return parts[0]
        return {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}

    def cutting_sample(self) -> Indices:
        """The samples of the cut, or a fair selection from a long one. An endless cut gives its start."""
        count = self._timeline.cutting_samples if self._scenario.length is not None else POWER_SAMPLES
        if count <= POWER_SAMPLES:
            return self._timeline.cutting_index(np.arange(count))
        # Steps of the golden ratio cover the cut evenly, and fall in with no tooth period.
        spread = (np.arange(POWER_SAMPLES) * (math.sqrt(5) - 1) / 2) % 1
        return self._timeline.cutting_index(np.unique((spread * count).astype(np.int64)))

    def _truth(self, stretch: Stretch, index: Indices) -> dict[str, Floats]:
        timeline = self._timeline
        angle = timeline.angle(stretch, index)
        values = timeline.coefficients(index)
        engagement, faces = timeline.engagement(stretch, index)
        since_break = timeline.since_break(stretch, index)
        settled = since_break is None or since_break[0] >= TURN
        if not engagement.any():
            total = np.zeros((len(self._scenario.channels) + 1, len(index)))
        elif faces is not None:
            total = Cutter(self._scenario, stretch.cut).forces(angle, values, faces, since_break)
            total *= engagement > 0
        elif settled and (period := self._steady(stretch, index, values, broken=since_break is not None)):
            total = _repeat(period, (index - stretch.start) % len(period.chip_mm), values) * engagement
        else:
            total = Cutter(self._scenario, stretch.cut).forces(angle, values, None, since_break) * engagement
        steady = {
            "reference_chip_mm": stretch.reference_chip_mm,
            "feed_direction_deg": stretch.feed_direction_deg,
        }
        return {
            "clean": total[:-1],
            "chip_sum_mm": total[-1],
            "angle_deg": np.degrees(angle),
            "spindle_rpm": timeline.spindle_rpm(stretch, index),
            "engagement": engagement,
            **{name: np.broadcast_to(value, len(index)) for name, value in {**steady, **values}.items()},
        }

    def _steady(self, stretch: Stretch, index: Indices, values: Values, broken: bool) -> Period | None:
        """The period that these samples repeat, if there is one and computing it saves work."""
        if index.dtype.kind == "f":
            return None
        exponents = {name: value for name, value in values.items() if name in EXPONENTS}
        if stretch.period is None or any(isinstance(value, np.ndarray) for value in exponents.values()):
            return None
        key = (stretch.start, broken, *exponents.values())
        if self._period is None or self._period.key != key:
            linear = [name for name in values if name not in EXPONENTS]
            # Wait until the direct way would have cost as much as the table does.
            if min(index[-1] - stretch.start, 64 * len(index)) < stretch.period * len(linear):
                return None
            cutter = Cutter(self._scenario, stretch.cut)
            angle = self._timeline.angle(stretch, stretch.start + np.arange(stretch.period))
            since_break = np.full(stretch.period, np.inf) if broken else None
            rest = {**dict.fromkeys(linear, 0.0), **exponents}
            terms = {name: cutter.forces(angle, {**rest, name: 1.0}, None, since_break) for name in linear}
            self._period = Period(key, terms[linear[0]][-1], {name: f[:-1] for name, f in terms.items()})
        return self._period


def _repeat(period: Period, place: Indices, values: Values) -> Floats:
    force = sum(values[name] * unit.take(place, axis=1) for name, unit in period.unit_forces.items())
    return np.vstack([np.asarray(force), period.chip_mm[place]])
