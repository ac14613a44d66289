"""A cutting speed and a feed in mm/min, in a `cut` message and in a prediction."""

import math

import pytest

from chipwatch.errors import InputError
from chipwatch.protocol.commands import CutChange, PredictRequest, ToolChange
from chipwatch.session.pipeline import Pipeline
from chipwatch_sim import Scenario, simulate

CUT = Scenario(spindle_rpm=3000, revolutions=20)  # 10 mm, two teeth


def test_they_go_by_the_tool_and_the_speed_at_their_own_sample():
    pipeline = Pipeline(CUT.session_config())
    pipeline.command(CutChange(index=30, feed_mm_per_min=1000))
    pipeline.command(ToolChange(index=10, tool={"diameter_mm": 8, "teeth": 4}))
    pipeline.command(CutChange(index=20, cutting_speed_m_per_min=40 * math.pi))
    pipeline = Pipeline.restore(pipeline.config, pipeline.checkpoint())
    pipeline.push(simulate(CUT)[:40].block())
    assert (pipeline.cut.spindle_rpm, pipeline.cut.feed_per_tooth_mm) == (5000, 0.05)


def test_a_feed_of_nothing_is_a_hold():
    pipeline = Pipeline(CUT.session_config())
    for feed, held in ((0, True), (900, False)):
        pipeline.command(CutChange(feed_mm_per_min=feed))
        assert ("on_hold" in [each.code for each in pipeline.estimate().warnings]) == held
    assert pipeline.cut.feed_per_tooth_mm == 0.15


def test_a_prediction_is_the_same_in_either_form_and_needs_a_feed():
    pipeline = Pipeline(CUT.session_config())
    pipeline.push(simulate(CUT).block())
    typed = PredictRequest(cutting_speed_m_per_min=40 * math.pi, feed_mm_per_min=1200)
    plain = PredictRequest(spindle_rpm=4000, feed_per_tooth_mm=0.15)
    assert pipeline.predict(typed) == pipeline.predict(plain)
    with pytest.raises(InputError, match="feed_mm_per_min"):
        pipeline.predict(PredictRequest(feed_mm_per_min=0))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"feed_mm_per_min": 600, "feed_per_tooth_mm": 0.2}, "Give only one"),
        ({"feed_mm_per_min": 100_000}, "feed_per_tooth_mm of 16.67"),
        ({"cutting_speed_m_per_min": 3000}, "samples a revolution"),
    ],
)
def test_what_disagrees_or_cannot_be_is_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        Pipeline(CUT.session_config()).command(CutChange(**fields))


def test_the_simulator_cuts_as_it_announces():
    typed, plain = (
        simulate(CUT.replace(changes=[CutChange(index=500, **feed)])).clean
        for feed in ({"feed_mm_per_min": 1200}, {"feed_per_tooth_mm": 0.2})
    )
    assert (typed == plain).all()


def test_a_command_without_them_is_written_as_it_always_was():
    assert "per_min" not in CutChange(spindle_rpm=3000).model_dump_json()
