import math
import tracemalloc
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chipwatch.errors import InputError
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import CutChange
from chipwatch_sim import Dynamometer, Scenario, dynamometer, simulate, step, timeline

EVERYTHING = Scenario(
    duration_s=3.5,
    discs=5,
    air_before_s=0.1,
    transition="geometric",
    runout_um=10,
    wander_percent=0.3,
    wear_percent=20,
    ringing_hz=900,
    drift_n_per_s=1,
    spikes_per_s=5,
    break_at_s=3,
    gaps=[(1, 0.05), (3.27, 0.02)],
    changes=[CutChange(index=10_100, feed_per_tooth_mm=0.2), CutChange(index=20_000, feed_direction_deg=30)],
)


@pytest.fixture(scope="module")
def whole():
    return simulate(EVERYTHING)


@settings(max_examples=6)
@given(size=st.integers(50, 50_000))
def test_any_block_size_gives_the_same_samples_without_the_gaps(whole, size):
    blocks = list(Dynamometer(EVERYTHING).blocks(size))
    index = np.concatenate([block.index + np.arange(len(block)) for block in blocks])
    assert np.array_equal(index, np.r_[0:10_000, 10_500:32_700, 32_900:36_000])
    assert np.array_equal(np.hstack([block.forces for block in blocks]), whole.forces[:, index])
    assert np.array_equal(np.hstack([block.kc for block in blocks]), whole.kc[index])
    assert sum(len(block) != size for block in blocks) <= 3


def test_nothing_restarts_where_one_chunk_ends(whole, monkeypatch):
    monkeypatch.setattr(dynamometer, "CHUNK", 3001)
    np.testing.assert_allclose(simulate(EVERYTHING).forces, whole.forces, atol=1e-7)


@pytest.mark.parametrize("model", ["kienzle", "altintas"])
def test_the_periodic_shortcut_gives_the_same_force(model, monkeypatch):
    scenario = Scenario(
        model=model,
        axial=True,
        teeth=3,
        spindle_rpm=7000,  # the angles repeat after seven revolutions
        duration_s=3,
        runout_um=20,
        wear_percent=30,
        air_after_s=0.1,
        transition="ramp",
        break_at_s=1.5,
        changes=[CutChange(index=22_222, radial_depth_mm=6)],
        schedules=[step(0.9, mt=1.5)] if model == "kienzle" else [],
    )
    monkeypatch.setattr(dynamometer, "CHUNK", 2000)
    assert timeline.Timeline(scenario).stretches[0].period == 600
    short = simulate(scenario)
    monkeypatch.setattr(timeline, "LONGEST_PERIOD", 1)
    direct = simulate(scenario)
    np.testing.assert_allclose(short.clean, direct.clean, atol=1e-6)
    np.testing.assert_allclose(short.chip_sum_mm, direct.chip_sum_mm, atol=1e-9)


def test_an_endless_record_takes_bounded_memory():
    tracemalloc.start()
    try:
        count = sum(map(len, islice(Dynamometer(Scenario(duration_s=math.inf)).blocks(10_000), 300)))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == 3_000_000
    assert peak < 16 * count / 2  # half of what the two force channels alone would take


def test_each_change_is_announced_once_and_in_time_even_inside_a_gap(whole):
    for messages in (Dynamometer(EVERYTHING).messages(777), whole.messages(777)):
        sent, changes = 0, []
        for message in messages:
            if isinstance(message, Block):
                sent = message.index + len(message)
            else:
                assert sent <= message.index
                changes.append(message)
        assert changes == EVERYTHING.changes


def test_a_slice_keeps_its_index_and_sends_the_angle_only_on_request(whole):
    part = whole[100:300]
    assert part.block().index == 100
    assert part.block().angle_deg is None
    assert np.array_equal(part.block(angle=True).angle_deg, whole.angle_deg[100:300])


def test_the_session_gets_the_programmed_cut_and_the_mounting():
    scenario = Scenario(speed_error_percent=1, spindle_rpm=3000, axes=("-fy", "fx", "fz"), scale=200)
    config = scenario.session_config(signal={"band_limit_hz": 500}, estimators=["rls"])
    assert config.cut.spindle_rpm == 3000
    assert (config.signal.axes.x, config.signal.scale, config.signal.band_limit_hz) == ("-fy", 200, 500)
    assert config.estimators == ["rls"]


@pytest.mark.parametrize(
    "bad",
    [
        {"teeth": 0},
        {"radial_depth_mm": 11},
        {"runout_um": math.nan},
        {"runout_um": 5000},
        {"duration_s": 0},
        {"air_before_s": -1},
        {"case": "rising"},
        {"broken_tooth": 2},
        {"coefficients": {"mt": 2}},
        {"offset_n": (1, 2, 3)},
        {"ringing_hz": 5000},
        {"axes": ("fz", "fy", "fx")},
        {"gaps": [(1, 0)]},
        {"changes": [CutChange(feed_per_tooth_mm=0.2)]},
        {"wear_percent": 10, "duration_s": math.inf},
    ],
    ids=str,
)
def test_an_impossible_scenario_is_refused_by_name(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        Scenario(**bad)
