"""What the machine's control tells of the machining: a few times a second, and late."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from chipwatch_sim.scenario import Scenario
from chipwatch_sim.timeline import Timeline


@dataclass(frozen=True, slots=True)
class Report:
    time_s: float  # when it is told
    spindle_rpm: float
    feed_mm_per_min: float
    tool: int  # 0 for an empty spindle


def reports(scenario: Scenario) -> Iterator[Report]:
    """One each `control_interval_s`, of how things stood `control_delay_s` before."""
    timeline = Timeline(scenario)
    for number in count():
        time_s = number * scenario.control_interval_s
        if scenario.length is not None and scenario.index_at(time_s) >= scenario.length:
            return
        then = max(scenario.index_at(time_s - scenario.control_delay_s), 0)
        cut = timeline.stretches[timeline.starts.searchsorted(then, side="right") - 1].cut
        yield Report(time_s, cut.spindle_rpm, cut.spindle_rpm * scenario.teeth * cut.feed_per_tooth_mm, 1)
