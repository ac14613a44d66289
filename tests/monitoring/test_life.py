import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError
from scipy.optimize import isotonic_regression

from chipwatch.monitoring.indicator import Rise
from chipwatch.monitoring.life import Reference, _rising
from chipwatch.protocol.commands import ToolChange
from chipwatch.protocol.life import Life
from chipwatch_sim import simulate
from tests.support.cuts import feed
from tests.support.lives import SHOP, straight_life
from tests.support.measured_lives import TOOLS, life_errors, life_share, run_excerpts, run_life

RISES = st.floats(-99, 1000)


@given(st.lists(RISES, min_size=1, max_size=30))
def test_the_rising_sequence_is_the_isotonic_regression(values):
    np.testing.assert_allclose(_rising(np.array(values)), isotonic_regression(values).x, atol=1e-8)


@given(st.lists(st.tuples(RISES, st.none() | RISES), min_size=2, max_size=8), RISES, RISES)
def test_any_life_that_is_accepted_gives_finite_figures(course, kc_percent, radial_percent):
    points = [{"cutting_time_s": n, "kc_percent": a, "radial_percent": b} for n, (a, b) in enumerate(course)]
    try:
        reference = Reference(Life.model_validate(straight_life(points=points, vb=[{"vb_um": 100}])))
    except ValidationError:
        return
    if used := reference.used(Rise(kc_percent / 100, 0.01), Rise(radial_percent / 100, 0.01), 0.1):
        left = reference.time_to(0.85, used, 10.0)
        assert np.isfinite([*used, reference.vb_um(used.share), left.high_s]).all()
        assert used.share >= 0 and 0 <= left.low_s <= left.seconds <= left.high_s


def test_a_harder_layer_moves_the_life_used_little_and_the_life_goes_on_past_its_end():
    reference = Reference(Life.model_validate(straight_life()))

    def used(share, hardness=1.0):
        rises = (Rise(hardness * (1 + share * end) - 1, 0.0) for end in (0.8, 4.0))
        return reference.used(*rises, 0.05).share

    assert used(0.5) == pytest.approx(0.5, abs=0.01) and used(1.3) > 1.1
    assert used(0.5, hardness=1.25) < 0.5 + 0.6 * (1.25 * 3 - 3) / 4 + 0.03


def test_a_worn_out_tool_teaches_the_next_which_lasts_longer():
    first = simulate(SHOP.replace(duration_s=12, wear_percent=30, radial_wear_percent=120, wear_after_s=0.5))
    second = simulate(first.scenario.replace(duration_s=16, seed=1))
    later = second.block()
    change = ToolChange(index=len(first), worn_out=True, vb=[{"vb_um": 200}])
    messages = [change, first.block(), type(later)(len(first), later.forces)]
    result = feed(first.scenario.session_config(estimators=["rls"]), messages)
    assert result.kinds == ["tool_changed", "wear_warning", "wear_alarm"]
    assert "life of 12 s" in result.events[0].message and result.at(100_000).wear.life_used_percent is None
    assert [(each.time_s - 12.4) / 16 for each in result.events[1:]] == pytest.approx([0.7, 0.85], abs=0.05)
    half = result.at(204_000).wear
    assert (half.life_used_percent, half.vb_um / 2) == pytest.approx((50, 50), abs=4)
    assert half.time_to_limit.low_s < 0.35 * 16 < half.time_to_limit.high_s
    assert half.time_to_limit.seconds == pytest.approx(0.35 * 16, rel=0.2)


@pytest.mark.parametrize(("seconds", "reason"), [(0.3, "no baseline"), (3, "a life needs 10 %")])
def test_a_tool_that_has_not_worn_teaches_nothing_and_says_so(seconds, reason):
    scenario = SHOP.replace(duration_s=seconds)
    result = feed(scenario.session_config(), [simulate(scenario).block(), ToolChange(worn_out=True)])
    assert reason in result.events[0].message and not result.pipeline.lives.items


@pytest.fixture(scope="module")
def measured(recordings):
    return {tool: run_life(recordings, tool) for tool in TOOLS}


@pytest.mark.parametrize("tool", TOOLS)
def test_the_default_limits_come_late_in_a_measured_life_and_once_each(measured, tool):
    result = measured[tool][0]
    assert result.kinds == ["wear_warning", "wear_alarm"]
    warning, alarm = (life_share(each.time_s) for each in result.events)
    assert 0.25 < warning < alarm and 0.5 < alarm < 1


def test_one_measured_life_gives_anothers_within_ten_points(recordings, measured):
    """`python -m benchmarks lives` tries every pair, and more orders of the next test's stages."""
    teacher, tool = TOOLS[:2]
    result, _ = run_life(recordings, tool, measured[teacher][1])
    life_error, vb_error_um = life_errors(recordings, tool, result)
    assert life_error < 10 and vb_error_um < 20 and result.kinds == ["wear_warning", "wear_alarm"]


def test_every_stage_of_a_measured_tool_locks_and_the_radial_indicator_rises_with_vb(recordings):
    order = (80, 8, 140, 50, 110)
    result, ends = run_excerpts(recordings, order, seconds=0.9)
    assert {each.state for each in ends} == {"tracking"} and "lock_lost" not in result.kinds
    radial = [100 + each.wear.radial_percent for _, each in sorted(zip(order, ends, strict=True))]
    assert radial == sorted(radial) and radial[-1] > 4 * radial[0]
