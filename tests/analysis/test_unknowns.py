import tomllib

import numpy as np
import pytest

import chipwatch
from chipwatch.errors import InputError
from chipwatch_sim import Scenario, simulate

CUT = Scenario(
    revolutions=40, air_before_s=0.2, air_after_s=0.2, snr_db=25, runout_um=5, speed_error_percent=0.5
)


def identify(scenario, without=(), more=None, cut=None, **options):
    config = scenario.session_config().model_dump(exclude_unset=True)
    config["cut"] = {key: value for key, value in config["cut"].items() if key not in without} | (cut or {})
    fx, fy = simulate(scenario).forces
    return chipwatch.identify({"fx": fx, "fy": fy, **(more or {})}, config, **options)


def codes(result):
    return {notice.code for notice in result.warnings}


def test_the_speed_and_the_radial_depth_are_found_and_said_to_be():
    scenario = CUT.replace(teeth=3, radial_depth_mm=7, spindle_rpm=4100, direction="up")
    result = identify(scenario, ["spindle_rpm", "radial_depth_mm"])
    cut = result.passes[0].cut
    assert cut.spindle_rpm == pytest.approx(1.005 * scenario.spindle_rpm, rel=0.002)
    assert cut.radial_depth_mm == pytest.approx(scenario.radial_depth_mm, abs=0.2)
    assert result.kc == pytest.approx(np.nanmedian(simulate(scenario).kc), rel=0.03)
    assert {"speed_from_signal", "depth_from_signal"} <= codes(result)


@pytest.mark.parametrize("key", ["spindle_rpm", "radial_depth_mm"])
def test_what_the_signal_does_not_show_is_asked_for(key):
    noise = dict(zip(("fx", "fy"), np.random.default_rng(0).normal(0, 50, (2, 5000)), strict=True))
    with pytest.raises(InputError, match=f"Give cut.{key}"):
        identify(CUT, [key], noise)


def test_a_tacho_gives_the_angle_wherever_its_mark_is():
    scenario = CUT.replace(wander_percent=1, start_angle_deg=77)
    pulses = {"once": 5.0 * ((simulate(scenario).angle_deg - 130) % 360 < 20)}
    found, told = (identify(scenario, more=pulses, tacho="once", tacho_deg=deg) for deg in (None, 130))
    assert codes(found) | codes(told) <= {"uncertain"}  # a square pulse is timed only to a sample, or 1.5°
    assert [found.kc, told.kc] == pytest.approx([np.nanmedian(simulate(scenario).kc)] * 2, rel=0.02)


def test_a_silent_tacho_is_warned_of_and_the_force_gives_the_angle():
    result = identify(CUT, more={"once": np.zeros(simulate(CUT).forces.shape[1])}, tacho="once")
    assert result.kc is not None
    assert "no_tacho" in codes(result)


@pytest.mark.parametrize(
    ("cut", "slip"),
    [({"spindle_rpm": 80}, "cutting_speed_m_per_min"), ({"feed_per_tooth_mm": 0.1 / 25.4}, "inches")],
)
def test_a_slip_that_is_a_valid_number_is_named_with_the_result(cut, slip):
    warnings = {notice.code: notice.message for notice in identify(CUT, cut=cut).warnings}
    assert slip in warnings["likely_slip"]


def test_a_measured_slot_is_not_taken_for_a_slightly_narrower_cut(recordings):
    config = tomllib.loads((recordings / "bull-nose/ap3.toml").read_text())
    del config["cut"]["radial_depth_mm"]
    result = chipwatch.identify(recordings / "bull-nose/bull-nose.mat", config, x="-Fy_R_3", y="-Fx_R_3")
    assert result.passes[0].cut.radial_depth_mm == config["tool"]["diameter_mm"]
    assert result.kc == pytest.approx(1294, rel=0.05)
