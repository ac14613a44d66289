import math

import numpy as np
import pytest

from chipwatch.errors import InputError
from chipwatch.protocol.commands import CutChange
from chipwatch_sim import Scenario, ramp, simulate, step

CLEAN = Scenario(snr_db=None, frame="edge", spindle_rpm=3000)  # 200 samples a revolution


@pytest.mark.parametrize(
    ("case", "factors"),
    [("static", [1, 1, 1]), ("ascending", [1, 1.1, 1.2]), ("alternating", [1.2, 0.8, 1.2])],
)
def test_the_cases_scale_k_and_m_together(case, factors):
    record = simulate(Scenario(case=case))
    for name, value in {"kt": 1700, "mt": 0.18, "kr": 350, "mr": 0.55}.items():
        assert record.coefficients[name][[0, 1170, -1]] / value == pytest.approx(factors, rel=1e-4)


def test_the_force_follows_the_coefficients_sample_by_sample():
    record = simulate(CLEAN.replace(case="alternating"))
    for index in (80, 990, 1475):
        frozen = {name: values[index] for name, values in record.coefficients.items()}
        assert record.clean[0, index] > 50
        assert record.clean[:, index] == pytest.approx(
            simulate(CLEAN.replace(coefficients=frozen)).clean[:, index]
        )


def test_kc_is_the_force_per_area_at_the_reference_chip():
    chip = 0.2 / math.pi
    slot = CLEAN.replace(radial_depth_mm=10)
    assert simulate(slot).kc == pytest.approx(1700 * chip**-0.18)
    assert simulate(slot.replace(model="altintas")).radial_kc == pytest.approx(700 + 45 / chip)
    assert simulate(slot.replace(material="aluminium")).kc == pytest.approx(650 * chip**-0.21)


@pytest.mark.parametrize("model", ["kienzle", "altintas"])
def test_wear_is_linear_in_cutting_time_and_rests_in_air(model):
    record = simulate(
        CLEAN.replace(
            model=model,
            duration_s=0.4,
            pauses=[(0.2, 0.1)],
            wear_after_s=0.1,
            wear_percent=30,
            radial_wear_percent=60,
        )
    )
    at = [1000, 2000, 2900, 3999]
    assert record.kc[at] / record.kc[0] == pytest.approx([1, 1.15, 1.15, 1.3], rel=1e-3)
    assert record.radial_kc[at] / record.radial_kc[0] == pytest.approx([1, 1.3, 1.3, 1.6], rel=1e-3)


def test_schedules_multiply():
    record = simulate(CLEAN.replace(schedules=[step(0.1, kt=2), ramp(0.05, 0.15, kt=1.5, mr=0.5)]))
    assert record.coefficients["kt"][[0, 750, 1000, 1999]] == pytest.approx(
        1700 * np.array([1, 1.125, 2.5, 3])
    )
    assert record.coefficients["mr"][-1] == pytest.approx(0.275)


def test_a_schedule_for_the_other_law_is_refused():
    with pytest.raises(InputError, match="ktc"):
        simulate(CLEAN.replace(schedules=[step(0.1, ktc=2)]))


def test_the_angle_is_the_integral_of_the_speed_across_a_change():
    scenario = CLEAN.replace(
        start_angle_deg=70,
        speed_error_percent=2,
        wander_percent=1,
        wander_period_s=0.08,
        changes=[CutChange(index=1000, spindle_rpm=1500)],
    )
    record = simulate(scenario)
    assert record.spindle_rpm[[0, 200, 600, 1400]] == pytest.approx([3060, 3090, 3030, 1515])
    summed = 70 + np.cumsum([0, *record.spindle_rpm[:-1]]) * 6 / 10_000
    np.testing.assert_allclose(np.unwrap(record.angle_deg, period=360), summed, atol=0.02)


def test_a_change_applies_from_its_sample_and_keeps_the_other_conditions():
    changes = [
        CutChange(index=500, feed_per_tooth_mm=0.2),
        CutChange(index=1280, axial_depth_mm=4, direction="up"),
    ]
    record = simulate(CLEAN.replace(changes=changes))
    for part, conditions in (
        (slice(0, 500), {}),
        (slice(500, 1280), {"feed_per_tooth_mm": 0.2}),
        (slice(1280, None), {"feed_per_tooth_mm": 0.2, "axial_depth_mm": 4, "direction": "up"}),
    ):
        expected = simulate(CLEAN.replace(**conditions))[part]
        np.testing.assert_allclose(record[part].clean, expected.clean, atol=1e-8)
        np.testing.assert_allclose(record[part].kc, expected.kc)


@pytest.mark.parametrize("transition", ["abrupt", "ramp", "geometric"])
def test_there_is_no_force_in_air(transition):
    record = simulate(
        CLEAN.replace(
            duration_s=3, air_before_s=0.1, air_after_s=0.2, pauses=[(1.5, 0.1)], transition=transition
        )
    )
    air = np.r_[0:1000, 15_000:16_000, 31_000:33_000]
    assert len(record) == 33_000
    assert np.array_equal(np.flatnonzero(record.engagement == 0), air)
    assert not record.clean[:, air].any()
    assert record.engagement[[8000, 23_000]] == pytest.approx(1)


def test_a_ramp_takes_its_revolutions_and_scales_the_force():
    record = simulate(CLEAN.replace(air_before_s=0.02, transition="ramp", ramp_revolutions=4))
    assert record.engagement[[599, 999, -1]] == pytest.approx([0.5, 1, 1])
    np.testing.assert_allclose(
        record.clean[:, 200:], simulate(CLEAN).clean * record.engagement[200:], atol=1e-8
    )


@pytest.mark.parametrize(("width", "direction"), [(3, "down"), (3, "up"), (10, "down")])
def test_a_geometric_pass_removes_exactly_the_block_of_material(width, direction):
    scenario = CLEAN.replace(
        model="altintas",
        coefficients={"ktc": 1, "kte": 0},
        radial_depth_mm=width,
        direction=direction,
        revolutions=60,
        air_before_s=0.02,
        air_after_s=0.02,
        transition="geometric",
    )
    record = simulate(scenario)
    reach = 5 if width == 10 else math.sqrt(5**2 - 2**2)
    removed = record.clean[0].sum() * 5 * 2 * math.pi / 200
    assert removed == pytest.approx((60 * 0.2 - reach) * width * 2, rel=0.02)
    entry = record.engagement[200 : 200 + int(reach / 0.2 * 200) - 1]
    assert entry[0] < 0.02
    assert 0.98 < entry[-1] < 1
    assert (np.diff(entry) > 0).all()


@pytest.mark.parametrize("model", ["kienzle", "altintas"])
def test_a_tools_life_is_a_quick_break_in_and_then_mostly_radial_and_edge_force(model):
    record = simulate(Scenario(model=model, life_percent=100, duration_s=1))
    assert record.kc[[500, 5000, -1]] / record.kc[0] == pytest.approx([1.16, 1.5, 1.86], abs=0.01)
    assert record.radial_kc[[500, 5000, -1]] / record.radial_kc[0] == pytest.approx(
        [1.27, 2.83, 5.8], abs=0.01
    )
    name = "mt" if model == "kienzle" else "kte"
    assert record.coefficients[name][-1] > 2 * record.coefficients[name][0]
    later = simulate(Scenario(model=model, life_from_percent=50, life_percent=50))
    assert later.radial_kc == pytest.approx(record.radial_kc[5000])


def test_scatter_scales_each_pass_as_a_whole():
    pauses = [(0.01 * number, 0.005) for number in range(1, 200)]
    record = simulate(Scenario(scatter_percent=3, pauses=pauses, duration_s=2))
    levels = np.unique(record.kc)
    assert len(levels) == 200
    assert levels.std() / levels.mean() == pytest.approx(0.03, abs=0.005)
    assert np.ptp(record.radial_kc / record.kc) < 1e-12
