"""Tool paths through stock, against cases that can be worked out by hand, and against a plain search."""

import math
from itertools import islice

import numpy as np
import pytest

from chipwatch.errors import InputError
from chipwatch.protocol.commands import CutChange
from chipwatch_sim import Dynamometer, Scenario, simulate
from chipwatch_sim.cli.flags import build_scenario
from chipwatch_sim.control import announcements, reports
from chipwatch_sim.part.machining import Machining
from tests.support.paths import PRESETS, random_path

# 10 mm, two teeth, 3 mm wide: 10 mm/s, and 200 samples a revolution.
BASE = Scenario(spindle_rpm=3000, snr_db=None, discs=5, start_angle_deg=0.37)
ARC_DEG = math.degrees(math.acos(0.4))
SIDE = [(-6, 7), (26, 7)]  # along the top of a stock of 20 by 10


def mill(path, stock=(20, 10), **fields):
    return simulate(BASE.replace(path=path, stock_mm=stock, **fields))


def near(record, x, y):
    return int(np.argmin(np.hypot(*(record.position_mm - [[x], [y]]))))


def arc_at(record, x, y):
    at = near(record, x, y)
    return pytest.approx([record.entry_deg[at], record.exit_deg[at]], abs=0.3, nan_ok=True)


@pytest.mark.parametrize(
    "fields",
    [{}, {"teeth": 3, "runout_um": 12, "axial": True}, {"model": "altintas", "break_at_s": 0.9}],
    ids=["plain", "run-out", "breakage"],
)
@pytest.mark.parametrize(("y", "direction"), [(7, "down"), (-7, "up")])
def test_along_a_straight_side_the_force_is_that_of_the_straight_cut(fields, y, direction):
    record = mill([(-6, y), (26, y)], **fields)
    straight = simulate(BASE.replace(direction=direction, duration_s=2, **fields))
    steady = slice(near(record, 1, y), near(record, 5, y))
    assert record.clean[:, steady] == pytest.approx(straight.clean[:, steady], abs=1e-5)
    assert record.kc[steady] == pytest.approx(straight.kc[steady])


def test_an_entry_and_an_exit_cross_the_stock_s_end_faces():
    record = mill(SIDE)
    assert arc_at(record, -4.7, 7) == [math.nan, math.nan]  # it reaches 4.58 mm ahead at that depth
    assert arc_at(record, -2.5, 7) == [180 - ARC_DEG, 150]
    assert arc_at(record, 10, 7) == [180 - ARC_DEG, 180]
    assert arc_at(record, 17.5, 7) == [150, 180]
    assert not record.clean[:, record.engagement == 0].any()


def test_a_centred_face_cut_straddles_the_feed_direction():
    assert arc_at(mill("face", (20, 5)), 10, 0) == [60, 120]


def test_a_hole_takes_a_piece_out_of_the_arc():
    record = mill("face", (30, 20), holes_mm=[(15, 0, 5)], helix_deg=0, teeth=1)
    at = near(record, 10, 0)  # the edge passes through the hole's centre, and misses 4 asin(1/4) of the arc
    assert arc_at(record, 10, 0) == [0, 180]
    assert record.engagement[at] == 1
    turn = slice(at - 100, at + 100)
    idle = np.count_nonzero(record.chip_sum_mm[turn] == 0) * 1.8 - 180
    assert idle == pytest.approx(math.degrees(4 * math.asin(0.25)), abs=3.6)


def test_the_second_pass_meets_only_what_the_first_has_left():
    record = mill([*SIDE, None, (26, 5), (-6, 5), None, (-6, 5), (26, 5)])
    back = record[int(np.argmax(np.abs(record.feed_direction_deg) == 180)) :]
    assert arc_at(back[:40_000], 10, 5) == [0, math.degrees(math.acos(0.6))]
    assert not record.engagement[-36_000:].any()


def test_a_turn_of_the_feed_turns_the_force_and_leaves_the_spindle_s_angle_alone():
    record = mill([*SIDE[:1], (22, 7), (22, -60)], (20, 100), holes_mm=[(20, 20, 60)])
    assert np.diff(np.unwrap(record.angle_deg, period=360)) == pytest.approx(1.8)
    at = near(record, 22, -30) // 200 * 200
    assert record.feed_direction_deg[at] == pytest.approx(-90)
    straight = simulate(BASE.replace(start_angle_deg=0.37 - 90, feed_direction_deg=-90))
    assert record.forces[:, at : at + 200] == pytest.approx(straight.forces[:, :200], abs=1e-5)


def test_each_disc_of_a_ball_end_cuts_over_its_own_arc():
    """Two discs, at 0.5 and 1.5 mm, have radii of 2.18 and 3.57 mm; the wall is 3 mm from the axis."""
    record = mill([(-6, 8), (26, 8)], corner_radius_mm=5, discs=2, helix_deg=0, teeth=1, sample_rate_hz=18e3)
    assert arc_at(record, 10, 8) == [180 - math.degrees(math.acos(3 / 4)), 180]  # at the top it is 4 mm
    at = near(record, 10, 8)
    radius, turn = math.sqrt(25 - 3.5**2), slice(at, at + 360)
    assert np.count_nonzero(record.chip_sum_mm[turn]) == pytest.approx(
        math.degrees(math.acos(3 / radius)), abs=1
    )
    chip = 0.1 * math.sin(math.acos(3 / radius)) * radius / 5
    assert record.chip_sum_mm[turn].max() == pytest.approx(chip, rel=0.03)


@pytest.mark.parametrize("seed", range(len(PRESETS)))
def test_the_arc_is_what_a_search_of_all_earlier_positions_finds(seed):
    scenario = random_path(seed)
    truth = Machining(scenario).truth(np.arange(0, scenario.length, 20))
    (x, y), (length, width) = truth["position_mm"], scenario.stock_mm
    program, radius = scenario.program, scenario.diameter_mm / 2
    first, last = ((program.starts_s[[1, -2]] + scenario.air_before_s) * 500).astype(int) + 1
    phi, wrong = np.radians(np.arange(0.5, 180)), 0
    for at in (chosen := np.linspace(first + 20, last - 1, 60).astype(int)):
        towards = np.radians(truth["feed_direction_deg"][at] + 90) - phi
        px, py = x[at] + radius * np.cos(towards), y[at] + radius * np.sin(towards)
        inside = (px > 0) & (px < length) & (np.abs(py) < width / 2)
        for hole in program.operations[0].layout.holes:
            inside &= np.hypot(px - hole.x, py - hole.y) > hole.diameter / 2
        earlier = first + np.flatnonzero(np.hypot(x[first:at] - x[at], y[first:at] - y[at]) < 2 * radius)
        inside &= (np.hypot(px - x[earlier, None], py - y[earlier, None]) > radius).all(axis=0)
        found = np.degrees(phi[inside][[0, -1]]) if inside.any() else [math.nan] * 2
        wrong += [truth["entry_deg"][at], truth["exit_deg"][at]] != pytest.approx(found, abs=2, nan_ok=True)
    assert wrong <= 1 and np.mean(truth["engagement"][chosen] > 0) > 0.25
    assert 300 < scenario.cut_s * scenario.spindle_rpm / 60 < 2000


def test_the_feed_slows_down_for_a_corner_and_the_control_tells_of_it_late():
    scenario = BASE.replace(path=[(0, 0), (11.5, 0), (11.5, 20)], stock_mm=(1, 1), corner_feed_percent=50)
    record = simulate(scenario)
    # After a run-in of 0.6 s, 8.5 mm at 10 mm/s, and 1.5 mm to brake in 0.2 s. The arc is 2.36 mm long.
    times = np.array([1.45, 1.55, 1.65, 1.65 + 0.75 * math.pi / 5, 2.33])
    assert record.feed_per_tooth_mm[(times * 1e4).astype(int)] == pytest.approx(
        [0.1, 0.075, 0.05, 0.05, 0.1], abs=1e-4
    )
    speed = np.hypot(*np.diff(record.position_mm)) * 1e4
    assert speed[:-1] == pytest.approx(record.feed_per_tooth_mm[:-2] * 100, abs=0.01)
    told = [each for each in record.messages() if isinstance(each, CutChange)]
    assert [each.index for each in told] == [18_000, 20_000, 24_000, 26_000]
    for each in told:
        assert each.model_dump(exclude_none=True).keys() == {"type", "index", "feed_per_tooth_mm"}
        assert each.feed_per_tooth_mm == pytest.approx(record.feed_per_tooth_mm[each.index - 2000])


TWO_TOOLS = BASE.replace(
    path="face",
    stock_mm=(5, 3),
    wear_percent=20,
    operations=[{"tool_number": 7, "teeth": 4, "spindle_rpm": 1500, "wear_percent": 0}, {}],
)


def test_a_tool_change_stops_the_spindle_and_passes_through_tool_0():
    told = list(reports(TWO_TOOLS))
    tools = [each.tool for each in told]
    assert [tool for tool, before in zip(tools, [None, *tools], strict=False) if tool != before] == [
        1,
        0,
        7,
        0,
        1,
    ]
    assert {(each.spindle_rpm, each.feed_mm_per_min) for each in told if each.tool == 0} == {(0, 0)}
    assert {each.spindle_rpm for each in told if each.tool == 7 and each.feed_mm_per_min} == {1500}


def test_with_several_tools_each_is_announced_before_it_cuts():
    told = list(announcements(TWO_TOOLS))
    tools = [(each.tool_id, each.tool.teeth) for each in told if each.type == "tool_change"]
    assert tools == [("1", 2), ("7", 4), ("1", 2)]
    record = simulate(TWO_TOOLS)
    entry = np.flatnonzero((record.tool_number == 7) & (record.engagement > 0))[0]
    before = [each for each in told if each.index < entry]
    assert [each.tool_id for each in before if each.type == "tool_change"][-1] == "7"
    assert [each.spindle_rpm for each in before if each.type == "cut" and each.spindle_rpm] == [1500]
    assert before[-1].feed_per_tooth_mm == 0.1


def test_each_tool_wears_by_its_own_time_at_the_work():
    record = simulate(TWO_TOOLS)
    wear = record.coefficients["kt"] / 1700
    other = np.flatnonzero(record.tool_number == 7)
    assert (wear[other] == 1).all()
    assert wear[[0, other[0] - 1, other[-1] + 1, -1]] == pytest.approx([1, 1.1, 1.1, 1.2], abs=1e-4)


def test_parts_follow_one_another_without_end_and_any_block_size_gives_the_same_samples():
    scenario = BASE.replace(path="face", stock_mm=(5, 3), duration_s=math.inf, snr_db=20, layers=2)
    first, second = (
        np.hstack([part.forces for part in islice(Dynamometer(scenario).blocks(size), 70_000 // size)])
        for size in (700, 10_000)
    )
    assert np.array_equal(first, second)
    period, at = scenario.program.duration_s * 1e4, 9000.0
    truth = Machining(scenario).truth(np.array([at, at + 1000 * period]))
    assert truth["engagement"].min() > 0 and np.ptp(truth["position_mm"], axis=1).max() < 1e-6
    assert max(each.feed_per_tooth_mm for each in islice(announcements(scenario), 10)) > 0.5  # a rapid


def test_the_dynamometer_s_modes_ring_along_a_path():
    plain, ringing = (mill([*SIDE[:1], (3, 7)], modes=modes) for modes in ({}, {"y": [(800, 0.05, 1)]}))
    assert np.array_equal(plain.clean, ringing.clean)
    assert np.std(ringing.forces[1] - plain.forces[1]) > 10
    assert ringing.forces[1].mean() == pytest.approx(plain.forces[1].mean(), rel=0.01)


def test_the_flags_describe_a_path():
    flags = {"path": "0,0;9,0;;0,4;9,4", "stock_mm": "40,30", "hole": ["5,0,2"]}
    scenario = build_scenario(
        "paper", flags | {"operation": ["tool_number=2,teeth=3,path=face,stock_mm=9x4"]}
    )
    first, second = scenario.program.operations
    assert len(first.layout.passes) == 2 and first.layout.holes == [(5, 0, 2)]
    assert (second.scenario.teeth, second.layout.length, second.layout.width) == (3, 9, 4)


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"path": "spiral"}, "one of contour"),
        ({"path": SIDE}, "needs stock_mm"),
        ({"path": [(1, 1), (1, 1)], "stock_mm": (5, 5)}, "two different points"),
        ({"path": [(1, 1), (1, math.nan)], "stock_mm": (5, 5)}, "finite"),
        ({"path": "face", "holes_mm": [(1, 1)]}, "a hole is"),
        ({"path": "pocket", "stock_mm": (1e9, 1e9)}, "too many passes"),
        ({"path": "face", "pauses": [(1, 1)]}, "not changes or pauses"),
        ({"path": "face", "operations": [{"teeth": 3}]}, "another tool_number"),
        ({"path": "face", "operations": [{"noise_n": 3}]}, "'noise_n' is not a field"),
        ({"operations": [{}]}, "need a path"),
    ],
)
def test_an_impossible_path_is_refused(fields, complaint):
    with pytest.raises(InputError, match=complaint):
        BASE.replace(**fields)
