import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.protocol.commands import CutChange, ToolChange
from chipwatch.tracking.states import LOCKED, RULES, UPDATED, Machine, State, Trigger, step
from chipwatch_sim import Scenario, simulate
from tests.support.cuts import codes, feed, kc, run


@pytest.mark.parametrize("state", State)
def test_wear_is_updated_only_from_samples_that_are_trusted_and_otherwise_has_a_reason(state):
    rule = RULES[state]
    assert rule.feeds_estimators if rule.wear == UPDATED else rule.wear.because
    assert rule.feeds_estimators or rule.warning or rule.public != "tracking"


def test_every_state_can_be_reached_and_is_in_the_manuals_diagram():
    reached = {State.SEARCHING}
    for _ in State:
        reached |= {step(state, trigger) for state in reached for trigger in Trigger}
    manual = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")
    assert reached == set(State) <= set(re.findall(r"\w+", manual))


@given(st.lists(st.sampled_from([t for t in Trigger if not t.name.startswith(("FITS", "PATH"))])))
def test_nothing_but_a_fit_gives_a_lock(triggers):
    machine = Machine()
    for trigger in triggers:
        machine.fire(trigger)
        assert machine.state not in LOCKED


@pytest.mark.parametrize("key", ["feed_per_tooth_mm", "spindle_rpm"])
def test_a_feed_or_speed_of_zero_holds_whatever_the_force_does(key):
    scenario = Scenario(duration_s=3, air_before_s=0.2)
    record = simulate(scenario)
    record.forces[:, 12_000:20_000] = 3 * record.forces[::-1, 12_000:20_000]
    stop, go = CutChange(index=12_000, reason="a drill", **{key: 0}), {key: getattr(scenario, key)}
    result = feed(scenario.session_config(), [stop, CutChange(index=20_000, **go), record.block()], record)
    first, last = result.at(12_200), result.at(20_000)
    assert first.estimators == last.estimators and codes(last) == {"on_hold"} and "a drill" in str(last)
    assert not result.events and result.last.state == "tracking" and not codes(result.last)
    assert abs(result.error(result.last)) < 0.01


def test_a_hold_lasts_through_a_tool_change_and_until_both_speed_and_feed_are_back():
    commands = [CutChange(spindle_rpm=0, feed_per_tooth_mm=0), ToolChange(), CutChange(spindle_rpm=2564)]
    result = feed(Scenario().session_config(), [*commands, simulate(Scenario()).block()])
    assert kc(result.last) is None and codes(result.last) == {"on_hold"}


def test_a_long_pause_of_wear_monitoring_is_warned_of_with_its_reason():
    result = run(Scenario(teeth=3, duration_s=5, break_at_s=1), estimators=["rls"])
    assert "wear_paused" not in codes(result.at(20_000)) and "a tooth is broken" in str(result.last.warnings)
