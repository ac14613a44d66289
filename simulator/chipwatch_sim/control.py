"""What the machine's control tells of the machining: a few times a second, and late."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from chipwatch.protocol.commands import Command, CutChange, ToolChange
from chipwatch_sim.scenario import Scenario
from chipwatch_sim.timeline import Timeline

_FASTEST_FEED_MM = 10.0  # per tooth, in a `cut` message


@dataclass(frozen=True, slots=True)
class Report:
    time_s: float  # when it is told
    spindle_rpm: float
    feed_mm_per_min: float
    tool: int  # 0 for an empty spindle


def reports(scenario: Scenario) -> Iterator[Report]:
    """One each `control_interval_s`, of how things stood `control_delay_s` before."""
    state = _of_straight_cut(scenario) if scenario.path is None else _of_part(scenario)
    length = scenario.length
    for number in count():
        time_s = number * scenario.control_interval_s
        if length is not None and scenario.index_at(time_s) >= length:
            return
        yield Report(time_s, *state(max(time_s - scenario.control_delay_s, 0.0)))


def _of_straight_cut(scenario: Scenario) -> Callable[[float], tuple[float, float, int]]:
    timeline = Timeline(scenario)

    def state(time_s: float) -> tuple[float, float, int]:
        cut = timeline.stretches[timeline.starts.searchsorted(scenario.index_at(time_s), "right") - 1].cut
        return cut.spindle_rpm, cut.spindle_rpm * scenario.teeth * cut.feed_per_tooth_mm, scenario.tool_number

    return state


def _of_part(scenario: Scenario) -> Callable[[float], tuple[float, float, int]]:
    program = scenario.program

    def state(time_s: float) -> tuple[float, float, int]:
        _, within_s = program.fold(np.array(min(time_s - scenario.air_before_s, scenario.cut_s)))
        rpm, feed = program.spindle_rpm.at(within_s), program.feed_mm_per_s.at(within_s)
        return float(rpm), 60 * float(feed), program.tool_at(float(within_s))

    return state


def announcements(scenario: Scenario) -> Iterator[Command]:
    """What a session is told, in the order of the indices.

    A straight cut announces its `changes` on time. Along a path it is what the control reports, when it
    does: the feed, and with several tools the speed and each tool with its stated cut.
    """
    if scenario.path is None:
        yield from scenario.changes
        return
    tools = scenario.program.tools
    tool = scenario
    told = {"spindle_rpm": tool.spindle_rpm, "feed_per_tooth_mm": round(tool.feed_per_tooth_mm, 9)}
    if len(tools) > 1:
        yield _mounting(tool, 0)
    for report in reports(scenario):
        index = scenario.index_at(report.time_s)
        stated = {}
        if report.tool not in (0, tool.tool_number):
            tool = tools[report.tool]
            yield _mounting(tool, index)
            stated = {
                name: getattr(tool, name) for name in ("axial_depth_mm", "radial_depth_mm", "direction")
            }
        now = told | {"feed_per_tooth_mm": 0.0}  # the feed stands whenever the spindle ramps
        if report.feed_mm_per_min > 0:
            feed_mm = min(report.feed_mm_per_min / report.spindle_rpm / tool.teeth, _FASTEST_FEED_MM)
            now = {"spindle_rpm": report.spindle_rpm, "feed_per_tooth_mm": round(feed_mm, 9)}
        if changed := stated | {name: value for name, value in now.items() if value != told[name]}:
            yield CutChange(index=index, **changed)
        told = now


def _mounting(tool: Scenario, index: int) -> ToolChange:
    fields = {"index": index, "tool_id": str(tool.tool_number), "tool": tool.session_config().tool}
    return ToolChange.model_validate(fields)
