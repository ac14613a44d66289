import pytest

from chipwatch.monitoring.misstatement import Misstatement
from chipwatch.monitoring.reading import Reading
from chipwatch.protocol.commands import CutChange
from chipwatch_sim import simulate
from tests.support.cuts import codes, feed, kc
from tests.support.lives import EARLY, SHOP

CUT = SHOP.replace(duration_s=8, wear_percent=10, wear_after_s=3)


def run(scenario, messages, **stated):
    record = simulate(scenario)
    config = scenario.session_config(cut=stated, monitoring=EARLY, estimators=["adaptive"])
    return feed(config, [*messages, record.block()], record)


def wear_events(result):
    return [kind for kind in result.kinds if kind.startswith("wear")]


@pytest.mark.parametrize("pauses", [[], [(3.9, 0.3)]], ids=["in the cut", "in air"])
@pytest.mark.parametrize(
    ("key", "typed"), [("axial_depth_mm", 3), ("axial_depth_mm", 1.6), ("feed_per_tooth_mm", 0.14)]
)
def test_a_mistyped_cut_that_is_corrected_is_no_wear(key, typed, pauses):
    result = run(
        CUT.replace(pauses=pauses), [CutChange(index=40_000, **{key: getattr(CUT, key)})], **{key: typed}
    )
    assert "cut_corrected" in codes(result.last) or "depth_differs" in codes(result.at(38_000))
    assert not wear_events(result) and result.last.wear.kc_percent == pytest.approx(10, abs=2.5)
    assert kc(result.last) == pytest.approx(result.record.kc[-1], rel=0.03)


def test_a_change_that_is_announced_too_early_is_no_correction_in_the_end():
    scenario = CUT.replace(changes=[CutChange(index=50_000, axial_depth_mm=3)])
    result = run(scenario, [CutChange(index=30_000, axial_depth_mm=3)])
    assert not wear_events(result) and "cut_corrected" not in codes(result.last)
    assert result.last.wear.kc_percent == pytest.approx(10, abs=2.5)


def test_a_change_that_is_announced_late_ends_the_false_wear():
    scenario = CUT.replace(changes=[CutChange(index=30_000, axial_depth_mm=2.8)])
    result = run(scenario, [CutChange(index=50_000, axial_depth_mm=2.8)])
    assert result.at(49_000).wear.kc_percent > 35 and "cut_corrected" not in codes(result.last)
    assert result.last.wear.kc_percent == pytest.approx(10, abs=2.5)


def test_a_feed_that_is_reported_a_little_differently_holds_no_reading_back():
    judge = Misstatement().judge
    judge(Reading(0.0, [2000.0, 1000.0], [0.0, 0.0], [100.0, 100.0], [0.1, 2.0, 3.0]))
    worn = Reading(5.0, [2600.0, 1500.0], [0.0, 0.0], [130.0, 150.0], [0.1001, 2.0, 3.0])
    assert judge(worn).readings == [worn]
