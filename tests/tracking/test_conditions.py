"""What a real dynamometer on a real machine adds to the paper's signal."""

import numpy as np
import pytest

from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import CutChange, PredictRequest
from chipwatch_sim import Dynamometer, Scenario, simulate
from tests.support.cuts import codes, everything_at_once, feed, judge, kc, run

CUT = Scenario(revolutions=60, start_angle_deg=77)
SLOT_4 = CUT.replace(teeth=4, radial_depth_mm=10)
NO_RIPPLE = SLOT_4.replace(model="altintas", coefficients={"kte": 0, "kre": 0})


def mean_error(result):
    return np.mean([result.error(e) for e in result.tracking[len(result.tracking) // 2 :]])


def test_with_everything_at_once_95_percent_of_cuts_are_right_and_none_is_silently_wrong():
    error, runout, lock, unwarned = np.abs(
        [judge(everything_at_once(seed))[:4] for seed in range(3000, 3040)]
    ).T
    assert np.mean((error <= 0.03) & (runout <= 2) & (lock <= 5)) >= 0.95
    assert unwarned.max() <= 0.1


@pytest.mark.parametrize(
    "fields",
    [
        {"speed_error_percent": -2},
        {"speed_error_percent": 1.5, "wander_percent": 0.5, "wander_period_s": 1},
        {"teeth": 4, "pitch_deg": [83, 97, 85, 95], "runout_um": 8},
        {"corner_radius_mm": 5},
        {"radial_depth_mm": 10, "offset_n": 30, "drift_n_per_s": 0.5},
        {"feed_direction_deg": 130, "axes": ("-fy", "fx", "fz"), "scale": 200},
        {"spindle_rpm": 40_000, "revolutions": 500},
        {"snr_db": None, "offset_n": 30},
        {"trochoidal": True},
        {"quantum_n": 31, "snr_db": 40},
    ],
    ids=str,
)
def test_kc_and_speed_are_right_without_a_warning(fields):
    result = run(CUT.replace(**fields))
    assert abs(mean_error(result)) < 0.025 and not codes(result.last) and not result.events
    assert result.last.spindle_rpm == pytest.approx(result.record.spindle_rpm[-6000:].mean(), rel=0.003)


def test_the_samples_spent_on_locking_are_used():
    result = run(CUT.replace(revolutions=4))
    assert result.estimates[0].state == "locking" and kc(result.estimates[0]) is None
    assert result.last.samples.used == pytest.approx(440, abs=6)


def test_the_end_of_a_file_locks_on_less_than_two_revolutions():
    pipeline = run(CUT.replace(revolutions=1.7, snr_db=30)).pipeline
    assert pipeline.estimate().samples.pending == pipeline.next_index
    assert kc(pipeline.finish()[-1]) == pytest.approx(2898, rel=0.03)


def test_run_out_is_found_in_size_and_direction_and_shows_in_the_teeths_loads():
    scenario = CUT.replace(teeth=3, runout_um=10, runout_angle_deg=140, start_angle_deg=0)
    last = run(scenario, angle=True).last
    assert (last.runout_um, last.runout_angle_deg) == (pytest.approx(10, abs=0.5), pytest.approx(140, abs=4))
    passes = (
        simulate(scenario.replace(frame="edge", start_angle_deg=95, revolutions=1))
        .clean[0]
        .reshape(3, -1)
        .sum(axis=1)
    )
    assert last.tooth_load == pytest.approx(passes / passes.sum(), abs=0.015)


def test_a_tooth_that_run_out_lifts_from_the_cut_is_modelled_and_named_but_is_no_breakage():
    result = run(CUT.replace(runout_um=30, feed_per_tooth_mm=0.04))
    assert abs(mean_error(result)) < 0.02 and min(result.last.tooth_load) < 0.02
    assert codes(result.last) == {"tooth_not_cutting"} and not result.events


@pytest.mark.parametrize("length_s", [0.002, 0.03, 0.8])
def test_the_angle_is_carried_across_a_gap(length_s):
    result = run(CUT.replace(gaps=[(0.3, length_s)], speed_error_percent=0.7))
    assert result.last.samples.missing == round(length_s * 1e4) and codes(result.last) == {"missing_samples"}
    assert max(abs(result.error(e)) for e in result.tracking[5:]) < 0.03 and not result.events


def test_a_jump_of_the_angle_loses_the_lock_once_and_finds_it_again():
    record = simulate(CUT.replace(runout_um=8))
    result = feed(CUT.session_config(), [Block(0, np.delete(record.forces, slice(7000, 7060), axis=1))])
    assert result.kinds == ["lock_lost"] and result.last.state == "tracking"
    assert max(abs(kc(e) / record.kc[0] - 1) for e in result.estimates[10:]) < 0.02


@pytest.mark.parametrize("transition", ["abrupt", "ramp", "geometric"])
def test_entry_and_exit_do_not_corrupt_the_estimates(transition):
    scenario = CUT.replace(
        revolutions=120, transition=transition, air_before_s=0.2, air_after_s=0.2, offset_n=30
    )
    result = run(scenario)
    assert result.estimates[5].state == result.last.state == "air" and not result.events
    assert abs(result.error(result.last)) < 0.01 and not codes(result.last)
    assert max(abs(result.error(e)) for e in result.estimates if kc(e) and not e.warnings) < 0.1
    assert result.last.zero_n == pytest.approx([30, 30], abs=2)


def test_a_lock_taken_early_in_a_slow_entry_is_retracted_and_raises_no_wear():
    scenario = CUT.replace(
        teeth=1, diameter_mm=20, radial_depth_mm=2, axial_depth_mm=10, feed_per_tooth_mm=0.05
    )
    result = run(scenario.replace(revolutions=260, transition="geometric", air_before_s=0.2, seed=1))
    assert not result.events and abs(result.last.wear.kc_percent) < 4


def test_ten_minutes_of_air_change_no_coefficient_and_tracking_resumes():
    scenario = CUT.replace(
        duration_s=603,
        pauses=[(1.5, 600)],
        offset_n=30,
        drift_n_per_s=0.5,
        sample_rate_hz=5000,
        spindle_rpm=1500,
    )
    result = feed(scenario.session_config(publish_interval_s=0.5), Dynamometer(scenario).messages(100_000))
    first, last = result.at(10_000), result.at(601 * 5000)
    assert first.state == last.state == "air" and first.estimators == last.estimators
    assert (
        result.last.state == "tracking"
        and kc(result.last) == pytest.approx(2898, rel=0.02)
        and not result.events
    )


def test_a_reset_of_the_amplifier_in_air_is_a_new_zero_and_no_cut():
    record = simulate(CUT.replace(air_before_s=1.5))
    record.forces[:, :5000] += [[-200], [-150]]
    result = feed(CUT.session_config(), [record.block()], record)
    assert result.at(14_000).state == "air" and abs(mean_error(result)) < 0.01


def test_doubling_the_feed_moves_the_prediction_and_sharpens_the_coefficients():
    steady = run(CUT.replace(revolutions=120)).last.estimators["adaptive"]
    result = run(CUT.replace(revolutions=120, changes=[CutChange(index=14_000, feed_per_tooth_mm=0.2)]))
    before, after = (e.estimators["adaptive"] for e in (result.at(14_000), result.last))
    assert all(abs(after.coefficients[n] - before.coefficients[n]) < 2.5 * before.std[n] for n in before.std)
    assert after.std["mt"] < 0.7 * steady.std["mt"] and not result.events and not codes(result.last)
    assert result.pipeline.predict(PredictRequest()).peak_force_n.value == pytest.approx(
        np.hypot(*result.record.clean).max(), rel=0.03
    )


def test_speed_depths_and_direction_can_change_without_losing_anything():
    change = CutChange(
        index=7000,
        spindle_rpm=4000,
        direction="up",
        radial_depth_mm=6,
        axial_depth_mm=1,
        feed_direction_deg=90,
    )
    result = run(CUT.replace(changes=[change], speed_error_percent=0.7))
    assert max(abs(result.error(e)) for e in result.estimates[10:]) < 0.03 and not result.events
    assert result.last.spindle_rpm == pytest.approx(4028, rel=0.001)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_axial_coefficients_are_identified_when_fz_is_sent(sign):
    found = (
        run(CUT.replace(axial=True, coefficients={"ka": sign * 300})).last.estimators["adaptive"].coefficients
    )
    assert (found["ka"], found["ma"]) == (pytest.approx(sign * 300, rel=0.06), pytest.approx(0.3, abs=0.025))
    assert "ka" not in run(Scenario()).last.estimators["adaptive"].coefficients


def test_fz_and_the_angle_may_start_and_stop_in_mid_stream():
    record = simulate(CUT.replace(axial=True, revolutions=90))
    first, second, third = record[:7000], record[7000:14_000], record[14_000:]
    result = feed(
        CUT.session_config(), [Block(0, first.forces[:2]), second.block(angle=True), third.block()], record
    )
    assert abs(mean_error(result)) < 0.01 and "ka" in result.last.estimators["rls"].coefficients


def test_a_band_limit_removes_ringing_and_adds_no_bias():
    assert abs(mean_error(run(CUT.replace(snr_db=None), signal={"band_limit_hz": 150}))) < 0.002
    ringing = CUT.replace(ringing_hz=700, ringing_damping=0.02, helix_deg=10, snr_db=30)
    limited = run(ringing, signal={"band_limit_hz": 300})
    assert (
        "poor_fit" not in codes(limited.last) and limited.last.r2 > 0.98 and abs(mean_error(limited)) < 0.04
    )


@pytest.mark.parametrize("signal", [{}, {"clip_n": 300}])
def test_clipped_samples_are_left_out_and_warned_of(signal):
    result = run(CUT.replace(clip_n=300, snr_db=25), signal=signal)
    assert (
        abs(mean_error(result)) < 0.01
        and "saturation" in codes(result.last)
        and result.last.samples.clipped > 1000
    )


@pytest.mark.parametrize("spike_n", [250, 5000, 1e30, np.nan, np.inf])
@pytest.mark.parametrize("at", [150, 7050])
def test_a_single_spike_does_not_wreck_the_estimate(spike_n, at):
    record = simulate(CUT.replace(snr_db=30))
    record.forces[0, at] += spike_n
    result = feed(CUT.session_config(publish_interval_s=0.001), [record.block()], record)
    assert max(abs(result.error(e)) for e in result.tracking[50:]) < 0.01
    assert result.last.samples.invalid == (0 if spike_n == 250 else 1) and not result.events


def test_a_four_flute_slot_gives_kc_and_says_that_its_zero_is_assumed():
    result = run(SLOT_4)
    assert abs(mean_error(result)) < 0.03 and "zero_assumed" in codes(result.last)
    assert "zero_assumed" not in codes(run(SLOT_4.replace(air_before_s=0.3)).last)


def test_a_cut_without_any_ripple_gives_kc_from_the_mean_force_and_nothing_else():
    last = run(NO_RIPPLE.replace(air_before_s=0.3, offset_n=30)).last
    found = last.estimators["adaptive"]
    assert last.state == "tracking" and {"angle_unobservable", "not_separable"} <= codes(last)
    assert last.spindle_rpm is last.runout_um is last.tooth_load is None
    assert abs(found.kc - 2200) < min(2 * found.kc_std, 0.07 * 2200)


def test_the_profile_and_waveform_show_measurement_beside_prediction():
    pipeline = run(CUT.replace(snr_db=30, offset_n=30)).pipeline
    for curves in (pipeline.profile(), pipeline.waveform()):
        assert curves.measured_n["fy"] == pytest.approx(curves.predicted_n["fy"], abs=35)
        assert max(curves.predicted_n["fy"]) == pytest.approx(simulate(CUT).clean[1].max(), rel=0.03)


@pytest.mark.parametrize("start", [100, 5000])
def test_changes_that_leave_no_whole_revolution_between_them_are_warned_of(start):
    changes = [CutChange(index=i, axial_depth_mm=2 + i * 1e-7) for i in range(start, 14_000, 100)]
    result = run(CUT.replace(changes=changes, wander_percent=0.5))
    assert result.last.state == "locking" and "changes_too_often" in codes(result.last)
    assert all(abs(result.error(e)) < 0.05 for e in result.estimates if kc(e) and not e.warnings)


def test_drift_that_a_slot_hides_is_followed_or_warned_of_and_is_no_wear():
    scenario = SLOT_4.replace(
        duration_s=100,
        spindle_rpm=1300,
        sample_rate_hz=5000,
        material="aluminium",
        runout_um=10,
        drift_n_per_s=0.5,
        air_before_s=0.5,
    )
    result = run(scenario, estimators=["adaptive"], publish_interval_s=1)
    assert not result.events and all(abs(result.error(e)) < 0.1 for e in result.tracking if not e.warnings)
    assert abs(result.error(result.last)) < 2 * result.last.estimators["adaptive"].kc_std / kc(result.last)


def test_a_zero_larger_than_the_force_is_found_between_the_teeth():
    result = run(CUT.replace(offset_n=800))
    assert abs(mean_error(result)) < 0.01 and result.last.zero_n == pytest.approx([800, 800], abs=2)


def test_mains_hum_and_unbalance_after_a_cut_are_air():
    record = simulate(CUT.replace(snr_db=35, air_before_s=0.3, air_after_s=1.5))
    record.forces[:] += 15 * np.sin(2 * np.pi * 50 * record.time_s) + 8 * np.sin(np.radians(record.angle_deg))
    result = feed(CUT.session_config(), [record.block()], record)
    assert {e.state for e in result.estimates[-40:]} == {"air"} and not result.events
    assert abs(result.error(result.last)) < 0.01


@pytest.mark.parametrize("snr_db", [None, 30, 15])
def test_the_papers_alternating_case_is_not_taken_for_an_exit(snr_db):
    result = run(Scenario(frame="edge", case="alternating", snr_db=snr_db), angle=True)
    assert {e.state for e in result.estimates[1:]} == {"tracking"} and abs(result.error(result.last)) < 0.06


def test_an_abrupt_exit_never_shows_in_the_estimate():
    result = run(CUT.replace(revolutions=20.4, snr_db=40, air_after_s=0.1), publish_interval_s=1e-4)
    assert max(abs(result.error(e)) for e in result.estimates[4600:]) < 0.03
