import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.acquisition.announcer import Announcer, NewTool
from chipwatch.acquisition.clocks import WINDOW_S, ClockOffset
from chipwatch.acquisition.controls.control import Reading
from chipwatch.acquisition.settings import AcquireSettings, load_settings
from chipwatch.errors import InputError
from chipwatch.protocol.commands import CutChange
from chipwatch_sim import Scenario

CONFIG = Scenario(spindle_rpm=3000).session_config()  # 10 mm, two teeth, 3 mm wide, 10 kHz
TOOLS = [{"number": 1}, {"number": "02", "diameter_mm": 2, "teeth": 4, "axial_depth_mm": 0.5}]
CUTTING = [(0, "speed", 3000.0), (0, "feed", 600.0), (0, "tool", "1")]
HOLD = "hold"


def announced(readings, stop=100_000, block=1000, mounted="1", **control):
    settings = AcquireSettings(control={"url": "http://127.0.0.1", **control}, tools=TOOLS)
    announcer = Announcer(CONFIG, settings, mounted)
    for index, quantity, value in readings:
        announcer.note(index, Reading(quantity, value))
    return [each for start in range(0, stop, block) for each in announcer.due(start, start + block)]


def story(readings, **options):
    """Each message in short: a tool's id, a hold, or speed and feed per tooth."""
    told = []
    for message in announced(readings, **options):
        if isinstance(message, NewTool):
            told.append((message.index, message.tool_id))
        elif (feed := message.conditions.get("feed_per_tooth_mm")) is not None:
            told.append(
                (message.index, (message.conditions["spindle_rpm"], round(feed, 6)) if feed else HOLD)
            )
    return told


def test_a_feed_becomes_a_feed_per_tooth_at_its_own_sample():
    readings = [*CUTTING, (1234, "feed", 300.0), (2000, "feed", 301.0), (3000, "speed", 3010.0)]
    assert story(readings) == [(0, (3000, 0.1)), (1234, (3000, 0.05))]


@pytest.mark.parametrize(
    ("quantity", "odd", "usual"),
    [
        ("feed", 0.0, 600.0),
        ("feed", 15_000.0, 600.0),
        ("feed", None, 600.0),
        ("speed", None, 3000.0),
        ("tool", None, "1"),
        ("tool", "0", "1"),
    ],
)
def test_a_stop_a_rapid_an_unknown_value_and_an_empty_spindle_are_holds_and_no_more(quantity, odd, usual):
    readings = [*CUTTING, (5000, quantity, odd), (9000, quantity, usual)]
    assert story(readings) == [(0, (3000, 0.1)), (5000, HOLD), (9000, (3000, 0.1))]


def test_a_spindle_ramp_is_one_hold_until_the_speed_has_stood_for_two_refreshes():
    ramp = [(10_000 + 2000 * n, "speed", rpm) for n, rpm in enumerate([3800.0, 5000.0, 5900.0, 6000.0])]
    assert story([*CUTTING, *ramp]) == [(0, (3000, 0.1)), (10_000, HOLD), (18_000, (6000, 0.05))]


def test_a_listed_tool_brings_its_geometry_its_depths_and_its_teeth():
    readings = [*CUTTING, (1000, "tool", "0"), (2000, "tool", "2")]
    tool, depths, feed = announced(readings)[-3:]
    assert (tool.index, tool.tool_id, tool.geometry.teeth) == (2000, "2", 4)
    assert depths.conditions == {"axial_depth_mm": 0.5, "radial_depth_mm": 2, "direction": "down"}
    assert feed.conditions["feed_per_tooth_mm"] == 0.05


def test_an_unknown_tool_is_a_hold_that_is_said_once(caplog):
    readings = [*CUTTING, (1000, "tool", "9"), (4000, "tool", "1"), (6000, "tool", "9")]
    assert story(readings)[1:] == [(1000, HOLD), (4000, "1"), (4000, (3000, 0.1)), (6000, HOLD)]
    assert caplog.text.count("Tool 9 is not in the tool table") == 1
    assert announced(readings)[-1].conditions["reason"] == "Tool 9 is not in the tool table"


def test_a_rapid_without_end_points_to_the_unit(caplog):
    story([*CUTTING, (1, "feed", 36_000.0)], stop=90_000)
    assert not caplog.text
    story([*CUTTING, (1, "feed", 36_000.0)], stop=110_000)
    assert "control.feed_unit" in caplog.text


def test_what_the_control_does_not_have_stays_as_configured():
    assert story([(0, "feed", 300.0)], items={"speed": "none", "tool": "none"}) == [(0, (3000, 0.05))]
    assert story([(0, "speed", 4000.0)], items={"feed": "none", "tool": "none"}) == [(0, (4000, 0.1))]


def test_a_reading_that_comes_too_late_takes_the_next_sample():
    announcer = Announcer(CONFIG, AcquireSettings(control={"url": "http://127.0.0.1"}, tools=TOOLS))
    announcer.due(0, 5000)
    for index, quantity, value in CUTTING:
        announcer.note(index, Reading(quantity, value))
    assert {message.index for message in announcer.due(5000, 6000)} == {5000}


NUMBERS = st.none() | st.floats(0, 1e9) | st.sampled_from([0.0, 600.0, 3000.0, 3020.0])
READINGS = st.tuples(st.integers(0, 30_000), st.sampled_from(["speed", "feed"]), NUMBERS) | st.tuples(
    st.integers(0, 30_000), st.just("tool"), st.sampled_from([None, "0", "1", "2", "9"])
)


@given(st.lists(READINGS, max_size=30), st.sampled_from([100, 4000, 40_000]))
def test_any_readings_give_valid_messages_in_order_whatever_the_block_size(readings, block):
    readings = CUTTING + sorted(readings, key=lambda each: each[0])
    messages = announced(readings, 40_000, block)
    assert messages == announced(readings, 40_000, 1000)
    assert [each.index for each in messages] == sorted(each.index for each in messages)
    for message in messages:
        if not isinstance(message, NewTool):
            CutChange(**message.conditions)


def test_a_clock_s_offset_is_that_of_the_quickest_recent_arrival():
    clock = ClockOffset()
    for stamp, late in [(1000, 0.3), (1001, 0.02), (1002, 0.5)]:
        clock.note(stamp, stamp - 900 + late)
    assert clock.offset_s == pytest.approx(-899.98)
    clock.note(0, 103 + WINDOW_S)  # it was set back
    assert clock.offset_s == 103 + WINDOW_S


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[source]\nxx = 1", "source.xx: unknown key"),
        ("[control]\ndelay_s = 0.2", "control.url is missing"),
        ("[[tools]]\nnumber = 3\n[[tools]]\nnumber = '03'", "number 3 twice"),
        ("[[tools]]\nnumber = 0", "empty spindle"),
        ("[[tools]]\nnumber = 3\nteeth = 3", "tools.0.diameter_mm"),
        ("[control]\nurl = 'x'\nitems.sped = 'S'", "control.items.sped"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, complaint):
    (tmp_path / "cut.toml").write_text(text)
    with pytest.raises(InputError, match=complaint):
        load_settings(tmp_path / "cut.toml")
