import math
import re

import numpy as np
import pytest

from chipwatch.errors import InputError
from chipwatch.recordings.config_file import load_config
from chipwatch_sim import Scenario
from tests.support.files import chipwatch, chipwatch_json, write_simulated

FEEDS = (0.04, 0.08, 0.12, 0.16)
TRUE = {"ktc": 1800.0, "kte": 30.0, "krc": 600.0, "kre": 35.0, "kac": 300.0, "kae": 12.0}
BASE = Scenario(
    model="altintas", coefficients=TRUE, axial=True, spindle_rpm=2531, revolutions=40, snr_db=None
)
AIR = {"air_before_s": 0.3, "air_after_s": 0.3, "offset_n": (40, -30, 25), "drift_n_per_s": 3}


def series(folder, scenario, feeds=FEEDS, told=None):
    written = [
        write_simulated(folder / f"{n}.npz", scenario.replace(feed_per_tooth_mm=feed, seed=scenario.seed + n))
        for n, feed in enumerate(feeds)
    ]
    listed = ",".join(map(str, told or feeds))
    return ["calibrate", *(each[0] for each in written), *written[0][1:], "--feeds", listed]


def codes(result):
    return {warning["code"] for warning in result["warnings"]}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"direction": "up", "teeth": 3},
        {"radial_depth_mm": 10},
        {"radial_depth_mm": 0.6, "revolutions": 7.4, "speed_error_percent": 1.5},
        {"corner_radius_mm": 2, "radial_depth_mm": 1.5},
        {"corner_radius_mm": 5, "radial_depth_mm": 10},
        {"teeth": 4, "pitch_deg": [85, 95, 85, 95], "radial_depth_mm": 7},
        {"frame": "edge"},
        {"axes": ("-fy", "fz", "-fx"), "scale": 200, "feed_direction_deg": 30},
        {"gaps": [(0.1, 0.013), (0.5, 0.04)]},
        {**AIR},
        {**AIR, "air_before_s": 0, "drift_n_per_s": 0},
        {**AIR, "transition": "geometric", "revolutions": 250},
        {**AIR, "teeth": 4, "radial_depth_mm": 10, "transition": "ramp", "noise_n": 5},
        {**AIR, "pauses": [(0.6, 0.2)], "transition": "ramp", "revolutions": 60},
        {**AIR, "snr_db": 25, "revolutions": 150, "air_before_s": 2, "air_after_s": 2},
    ],
    ids=str,
)
def test_simulated_coefficients_come_back_within_two_percent(tmp_path, settings):
    result = chipwatch_json(*series(tmp_path, BASE.replace(**settings)))
    assert result["coefficients"] == pytest.approx(TRUE, rel=0.02)
    assert codes(result) - {"file_gaps"} == (set() if "offset_n" in settings else {"no_zero"})


def test_the_slot_files_give_what_a_plain_regression_of_their_means_does(recordings):
    folder, feeds = recordings / "slot-dynoware", [0.025, 0.075, 0.125]
    files = [folder / f"6-n6000f{rate}ap3ae25.csv" for rate in (300, 900, 1500)]
    means = np.array(
        [np.loadtxt(file, delimiter=",", skiprows=20)[:10_000, [2, 1, 3]].mean(axis=0) for file in files]
    )
    (slope, intercept), covariance = np.polyfit(feeds, means, 1, cov=True)
    edge = 2 * 3  # teeth times depth
    result = chipwatch_json(
        *("calibrate", *files, "--config", folder / "f900.toml", "--feeds", "0.025,0.075,0.125"),
        *("--x", "Fy", "--y", "Fx", "--z", "Fz"),
    )
    expected = {"ktc": 4 * slope[1], "kte": math.pi * intercept[1], "krc": -4 * slope[0]}
    expected |= {"kre": -math.pi * intercept[0], "kac": math.pi * slope[2], "kae": 2 * intercept[2]}
    # The true speed moves the end of the hundredth revolution by up to a sample.
    assert result["coefficients"] == pytest.approx({name: v / edge for name, v in expected.items()}, rel=1e-3)
    assert result["standard_errors"]["krc"] == pytest.approx(4 * covariance[0, 0, 0] ** 0.5 / edge, rel=1e-2)
    assert result["r2"]["fx"] == pytest.approx(np.corrcoef(feeds, means[:, 0])[0, 1] ** 2, rel=1e-3)


def test_the_mounting_is_found_and_named(tmp_path):
    arguments = series(tmp_path, BASE.replace(axes=("-fy", "fx", "fz"), **AIR))
    config = tmp_path / "0.toml"
    config.write_text(re.sub(r"\[signal.axes\][^[]*|find_mounting.*", "", config.read_text()))
    result = chipwatch_json(*arguments)
    assert result["coefficients"] == pytest.approx(TRUE, rel=0.02)
    assert (result["axes"], result["warnings"]) == ({"x": "-fy", "y": "fx", "z": "fz"}, [])


def test_the_printed_result_pastes_into_a_configuration(tmp_path):
    printed = chipwatch(*series(tmp_path, BASE)).stdout
    config = tmp_path / "0.toml"
    config.write_text(config.read_text() + printed, encoding="ascii")
    assert load_config(config).initial_coefficients == pytest.approx(TRUE, rel=0.02)
    started = chipwatch_json("identify", tmp_path / "0.npz", "--config", config)
    assert started["summary"]["coefficients"]["ktc"] == pytest.approx(TRUE["ktc"], rel=0.05)


def test_two_feeds_give_coefficients_but_no_errors(tmp_path):
    result = chipwatch_json(*series(tmp_path, BASE.replace(axial=False), FEEDS[::3]))
    assert list(result["coefficients"]) == ["ktc", "kte", "krc", "kre"]
    assert {*result["standard_errors"].values(), *result["r2"].values()} == {None}
    assert "two_feeds" in codes(result)


@pytest.mark.parametrize(
    ("settings", "told", "flags", "code"),
    [
        ({}, (0.16, 0.04, 0.08, 0.12), [], "poor_fit"),
        ({}, FEEDS[::-1], [], "implausible"),
        ({}, None, ["--x", "fy", "--y", "fx"], "implausible"),
        ({"clip_n": 300}, None, [], "clipped"),
        ({"speed_error_percent": 20}, None, [], "speed"),
        ({**AIR, "transition": "geometric"}, None, [], "unsteady"),
        ({"wear_percent": 90}, None, [], "unsteady"),
    ],
)
def test_a_doubtful_result_comes_with_a_warning(tmp_path, settings, told, flags, code):
    assert code in codes(chipwatch_json(*series(tmp_path, BASE.replace(**settings), told=told), *flags))


@pytest.mark.parametrize(
    ("feeds", "cause"),
    [
        ("0,05,0,1", "4 values for 2 files"),
        ("0.1,0.1", "two different"),
        ("300,900", "per tooth"),
        ("a,b", "takes numbers"),
    ],
)
def test_unusable_feeds_are_refused(feeds, cause):
    with pytest.raises(InputError, match=cause):
        chipwatch("calibrate", "a.csv", "b.csv", "--config", "c.toml", "--feeds", feeds)


def test_less_than_a_revolution_is_refused(tmp_path):
    with pytest.raises(InputError, match="no whole revolution"):
        chipwatch(*series(tmp_path, BASE.replace(revolutions=0.7)))
