import subprocess
import sys
from dataclasses import fields

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.errors import InputError
from chipwatch.protocol.commands import CutChange
from chipwatch_sim import Scenario, simulate
from chipwatch_sim.cli.flags import HELP, PARSED, REPEATED, build_scenario


def test_every_field_of_a_scenario_has_a_flag():
    reached = {REPEATED[name][0] if name in REPEATED else name for name in HELP}
    assert reached == {field.name for field in fields(Scenario)}


def test_compound_flags_are_read_in_seconds():
    scenario = build_scenario(
        "paper",
        {
            "sample_rate_hz": 20_000,
            "pitch_deg": "170,190",
            "axes": "-fy,fx,fz",
            "offset_n": "30,-10",
            "drift_n_per_s": "0.5",
            "pause": ["0.1:0.2", "1:0.5"],
            "change": ["0.5:feed_per_tooth_mm=0.2,direction=up"],
            "coefficients": "kt=1000",
            "step": ["1:kt=2"],
            "ramp": ["0:1:kt=1.5"],
        },
    )
    assert scenario.changes == [CutChange(index=10_000, feed_per_tooth_mm=0.2, direction="up")]
    assert scenario.pauses == [(0.1, 0.2), (1, 0.5)]
    assert (scenario.pitch_deg, scenario.offset_n, scenario.drift_n_per_s) == ([170, 190], [30, -10], 0.5)
    assert simulate(scenario).coefficients["kt"][[0, 10_000, -1]] == pytest.approx([1000, 1250, 3000])


def test_revolutions_count_at_the_speed_that_is_given():
    assert build_scenario("paper", {"revolutions": 7, "spindle_rpm": 600}).length == 7000
    assert build_scenario("paper", {"spindle_rpm": 600}).length == 100_000


@pytest.mark.parametrize("flags", [{}, {"duration_s": 8}, {"revolutions": 500}, {"sample_rate_hz": 50_000}])
def test_the_demo_changes_its_depth_in_air_at_any_length_and_rate(flags):
    scenario = build_scenario("demo", flags)
    (start, length), *_ = scenario.pauses
    assert start < scenario.changes[0].index / scenario.sample_rate_hz < start + length < scenario.cut_s


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ({"pause": ["3"]}, "--pause '3'.*START_S:LENGTH_S"),
        ({"change": ["1:feed=2"]}, "feed: unknown key"),
        ({"change": ["1:radial_depth_mm=12"]}, "radial_depth_mm is more"),
        ({"step": ["1:kt=nan"]}, "--step"),
        ({"step": ["1:kc=2"]}, "kc"),
        ({"ramp": ["2:1:kt=2"]}, "end_s"),
        ({"revolutions": 5, "duration_s": 1}, "not both"),
    ],
)
def test_a_bad_flag_is_refused_by_name(flags, named):
    with pytest.raises(InputError, match=named):
        build_scenario("paper", flags)


@given(
    st.sampled_from([*PARSED, *REPEATED]),
    st.lists(
        st.sampled_from([*"0:1,=-", "kt", "mt", "inf", "nan", "1e308", "fx", "spindle_rpm"]), max_size=7
    ),
)
def test_any_text_gives_a_scenario_or_an_input_error(name, parts):
    text = "".join(parts)
    try:
        scenario = build_scenario("paper", {"revolutions": 1, name: [text] if name in REPEATED else text})
    except InputError as error:
        assert error.code == "invalid_scenario"
    else:
        assert len(simulate(scenario)) == 234


def test_the_command_lists_its_subcommands_without_loading_the_compiler():
    command = [sys.executable, "-X", "importtime", "-m", "chipwatch_sim", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(name in done.stdout for name in ("stream", "record", "study"))
    assert "numba" not in done.stderr
