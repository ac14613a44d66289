import numpy as np
import pytest

from chipwatch.protocol.commands import CutChange, ToolChange
from chipwatch_sim import Scenario, ramp, simulate, step
from tests.support.cuts import codes, feed, kc, run
from tests.support.lives import SHOP, crossings, healthy_shift, worn_tool


@pytest.mark.parametrize("seed", range(8))
def test_each_event_comes_once_near_its_crossing_and_the_time_left_is_foretold(seed):
    result = run(worn_tool(seed), estimators=["rls"])
    misses, forecast_error = crossings(result)
    assert result.kinds == ["wear_warning", "wear_alarm"]
    assert np.abs(misses).max() <= 2 and abs(forecast_error) <= 0.2
    assert result.last.wear.level == "alarm" and result.last.wear.time_to_limit.seconds == 0


def test_radial_wear_alone_raises_the_events():
    result = run(SHOP.replace(duration_s=15, radial_wear_percent=40), estimators=["rls"])
    assert result.kinds == ["wear_warning", "wear_alarm"] and np.abs(crossings(result)[0]).max() <= 2


def test_wear_is_compared_at_the_same_chip_after_a_change_of_feed():
    changes = [CutChange(index=30_000, feed_per_tooth_mm=0.18, axial_depth_mm=1.2)]
    result = run(SHOP.replace(duration_s=12, wear_percent=20, changes=changes), estimators=["rls"])
    assert result.kinds == ["wear_warning"] and result.last.wear.kc_percent == pytest.approx(20, abs=2)


def test_a_healthy_shift_raises_nothing_and_foretells_nothing():
    """Four minutes here; `python -m benchmarks accuracy` runs the hour."""
    result = healthy_shift(seed=0, seconds=240)
    assert not result.events and result.last.wear.level == "ok"
    assert not any(e.wear.time_to_limit for e in result.estimates if e.wear)


def test_hovering_at_the_limit_is_one_event_and_only_a_clear_return_rearms_it():
    def force(time_s):
        hover = 1.15 + 0.02 * np.sin(6 * time_s)
        return {"kt": np.interp(time_s, [1, 2, 8, 9, 10, 11], [0, 1, 1, 0, 0, 1]) * (hover - 1) + 1}

    result = run(Scenario(duration_s=13, schedules=[force]), estimators=["rls"])
    assert result.kinds == ["wear_warning"] * 2 and result.events[0].time_s < 3 < 10 < result.events[1].time_s


def test_a_step_short_of_the_limit_does_not_overshoot_it():
    assert not run(Scenario(duration_s=4, schedules=[step(2, kt=1.125, kr=1.125)]), estimators=["rls"]).events


def test_a_supplied_baseline_and_limits_are_used():
    monitoring = {
        "baseline": {"kc": 1700 * 0.1**-0.18 / 1.08, "chip_mm": 0.1},
        "warning_percent": 2,
        "alarm_percent": 20,
    }
    wear = run(Scenario(duration_s=2), monitoring=monitoring).last.wear
    assert (
        wear.kc_percent == pytest.approx(8, abs=1.5)
        and wear.baseline_chip_mm == 0.1
        and wear.level == "warning"
    )


def test_monitoring_can_be_switched_off():
    result = run(Scenario(duration_s=3, wear_percent=50, break_at_s=2.5), monitoring={"enabled": False})
    assert not result.events and result.last.wear is None


def test_a_tool_change_starts_a_new_baseline():
    scenario = Scenario(duration_s=6, schedules=[ramp(1, 2, kt=1.2), step(3, kt=1 / 1.1)])
    record = simulate(scenario)
    result = feed(scenario.session_config(), [ToolChange(index=30_000), record.block()], record)
    assert result.kinds == ["wear_warning", "tool_changed"] and [event.seq for event in result.events] == [
        1,
        2,
    ]
    assert kc(result.at(30_001)) is None and result.at(30_001).wear is None
    assert (
        result.last.wear.baseline_kc == pytest.approx(record.kc[-1], rel=0.015)
        and result.last.wear.level == "ok"
    )


@pytest.mark.parametrize(("teeth", "radial_depth_mm"), [(2, 3), (2, 10), (3, 1), (4, 5), (4, 10), (6, 10)])
@pytest.mark.parametrize("seed", range(3))
def test_a_broken_tooth_is_reported_once_within_three_revolutions(teeth, radial_depth_mm, seed):
    at_s = 0.8 + 0.0083 * seed
    scenario = SHOP.replace(
        teeth=teeth,
        radial_depth_mm=radial_depth_mm,
        duration_s=1.5,
        break_at_s=at_s,
        broken_tooth=seed % teeth,
        seed=seed,
    )
    result = run(scenario, estimators=["adaptive"])
    assert result.kinds == ["breakage"] and 0 < result.events[0].time_s - at_s <= 3 * 0.0234
    assert "tooth_not_cutting" in codes(result.last) and abs(result.error(result.last)) < 0.05


def test_a_tooth_that_broke_in_air_is_reported_at_the_next_cut():
    result = run(
        SHOP.replace(teeth=4, duration_s=2.5, pauses=[(1, 0.4)], break_at_s=1.2), estimators=["adaptive"]
    )
    assert result.kinds == ["breakage"] and result.events[0].time_s < 1.4 + 6 * 0.0234
