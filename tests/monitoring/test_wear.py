import numpy as np
import pytest

from chipwatch.protocol.commands import CutChange, ToolChange
from chipwatch_sim import Scenario, ramp, simulate, step
from tests.support.cuts import codes, feed, kc, run
from tests.support.lives import EARLY, SHOP, crossings, healthy_shift, worn_tool


@pytest.mark.parametrize("seed", range(4))
def test_each_event_comes_once_near_its_crossing_and_the_time_left_is_foretold(seed):
    result = run(worn_tool(seed), estimators=["rls"], monitoring=EARLY)
    misses, forecast_error = crossings(result)
    assert result.kinds == ["wear_warning", "wear_alarm"]
    assert np.abs(misses).max() <= 2 and abs(forecast_error) <= 0.2
    assert result.last.wear.level == "alarm" and result.last.wear.time_to_limit.seconds == 0


def test_radial_wear_alone_raises_the_events():
    result = run(SHOP.replace(duration_s=15, radial_wear_percent=40), estimators=["rls"], monitoring=EARLY)
    assert result.kinds == ["wear_warning", "wear_alarm"] and np.abs(crossings(result)[0]).max() <= 2


def test_wear_is_compared_at_the_same_chip_after_a_change_of_feed():
    changes = [CutChange(index=30_000, feed_per_tooth_mm=0.18, axial_depth_mm=1.2)]
    result = run(
        SHOP.replace(duration_s=12, wear_percent=20, changes=changes), estimators=["rls"], monitoring=EARLY
    )
    assert result.kinds == ["wear_warning"] and result.last.wear.kc_percent == pytest.approx(20, abs=2)


def test_a_healthy_shift_raises_nothing_and_foretells_nothing():
    """Two minutes here; `python -m benchmarks accuracy` runs the hour."""
    result = healthy_shift(seed=0, seconds=120)
    assert not result.events and result.last.wear.level == "ok"
    assert not any(e.wear.time_to_limit for e in result.estimates if e.wear)


def test_hovering_at_the_limit_is_one_event_and_only_a_clear_return_rearms_it():
    def force(time_s):
        hover = 1.15 + 0.02 * np.sin(6 * time_s)
        return {"kt": np.interp(time_s, [1, 2, 8, 9, 10, 11], [0, 1, 1, 0, 0, 1]) * (hover - 1) + 1}

    result = run(Scenario(duration_s=13, schedules=[force]), estimators=["rls"], monitoring=EARLY)
    assert result.kinds == ["wear_warning"] * 2 and result.events[0].time_s < 3 < 10 < result.events[1].time_s


def test_a_step_short_of_the_limit_does_not_overshoot_it():
    assert not run(
        Scenario(duration_s=4, schedules=[step(2, kt=1.125, kr=1.125)]), estimators=["rls"], monitoring=EARLY
    ).events


def test_a_limit_under_the_hysteresis_falls_back():
    scenario = Scenario(duration_s=8, schedules=[step(2, kt=1.07), step(4, kt=1 / 1.07)])
    result = run(scenario, estimators=["rls"], monitoring={"warning_percent": 4})
    assert result.kinds == ["wear_warning"] and result.last.wear.level == "ok"


@pytest.mark.parametrize("first_s", [0.7, 1.2, 2.0, 3.0])
@pytest.mark.parametrize("air_s", [0.0001, 0.3])
def test_more_force_in_the_next_pass_leaves_the_baseline_alone(first_s, air_s):
    at_s = SHOP.air_before_s + first_s + (air_s < 0.1)
    scenario = SHOP.replace(
        duration_s=at_s + 2.5, pauses=[(at_s, air_s)], schedules=[step(at_s, kt=1.5, kr=1.5)]
    )
    wear = run(scenario, estimators=["rls"]).last.wear
    assert wear.kc_percent == pytest.approx(50, abs=3) and wear.radial_percent == pytest.approx(50, abs=5)


def test_the_indicators_do_not_trade_against_the_exponent():
    """mt goes from 0.18 to 0.6 while the mean tangential force stays."""
    sharp = Scenario(frame="edge", snr_db=None, revolutions=1)
    worn = sharp.replace(coefficients={"mt": 0.6})
    factor = simulate(sharp).clean[0].mean() / simulate(worn).clean[0].mean()

    def schedule(time_s):
        return {"kt": factor ** (time_s > 2), "mt": (0.6 / 0.18) ** (time_s > 2)}

    result = run(Scenario(frame="edge", duration_s=9, schedules=[schedule], snr_db=30), estimators=["rls"])
    assert result.record.kc[-1] / result.record.kc[0] > 1.02 and abs(result.last.wear.kc_percent) < 1


def test_a_baseline_that_never_comes_is_warned_of():
    def rising(time_s):
        return dict.fromkeys(("kt", "kr"), 1.005 ** (time_s / 0.0234))

    result = run(Scenario(duration_s=8, schedules=[rising], snr_db=None, noise_n=2), estimators=["rls"])
    assert result.last.wear is None and "wear_paused" not in codes(result.at(30_000))
    assert any("baseline" in each.message for each in result.last.warnings if each.code == "wear_paused")


@pytest.mark.parametrize("seed", range(2))
def test_the_default_limits_warn_late_in_a_life_with_scatter_and_once_each(seed):
    pauses = [(1.2 * number, 0.2) for number in range(1, 20)]
    scenario = SHOP.replace(duration_s=24, life_percent=100, scatter_percent=4, pauses=pauses, seed=seed)
    result = run(scenario.replace(teeth=3, radial_depth_mm=5, snr_db=25), estimators=["rls"])
    assert result.kinds == ["wear_warning", "wear_alarm"]
    assert 0.35 < result.events[0].time_s / 24 < 0.75 and 0.6 < result.events[1].time_s / 24 < 0.95


def test_a_supplied_baseline_and_limits_are_used():
    sharp = run(Scenario(duration_s=2, feed_per_tooth_mm=0.1932, snr_db=None)).last.wear  # a chip of 0.1 mm
    assert sharp.baseline_kc == pytest.approx(1700 * 0.1**-0.18, rel=0.02)
    monitoring = {
        "baseline": {"kc": sharp.baseline_kc / 1.08, "chip_mm": 0.1},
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
    result = feed(
        scenario.session_config(monitoring=EARLY), [ToolChange(index=30_000), record.block()], record
    )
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
