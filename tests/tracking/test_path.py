"""Following a tool path from the force alone."""

import numpy as np
import pytest

from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import CutChange, PredictRequest
from chipwatch.session.pipeline import Pipeline
from chipwatch_sim import Scenario, simulate
from tests.support.cuts import codes, feed, kc, run
from tests.support.lives import EARLY
from tests.support.measured import config_of, forces_of
from tests.support.paths import judge_path, random_path

CUT = Scenario(revolutions=90, snr_db=25, air_before_s=0.1)
QUICK = {"estimators": ["adaptive"], "monitoring": EARLY}
CORNER = Scenario(teeth=3, runout_um=5, snr_db=25, stock_mm=(20, 16), path="contour")


def unannounced(scenario, **overrides):
    record = simulate(scenario)
    return feed(scenario.session_config(**QUICK, **overrides), [record.block()], record)


@pytest.mark.parametrize("seed", [100, 101, 102, 103])
def test_along_a_contour_a_pocket_a_zigzag_and_a_face_kc_holds_and_the_arc_is_known(seed):
    """`python -m benchmarks accuracy --only paths` runs the sweep."""
    judged = judge_path(random_path(seed), monitoring=EARLY)
    assert judged.right >= 0.85 and judged.silently_wrong < 0.005 and judged.angles_right >= 0.85
    assert not judged.events


@pytest.mark.parametrize("degrees", [10, -10, 90])
def test_a_turn_of_the_feed_is_no_wear(degrees):
    result = unannounced(CUT.replace(changes=[CutChange(index=12_000, feed_direction_deg=degrees)]))
    assert max(abs(result.error(e)) for e in result.tracking if e.index > 13_000 or e.index < 12_000) < 0.03
    assert not {"wear_warning", "wear_alarm"} & set(result.kinds) and not codes(result.last)
    assert result.last.engagement.feed_direction_deg == pytest.approx(degrees, abs=2)


def test_a_cut_that_widens_is_no_wear():
    changes = [CutChange(index=8000 + 234 * k, radial_depth_mm=3 + 0.02 * k) for k in range(150)]
    result = unannounced(CUT.replace(revolutions=220, changes=changes))
    errors = [kc(e) / (1700 * e.reference_chip_mm**-0.18) - 1 for e in result.tracking[10:]]
    assert np.abs(errors).max() < 0.05 and not result.events
    assert result.last.engagement.radial_depth_mm == pytest.approx(5.98, abs=0.15)


@pytest.mark.parametrize(
    "stated", [{"radial_depth_mm": 2.4}, {"radial_depth_mm": 10}, {"direction": "up"}], ids=str
)
def test_a_wrong_radial_depth_or_direction_is_only_a_starting_value(stated):
    result = run(CUT.replace(teeth=3, revolutions=40), cut=stated)
    truth = 1700 * result.last.reference_chip_mm**-0.18
    assert (
        result.last.engagement.radial_depth_mm == pytest.approx(3, abs=0.1)
        and result.last.engagement.exit_deg == 180
    )
    assert kc(result.last) == pytest.approx(truth, rel=0.025)


def test_without_follow_path_the_stated_arc_holds():
    last = run(CUT.replace(teeth=3, revolutions=30), cut={"radial_depth_mm": 2.4}, follow_path=False).last
    assert last.engagement.radial_depth_mm == pytest.approx(2.4)


def test_any_arc_can_be_stated():
    face = Scenario(path="face", stock_mm=(25, 6), radial_depth_mm=6, snr_db=25, teeth=3)
    result = run(face, cut={"entry_deg": 53.13, "exit_deg": 126.87}, follow_path=False)
    steady = result.tracking[len(result.tracking) // 2]
    assert result.pipeline.cut.radial_depth_mm == pytest.approx(6, abs=1e-3)
    assert kc(steady) == pytest.approx(1700 * steady.reference_chip_mm**-0.18, rel=0.02)


def test_the_helix_shows_a_wrong_axial_depth_and_that_is_said():
    result = run(CUT.replace(revolutions=40, snr_db=35), cut={"axial_depth_mm": 3})
    assert result.last.engagement.axial_depth_mm == pytest.approx(2, rel=0.03) and "depth_differs" in codes(
        result.last
    )
    assert abs(result.error(result.last)) < 0.04


@pytest.mark.parametrize("transition", ["ramp", "geometric"])
def test_an_exit_does_not_drag_kc_down(transition):
    result = run(CUT.replace(transition=transition, air_after_s=0.1), publish_interval_s=0.005)
    assert min(result.error(e) for e in result.estimates[len(result.estimates) // 2 :]) > -0.05


def test_a_feed_that_keeps_being_reported_does_not_pause_wear():
    changes = [CutChange(index=1170 * k, feed_per_tooth_mm=0.1 + 0.001 * (k % 2)) for k in range(1, 68)]
    result = run(Scenario(duration_s=8, wear_percent=40, changes=changes), **QUICK)
    assert result.kinds == ["wear_warning", "wear_alarm"] and "wear_paused" not in codes(result.last)


def test_a_prediction_is_for_the_arc_that_was_found():
    result = run(CUT.replace(revolutions=30), cut={"radial_depth_mm": 1})
    peak = result.pipeline.predict(PredictRequest()).peak_force_n.value
    assert peak == pytest.approx(np.hypot(*result.record.clean).max(), rel=0.04)


def test_a_tooth_that_breaks_in_a_corner_is_reported_within_five_revolutions():
    record = simulate(CORNER)
    at_s = float(record.time_s[np.argmax(record.feed_direction_deg < -20)])
    result = run(CORNER.replace(break_at_s=at_s), **QUICK)
    assert result.kinds == ["breakage"] and result.events[0].time_s - at_s <= 5 * 0.0234


def test_restarts_and_block_sizes_change_nothing_along_a_path():
    record, config = simulate(CORNER)[:50_000], CORNER.session_config(**QUICK)
    pipeline, outputs = Pipeline(config), []
    for message in record.messages(777):
        outputs += pipeline.push(message) if isinstance(message, Block) else pipeline.command(message)
        pipeline = Pipeline.restore(config, pipeline.checkpoint())
    whole = feed(config, record.messages(777))
    assert outputs == whole.estimates and whole.tracking[-20].engagement.feed_direction_deg == pytest.approx(
        -90, abs=5
    )


def test_a_shallow_ball_cut_works_at_its_effective_diameter():
    ball = CUT.replace(corner_radius_mm=5, axial_depth_mm=0.5, radial_depth_mm=1.5, revolutions=30)
    result = run(ball)
    assert result.last.engagement.entry_deg == pytest.approx(
        180 - np.degrees(np.arccos(1 - 3 / 4.359)), abs=0.1
    )
    assert abs(result.error(result.last)) < 0.02


@pytest.mark.parametrize(
    ("name", "share", "wrong_by"),
    [("Al 6061 quarter", 0.25, 0.25), ("Al 6061 half", 0.5, 0.25), ("Al 6061 half", 0.5, -0.25)],
)
def test_a_measured_cut_shows_its_radial_depth(recordings, name, share, wrong_by):
    right = config_of(recordings, name)
    diameter = right.tool.diameter_mm
    config = config_of(
        recordings, name, cut=right.cut.model_dump() | {"radial_depth_mm": (share + wrong_by) * diameter}
    )
    last = feed(config, [Block(0, forces_of(recordings, name))]).last
    assert last.engagement.radial_depth_mm == pytest.approx(share * diameter, abs=0.08 * diameter)
    usual = feed(right, [Block(0, forces_of(recordings, name))]).last.estimators["adaptive"].coefficients
    assert kc(last) == pytest.approx(usual["kt"] * last.reference_chip_mm ** -usual["mt"], rel=0.1)


def test_swapped_depths_of_a_measured_cut_are_found_or_warned_of(recordings):
    cut = config_of(recordings, "Al 6061 quarter").cut
    swapped = cut.model_dump() | {
        "axial_depth_mm": cut.radial_depth_mm,
        "radial_depth_mm": cut.axial_depth_mm,
    }
    last = feed(
        config_of(recordings, "Al 6061 quarter", cut=swapped),
        [Block(0, forces_of(recordings, "Al 6061 quarter"))],
    ).last
    assert last.warnings or kc(last) == pytest.approx(906, rel=0.05)


@pytest.mark.parametrize("seed", [104, 109])
def test_a_tool_that_only_cuts_trochoids_learns_its_law_from_the_first_loop(seed):
    judged = judge_path(random_path(seed), monitoring=EARLY)
    assert judged.right >= 0.6 and judged.silently_wrong == 0 and not judged.events


def test_a_first_loop_is_said_to_be_all_there_is_and_under_a_mirrored_mounting_gives_no_number():
    loops = Scenario(path="trochoid", stock_mm=(3, 30), teeth=3, runout_um=5, snr_db=25)
    result = run(loops, **QUICK)
    assert "never_steady" in codes(result.last)
    assert max(abs(result.error(each)) for each in result.estimates if kc(each)) < 0.03
    assert kc(run(loops, signal={"axes": {"x": "fx", "y": "-fy"}}, **QUICK).last) is None


def test_modes_do_not_pass_a_face_cut_off_as_a_side_cut():
    face = random_path(10_018, modes={"x": [(980, 0.05, 1.0)], "y": [(790, 0.04, 1.0)]})
    last = feed(
        face.session_config(**QUICK),
        simulate(face.replace(stock_mm=(30, face.stock_mm[1])))[:20_000].messages(),
    ).last
    assert (last.engagement.entry_deg, last.engagement.exit_deg) == pytest.approx((60, 120), abs=4)
    truth = 650 * last.reference_chip_mm**-0.21
    assert abs(kc(last) - truth) < min(2 * last.estimators["adaptive"].kc_std, 0.1 * truth)
