"""A late control's reports through the announcer into a pipeline, without the network and its real time."""

import pytest

from chipwatch.acquisition.announcer import Announcer, NewTool
from chipwatch.acquisition.controls.control import reading
from chipwatch.acquisition.settings import AcquireSettings
from chipwatch.protocol.commands import CutChange, ToolChange
from chipwatch.session.pipeline import Pipeline
from chipwatch_sim import simulate
from chipwatch_sim.cli.flags import build_scenario
from chipwatch_sim.control import reports
from chipwatch_sim.machine.running import acquire_config
from tests.support.machines import STRAIGHT_PART, share_within


@pytest.fixture(scope="module")
def record():
    return simulate(build_scenario("paper", STRAIGHT_PART))


def follow(record, listed):
    scenario = record.scenario
    described, config = acquire_config(scenario), scenario.session_config(estimators=["adaptive"])
    tools = [row for row in described["tools"] if row["number"] in listed]
    settings = AcquireSettings(control=described["control"] | {"url": "http://127.0.0.1"}, tools=tools)
    announcer, pipeline, outputs = Announcer(config, settings), Pipeline(config), []
    for report in reports(scenario):
        index = scenario.index_at(report.time_s - settings.control.age_s)
        values = {"speed": report.spindle_rpm, "feed": report.feed_mm_per_min, "tool": report.tool}
        for quantity, value in values.items():
            announcer.note(index, reading(quantity, value, None, 1.0))
    for message in announcer.due(0, len(record)):
        if isinstance(message, NewTool):
            command = ToolChange(index=message.index, tool_id=message.tool_id, tool=message.geometry)
        else:
            command = CutChange(index=message.index, **message.conditions)
        outputs += pipeline.command(command)
    outputs += pipeline.push(record.block())
    events = [(each.kind, each.tool_id) for each in outputs if each.type == "event"]
    return [each for each in outputs if each.type == "estimate"], events


def test_wear_goes_to_the_tool_that_wears_and_rapids_ramps_and_tool_0_raise_nothing(record):
    estimates, events = follow(record, listed=(1, 2, 3))
    assert [tool for kind, tool in events if kind == "tool_changed"] == ["1", "2", "3", "1"]
    raised = [each for each in events if each[0] != "tool_changed"]
    assert ("wear_warning", "2") in raised and set(raised) <= {("wear_warning", "2"), ("wear_alarm", "2")}
    wear = {each.tool_id: each.wear.kc_percent for each in estimates if each.wear}
    assert [wear["1"], wear["3"]] == pytest.approx([0, 0], abs=3)
    assert share_within(estimates, record, engaged=0.99) > 0.85


def test_a_tool_that_is_not_in_the_table_raises_nothing_however_it_cuts(record):
    estimates, events = follow(record, listed=(1, 3))
    assert events == [("tool_changed", tool) for tool in ("1", "3", "1")]
    assert max(abs(each.wear.kc_percent) for each in estimates if each.wear) < 5
