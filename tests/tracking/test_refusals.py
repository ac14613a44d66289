"""Signals and configurations that must give no number, and the reason."""

import numpy as np
import pytest

from chipwatch.protocol.block import Block
from chipwatch_sim import Scenario, simulate
from tests.support.cuts import codes, feed, kc, random_cut, run

CUT = Scenario(revolutions=20, start_angle_deg=40)
NOISE = np.random.default_rng(0).normal(0, 30, (2, 8000))
NOT_MILLING = {
    "noise": NOISE,
    "constant": np.full((2, 8000), [[-100.0], [400.0]]),
    "zeros": np.zeros((2, 8000)),
    "drifting noise": NOISE.cumsum(axis=1) / 10,
    "hum": 50 * np.sin(np.arange(8000) * np.pi / 100) + NOISE / 10,
}


def message(estimate, code):
    return next(warning.message for warning in estimate.warnings if warning.code == code)


@pytest.mark.parametrize("name", NOT_MILLING)
@pytest.mark.parametrize("angle", [False, True])
def test_what_is_not_milling_never_tracks_and_the_user_is_told_why(name, angle):
    for scenario in (
        CUT,
        CUT.replace(teeth=4, radial_depth_mm=10),
        random_cut(4000).replace(sample_rate_hz=1e4),
    ):
        angles = np.arange(8000) * scenario.spindle_rpm * 6e-4 if angle else None
        result = feed(scenario.session_config(), [Block(0, NOT_MILLING[name], angles)])
        assert not result.tracking and kc(result.last) is None and result.last.warnings


@pytest.mark.parametrize(
    "axes",
    [
        ("fy", "fx"),
        ("-fx", "fy"),
        ("fx", "-fy"),
        ("-fx", "-fy"),
        ("fy", "-fx"),
        ("-fy", "fx"),
        ("-fy", "-fx"),
    ],
)
@pytest.mark.parametrize("radial_depth_mm", [3, 10])
def test_a_wrong_mounting_gives_no_number_and_the_right_one_is_named(axes, radial_depth_mm):
    scenario = CUT.replace(axes=(*axes, "fz"), radial_depth_mm=radial_depth_mm, revolutions=8)
    result = run(scenario, signal={"axes": {}})
    assert not result.tracking and f'x = "{axes[0]}", y = "{axes[1]}"' in message(result.last, "better_fit")


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ({"cut": {"direction": "up"}}, 'cut.direction = "down"'),
        ({"tool": {"teeth": 1}}, "tool.teeth = 2"),
        ({"tool": {"teeth": 3}}, "tool.teeth = 2"),
        ({"tool": {"teeth": 4}}, "tool.teeth = 2"),
        ({"cut": {"radial_depth_mm": 1.6}}, "cut.radial_depth_mm nearer to 3.2"),
    ],
)
@pytest.mark.parametrize("air_before_s", [0, 0.2])
def test_a_setting_that_fits_far_better_is_named(overrides, named, air_before_s):
    last = run(
        CUT.replace(air_before_s=air_before_s, revolutions=45),
        follow_path="cut" not in overrides,
        **overrides,
    ).last
    assert named in message(last, "better_fit") and (kc(last) is None or "depth" in named)


def test_a_wrong_encoder_zero_is_named():
    record = simulate(CUT)
    last = feed(CUT.session_config(), [Block(0, record.forces, record.angle_deg + 50)]).last
    assert kc(last) is None and "-50° added" in message(last, "better_fit")


def test_a_wrong_speed_is_answered_with_the_frequency_that_is_there():
    last = run(CUT, cut={"spindle_rpm": 2000}).last
    assert kc(last) is None and "strongest frequency is 85." in message(last, "no_tooth_pattern")


@pytest.mark.parametrize("scale", [0.005, 1000])
def test_a_wrong_unit_gives_no_number_and_points_to_the_scale(scale):
    result = run(CUT, signal={"scale": scale, "max_force_n": 1e9})
    assert not result.tracking and "signal.scale" in message(result.last, "implausible_force")


def test_a_threshold_above_every_chip_gives_no_prior_as_a_result():
    last = run(CUT, chip_threshold_mm=50).last
    assert kc(last) is None and last.samples.used == 0 and codes(last) == {"no_used_samples"}
