"""A corrected configuration is no wear."""

import pytest

from chipwatch.errors import InputError
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import CutChange, ToolChange
from chipwatch.session.correction import correct
from chipwatch.session.pipeline import Pipeline
from chipwatch_sim import Scenario, simulate
from tests.support.cuts import feed
from tests.support.lives import EARLY, part_program

WEARING = Scenario(duration_s=6, air_before_s=0.2, wear_percent=21, wear_after_s=2, runout_um=5, offset_n=20)
HALF_WAY = 40_000


def configured(scenario=WEARING, **overrides):
    overrides["monitoring"] = EARLY | overrides.get("monitoring", {})
    return scenario.session_config(estimators=["adaptive"], publish_interval_s=0.5, **overrides)


def events_of(outputs):
    return [each.kind for each in outputs if each.type == "event"]


@pytest.fixture(scope="module")
def record():
    return simulate(WEARING)


@pytest.fixture(scope="module")
def right(record):
    """The end of a session that was told the truth from the start."""
    pipeline = Pipeline(configured())
    assert events_of(pipeline.push(record.block())) == ["wear_warning"]
    return pipeline.estimate()


def started(record, stop=HALF_WAY, **overrides):
    pipeline = Pipeline(configured(**overrides))
    pipeline.push(record[:stop].block())
    return pipeline


@pytest.mark.parametrize(
    "wrong",
    [
        {"cut": {"axial_depth_mm": 3}},
        {"cut": {"feed_per_tooth_mm": 0.01}},
        {"signal": {"scale": 2}},
        {"cut": {"radial_depth_mm": 2.4}},
        {"tool": {"helix_deg": 30}},
        {"model": "altintas"},
        {"signal": {"band_limit_hz": 2000}},
    ],
    ids=str,
)
def test_after_a_correction_the_wear_is_that_of_a_session_that_was_right_all_along(record, right, wrong):
    pipeline = started(record, **wrong)
    before, checkpoint = pipeline.estimate(), pipeline.checkpoint()
    corrected, (event,) = correct(pipeline, configured())
    assert (event.kind, event.seq, event.index) == ("config_changed", 1, HALF_WAY)
    assert pipeline.checkpoint() == checkpoint

    now = corrected.estimate()
    assert now.wear.kc_percent == pytest.approx(before.wear.kc_percent, abs=0.1)
    assert (now.wear.cutting_time_s, now.samples.used) == (before.wear.cutting_time_s, before.samples.used)
    assert now.estimators["adaptive"].kc == pytest.approx(record.kc[HALF_WAY], rel=0.03)

    corrected = Pipeline.restore(corrected.config, corrected.checkpoint())
    assert events_of(corrected.push(record[HALF_WAY:].block())) == ["wear_warning"]
    wear = corrected.estimate().wear
    assert wear.baseline_kc == pytest.approx(right.wear.baseline_kc, rel=0.02)
    assert wear.kc_percent == pytest.approx(right.wear.kc_percent, abs=2.5)


def test_a_name_or_a_limit_is_changed_without_letting_go_of_the_lock(record, right):
    pipeline = started(record, name="old", monitoring={"warning_percent": 25})
    corrected, (event,) = correct(pipeline, configured())
    assert 'name from "old" to null; monitoring.warning_percent from 25.0 to 15.0' in event.message
    assert events_of(corrected.push(record[HALF_WAY:].block())) == ["wear_warning"]
    assert corrected.estimate() == right
    assert correct(corrected, configured()) == (corrected, [])


def test_an_alarm_that_a_wrong_depth_raised_against_a_given_baseline_goes(record):
    given = {"monitoring": {"baseline": {"kc": 3050}}, "follow_path": False}  # or the helix would show it
    pipeline = started(record, 30_000, cut={"axial_depth_mm": 1.3}, **given)
    assert pipeline.estimate().wear.level == "alarm"
    wear = correct(pipeline, configured(**given))[0].estimate().wear
    assert (wear.level, wear.baseline_kc) == ("ok", 3050)
    assert wear.kc_percent == pytest.approx(100 * (record.kc[30_000] / 3050 - 1), abs=2.5)


def test_a_depth_that_was_announced_since_stays_and_only_the_baseline_is_rescaled():
    scenario = Scenario(duration_s=5, air_before_s=0.2, changes=[CutChange(index=25_000, axial_depth_mm=4)])
    wrong = configured(scenario, cut={"axial_depth_mm": 3}, follow_path=False)
    pipeline, record = Pipeline(wrong), simulate(scenario)
    pipeline.command(scenario.changes[0])
    assert "wear_alarm" in events_of(pipeline.push(record[:HALF_WAY].block()))
    corrected, _ = correct(pipeline, configured(scenario, follow_path=False))
    assert (corrected.cut.axial_depth_mm, corrected.estimate().wear.level) == (4, "ok")
    assert events_of(corrected.push(record[HALF_WAY:].block())) == []
    assert abs(corrected.estimate().wear.kc_percent) < 2


def test_a_scale_is_corrected_for_every_tool():
    config, messages = part_program(rounds=2, wearing="T1", tools=3)
    pipeline = feed(
        config.model_copy(update={"signal": config.signal.model_copy(update={"scale": 2})}), messages[:10]
    ).pipeline
    pipeline, _ = correct(pipeline, config)
    for message in messages[10:]:
        take = pipeline.push if isinstance(message, Block) else pipeline.command
        assert set(events_of(take(message))) <= {"tool_changed"}
    assert [each.wear.kc_percent for each in pipeline.tools()] == pytest.approx([0, 8, 0], abs=2)


def test_a_depth_that_a_message_has_corrected_is_not_corrected_twice(record, right):
    pipeline = started(record[:20_000], cut={"axial_depth_mm": 3})
    pipeline.command(CutChange(axial_depth_mm=2))
    pipeline.push(record[:HALF_WAY].block())
    corrected, _ = correct(pipeline, configured())
    assert events_of(corrected.push(record.block())) == ["wear_warning"]
    assert corrected.estimate().wear.kc_percent == pytest.approx(right.wear.kc_percent, abs=3)


def test_a_session_that_never_locked_locks_once_corrected_and_keeps_its_commands(record):
    pipeline = started(record, tool={"teeth": 5})
    pipeline.command(ToolChange(index=len(record)))
    corrected, _ = correct(pipeline, configured())
    assert events_of(corrected.push(record[HALF_WAY:-1].block())) == []
    assert corrected.estimate().estimators["adaptive"].kc == pytest.approx(record.kc[-1], rel=0.03)
    assert events_of(corrected.push(record[-1:].block())) == ["tool_changed"]


@pytest.mark.parametrize(
    ("change", "named"),
    [({"signal": {"sample_rate_hz": 20_000}}, "sample_rate_hz"), ({"tool": {"diameter_mm": 5}}, "announced")],
)
def test_what_cannot_be_corrected_is_refused_by_name(change, named):
    pipeline = Pipeline(configured())
    pipeline.command(CutChange(index=100, radial_depth_mm=8))
    with pytest.raises(InputError, match=named):
        correct(pipeline, configured(**change))
