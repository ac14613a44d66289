import pytest

from chipwatch.errors import InputError
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import CutChange, PredictRequest, ToolChange
from chipwatch.protocol.life import MAX_TOOLS, Lives
from chipwatch.session.pipeline import Pipeline
from chipwatch_sim import simulate
from tests.session.test_checkpoint import edited
from tests.support.cuts import codes, feed
from tests.support.lives import SHOP, part_program, straight_life

SMALL = {"diameter_mm": 2, "teeth": 3}


@pytest.fixture(scope="module")
def program():
    return part_program(rounds=6)


def upgraded(data):
    return edited(data, lambda tree: tree.update(algorithm="0", transient={}))


def run_with_restarts(config, messages, restart):
    """Every seventh block is cut in two by a restart."""
    pipeline, outputs = Pipeline(config), []
    for number, message in enumerate(messages):
        if not isinstance(message, Block):
            outputs += pipeline.command(message)
            continue
        if restart and number % 7 == 0:
            outputs += pipeline.push(Block(message.index, message.forces[:, :7000]))
            pipeline = Pipeline.restore(config, restart(pipeline.checkpoint()))
        outputs += pipeline.push(message)
    return pipeline, outputs


def check_only_one_tool_wore(pipeline, outputs):
    events = [(each.kind, each.tool_id) for each in outputs if each.type == "event"]
    assert [each for each in events if each[0] != "tool_changed"] == [
        ("wear_warning", "T4"),
        ("wear_alarm", "T4"),
    ]
    assert [tool for kind, tool in events if kind == "tool_changed"] == 6 * [f"T{n}" for n in range(10)]
    tools = pipeline.tools()
    assert [(each.tool_id, each.in_use) for each in tools] == [(f"T{n}", n == 9) for n in range(10)]
    assert [each.wear.kc_percent for each in tools] == pytest.approx(
        [40 * (n == 4) for n in range(10)], abs=2.5
    )
    assert [each.wear.cutting_time_s for each in tools] == pytest.approx([6] * 10, abs=0.4)


def test_of_ten_tools_in_turn_only_the_one_that_wears_raises_events_and_a_crash_changes_nothing(program):
    pipeline, outputs = run_with_restarts(*program, restart=None)
    check_only_one_tool_wore(pipeline, outputs)
    assert run_with_restarts(*program, restart=bytes)[1] == outputs


def test_every_tool_keeps_its_wear_across_an_upgrade(program):
    check_only_one_tool_wore(*run_with_restarts(*program, restart=upgraded))


@pytest.fixture
def worn():
    """A session whose tool 7 has a baseline and a broken tooth."""
    scenario = SHOP.replace(teeth=4, duration_s=2.5, break_at_s=2.2)
    result = feed(scenario.session_config(), [ToolChange(tool_id=7), simulate(scenario).block()])
    assert [(each.kind, each.tool_id) for each in result.events] == [("tool_changed", "7"), ("breakage", "7")]
    return result.pipeline


def test_a_known_id_resumes_and_the_id_in_use_changes_nothing(worn):
    before = worn.estimate()
    assert not worn.command(ToolChange(tool_id="7")) and worn.estimate() == before
    worn.command(ToolChange(tool_id="8", tool=SMALL))
    assert [(each.tool_id, each.broken, each.tool.teeth) for each in worn.tools()] == [
        ("7", True, 4),
        ("8", False, 3),
    ]
    assert (worn.estimate().tool_id, worn.estimate().wear) == ("8", None)
    (event,) = worn.command(ToolChange(tool_id="7"))
    assert "is back" in event.message and worn.estimate().wear == before.wear and worn.tools()[0].broken


@pytest.mark.parametrize(
    "change",
    [{}, {"tool_id": "7", "new": True}, {"tool_id": "7", "tool": SMALL}, {"tool_id": "7", "worn_out": True}],
)
def test_a_new_tool_takes_the_place_of_its_id(worn, change):
    worn.command(ToolChange(**change))
    assert [(each.tool_id, each.broken, each.wear) for each in worn.tools()] == [("7", False, None)]


def test_the_radial_depth_is_clipped_to_a_small_tool_and_comes_back_with_a_large_one():
    pipeline = Pipeline(SHOP.session_config())
    pipeline.command(ToolChange(tool_id="small", tool=SMALL))
    pipeline.command(CutChange(feed_per_tooth_mm=0.02))
    assert pipeline.cut.radial_depth_mm == 2
    with pytest.raises(InputError, match="radial_depth_mm is more"):
        pipeline.command(CutChange(radial_depth_mm=2.5))
    pipeline = Pipeline.restore(pipeline.config, pipeline.checkpoint())
    pipeline.command(ToolChange(tool_id="usual"))
    assert (pipeline.cut.radial_depth_mm, pipeline.cut.feed_per_tooth_mm) == (3, 0.02)


def test_a_queued_cut_is_checked_against_the_tool_that_it_will_meet():
    pipeline = Pipeline(SHOP.session_config())
    pipeline.command(ToolChange(index=100, tool_id="face", tool={"diameter_mm": 50, "teeth": 5}))
    pipeline.command(CutChange(index=100, radial_depth_mm=40))
    with pytest.raises(InputError, match="radial_depth_mm is more"):
        pipeline.command(CutChange(index=99, radial_depth_mm=40))
    pipeline.push(simulate(SHOP)[:200].block())
    assert pipeline.cut.radial_depth_mm == 40


def test_prediction_and_warnings_go_by_the_tool_in_use():
    scenario = SHOP.replace(diameter_mm=20, teeth=3, radial_depth_mm=12, duration_s=1)
    own = scenario.session_config()
    messages = [ToolChange(tool=own.tool), CutChange(radial_depth_mm=12), simulate(scenario).block()]
    changed, alone = feed(SHOP.session_config(), messages), feed(own, messages[2:])
    peaks = [
        each.pipeline.predict(PredictRequest(radial_depth_mm=15)).peak_force_n.value
        for each in (changed, alone)
    ]
    assert peaks[0] == pytest.approx(peaks[1], rel=0.01) and codes(changed.last) == codes(alone.last)


def test_a_life_applies_to_its_geometry_and_first_to_its_own_id():
    lives = Lives(items=[straight_life(tool_id="1"), straight_life(tool_id="2"), straight_life(tool=SMALL)])
    tool = lives.items[0].tool.model_copy(update={"discs": 5})
    assert [lives.of(tool, tool_id).tool_id for tool_id in ("1", "2", "3", None)] == ["1", "2", "2", "2"]
    assert lives.of(tool.model_copy(update={"teeth": 5}), "1") is None
    assert len(lives.with_life(lives.items[0]).items) == 3


def test_the_number_of_tools_is_bounded():
    pipeline = Pipeline(SHOP.session_config(estimators=["rls"]))
    for number in range(MAX_TOOLS):
        pipeline.command(ToolChange(tool_id=number))
    with pytest.raises(InputError, match="at most 256 tools"):
        pipeline.command(ToolChange(tool_id="one more"))
    assert pipeline.command(ToolChange(tool_id=0))
