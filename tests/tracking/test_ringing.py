"""A dynamometer that rings."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.config import SessionConfig
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import CutChange, PredictRequest, ToolChange
from chipwatch.sensor.response import Modes, ring, settle
from chipwatch_sim import Scenario, simulate
from tests.support.cuts import codes, everything_at_once, feed, kc, run
from tests.support.measured import EXCERPTS, forces_of, repeated, run_recording
from tests.support.ringing import judge_ringing

MODES = {"x": [(980, 0.04, 1.0)], "y": [(790, 0.03, 1.0)]}
RINGS = Scenario(
    modes=MODES, teeth=3, spindle_rpm=5000, runout_um=5, revolutions=60, air_before_s=0.15, snr_db=25
)


def main_frequencies(estimate):
    modes = estimate.dynamometer.modes
    return [max(modes[axis], key=lambda m: m.share / m.damping_ratio).frequency_hz for axis in "xy"]


@given(st.floats(0.1, 1.5), st.floats(0.02, 0.2), st.integers(1, 12))
def test_a_mode_rings_as_its_continuous_response_says(natural, damping, order):
    modes, memory = Modes.of(np.array([natural]), np.array([damping]), np.array([0.7])), np.zeros((1, 1, 2))
    frequency, wave = 2 * np.pi * order / 50, np.exp(2j * np.pi * order * np.arange(100) / 50)
    settle(modes, memory, wave.real[None].copy(), 50.0)
    ringing = modes.ringing(np.array([frequency]))[0, 0]
    assert ring(modes, memory, wave.real[None].copy())[0] == pytest.approx((ringing * wave).real, abs=1e-9)
    ratio = frequency / natural
    assert ringing == pytest.approx(0.7 * (1 / (1 - ratio**2 + 2j * damping * ratio) - 1), abs=0.03)


def test_over_a_sweep_kc_is_right_its_interval_holds_and_none_is_silently_wrong():
    """`python -m benchmarks accuracy --only ringing` runs 200."""
    error, covered, unwarned = np.array([judge_ringing(seed) for seed in range(500, 510)]).T
    assert np.mean(error <= 0.05) >= 0.9 and covered.mean() >= 0.9 and unwarned.max() <= 0.1


@pytest.mark.parametrize("passing_hz", [250, 600, 790])
def test_every_estimator_sees_through_the_ringing_and_the_modes_are_published(passing_hz):
    result = run(RINGS.replace(spindle_rpm=20 * passing_hz, sample_rate_hz=25_000, revolutions=100))
    assert all(abs(result.error(result.last, name)) < 0.05 for name in result.last.estimators)
    assert main_frequencies(result.last) == pytest.approx([980, 790], rel=0.05) and not result.events


@pytest.mark.parametrize("seed", range(100, 106))
def test_a_rigid_dynamometer_stays_rigid(seed):
    cut = everything_at_once(seed).replace(trochoidal=True, snr_db=40, revolutions=30, sample_rate_hz=10_000)
    assert run(cut, estimators=["rls"]).last.dynamometer.modes == {"x": [], "y": []}


def test_modes_carry_over_to_the_next_speed_and_tool():
    cut = RINGS.replace(revolutions=120, changes=[CutChange(index=6000, spindle_rpm=6500)])
    record = simulate(cut)
    result = feed(cut.session_config(), [ToolChange(index=11_000), *record.messages(5000)], record)
    for change in (6000, 11_000):
        after = next(each for each in result.tracking if each.index > change)
        assert after.dynamometer == result.at(change).dynamometer
    assert result.kinds == ["tool_changed"]
    assert np.mean([abs(result.error(e)) < 0.05 for e in result.tracking]) > 0.9


def test_known_modes_are_used_as_given():
    given = {
        axis: [{"frequency_hz": f, "damping_ratio": d, "share": s}] for axis, [(f, d, s)] in MODES.items()
    }
    result = run(RINGS, signal={"modes": given})
    assert result.last.dynamometer.model_dump()["modes"] == given and abs(result.error(result.last)) < 0.02


def test_modes_that_drift_are_followed_and_are_no_wear():
    result = run(RINGS.replace(duration_s=8, mode_drift_percent=8), estimators=["rls"])
    assert main_frequencies(result.last) == pytest.approx([980 * 1.08, 790 * 1.08], rel=0.025)
    assert not result.events and abs(result.last.wear.kc_percent) < 4


def test_a_broken_tooth_shows_through_the_ringing():
    result = run(RINGS.replace(break_at_s=0.6))
    assert result.kinds == ["breakage"] and result.events[0].time_s < 0.6 + 5 * 0.012


def test_without_air_it_says_that_the_mean_force_rests_on_the_zero():
    assert "zero_assumed" in codes(run(RINGS.replace(air_before_s=0)).last)


@pytest.mark.parametrize("name", ["slot f300", "slot f900", "slot f1500"])
def test_the_measured_slots_show_their_modes(recordings, name):
    result, _ = run_recording(recordings, name)
    assert result.last.r2 >= 0.82 and main_frequencies(result.last) == pytest.approx([990, 785], rel=0.08)
    predicted = np.mean(result.pipeline.predict(PredictRequest()).force_n["fy"])
    assert predicted == pytest.approx(forces_of(recordings, name)[1].mean(), rel=0.04)


def excerpt(recordings, name, **signal):
    fields, forces = repeated(recordings, name)
    return feed(
        SessionConfig.model_validate(fields | {"signal": fields["signal"] | signal}), [Block(0, forces)]
    )


def test_the_tool_life_excerpts_are_explained_and_two_machines_agree(recordings):
    results = {name: excerpt(recordings, name) for name in EXCERPTS}
    assert all(result.last.r2 >= 0.85 and not result.events for result in results.values())
    assert kc(results["T1_R007"].last) == pytest.approx(kc(results["T9_R007"].last), rel=0.08)


@pytest.mark.parametrize("name", ["T1_R297", "T1_R471"])
def test_a_band_limit_neither_loses_the_lock_nor_hides_the_misfit(recordings, name):
    result = excerpt(recordings, name, band_limit_hz=1600)
    assert not result.events and {e.state for e in result.estimates[5:]} == {"tracking"}
    assert ("poor_fit" in codes(result.last)) == (result.last.r2 < 0.94)


@pytest.mark.parametrize(("name", "limit"), [("cut158", None), ("cut315", 1500)])
def test_a_cut_on_a_resonance_that_cannot_be_explained_is_refused_by_its_name(recordings, name, limit):
    last = excerpt(recordings, name, band_limit_hz=limit, find_mounting=False).last
    assert kc(last) is None and "at 1042 Hz" in next(
        w.message for w in last.warnings if w.code == "resonance"
    )
