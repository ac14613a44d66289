"""The simulator's forces against closed forms and against brute force."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch_sim import Scenario, simulate

CLEAN = Scenario(snr_db=None, revolutions=1)
FINE = CLEAN.replace(spindle_rpm=600, sample_rate_hz=36_000)  # ten samples a degree
STRAIGHT = FINE.replace(helix_deg=0, discs=1, radial_depth_mm=10, frame="edge")
AREA = {"model": "altintas", "coefficients": {"ktc": 1, "kte": 0, "krc": 0, "kre": 1}}  # ft = Σ b h, fr = Σ b


def chip_at(scenario, degrees):
    return simulate(scenario).chip_sum_mm[np.round(np.multiply(degrees, 10)).astype(int)]


def test_the_papers_case_peaks_at_432_newtons_and_uses_1100_samples():
    record = simulate(Scenario(frame="edge"))
    assert len(record) == 2340
    assert record.clean[0].max() == pytest.approx(432, abs=0.5)
    assert (record.chip_sum_mm >= 0.01).sum() == 1100
    assert record.reference_chip_mm[0] == pytest.approx(0.052, abs=5e-4)
    assert np.array_equal(record.angle_deg[:234], record.angle_deg[-234:])


@pytest.mark.parametrize("direction", ["up", "down"])
@pytest.mark.parametrize(
    ("teeth", "width", "helix"), [(1, 1.0, 30), (3, 5.0, -20), (4, 8.0, 45), (6, 10.0, 60)]
)
def test_mean_forces_follow_the_closed_form_of_the_linear_law(teeth, width, helix, direction):
    scenario = FINE.replace(
        model="altintas", axial=True, teeth=teeth, radial_depth_mm=width, helix_deg=helix, direction=direction
    )
    ktc, kte, krc, kre, kac, kae = scenario.sharp_coefficients.values()
    arc = math.acos(1 - width / 5)
    phi = np.array([0, arc] if direction == "up" else [math.pi - arc, math.pi])
    cos2, sweep = 0.1 * np.cos(2 * phi) / 4, 0.1 * (2 * phi - np.sin(2 * phi)) / 4
    integral = [
        ktc * cos2 - krc * sweep - kte * np.sin(phi) + kre * np.cos(phi),
        ktc * sweep + krc * cos2 - kte * np.cos(phi) - kre * np.sin(phi),
        -kac * 0.1 * np.cos(phi) + kae * phi,
    ]
    expected = teeth * 2 / (2 * math.pi) * np.diff(integral)[:, 0]
    assert simulate(scenario).clean.mean(axis=1) == pytest.approx(expected, abs=1e-3 * abs(expected).max())


def test_a_straight_tooth_in_a_slot_follows_the_power_law():
    record = simulate(STRAIGHT.replace(axial=True))
    chip = 0.1 * np.abs(np.sin(np.radians(record.angle_deg))).round(14)
    expected = [1700 * 2 * chip**0.82, 350 * 2 * chip**0.45, 300 * 2 * chip**0.7]
    np.testing.assert_allclose(record.clean, expected, atol=1e-7)


def one_sample(s, theta):
    """The design's equations, one edge at a time."""
    k, force = s.sharp_coefficients, np.zeros(3)
    trail = np.radians(np.cumsum([0, *s.pitch_deg]))
    dz, corner = s.axial_depth_mm / s.discs, s.corner_radius_mm
    for z in (np.arange(s.discs) + 0.5) * dz:
        kappa = math.acos(1 - z / corner) if z < corner else math.pi / 2
        lag = z * math.tan(math.radians(s.helix_deg)) / 5
        grow = s.runout_um / 1000 * np.cos(trail[:-1] + lag - math.radians(s.runout_angle_deg))
        for j in range(s.teeth):
            phi = theta - trail[j] - lag
            side = (5 - corner * (1 - math.sin(kappa))) * math.cos(phi) * (1 if s.direction == "up" else -1)
            if math.sin(phi) <= 0 or side < s.effective_radius(s.axial_depth_mm) - s.radial_depth_mm:
                continue
            feeds = np.cumsum([s.pitch_deg[j - m] for m in range(1, s.teeth + 1)]) / 360 * s.teeth * 0.1
            h = min(feed * math.sin(phi) + grow[j] - grow[j - m] for m, feed in enumerate(feeds, 1))
            h, b = max(h, 0) * math.sin(kappa), dz / math.sin(kappa)
            ft, fr, fa = (k[f"k{axis}"] * b * h ** (1 - k[f"m{axis}"]) for axis in "tra")
            force += [-ft * math.cos(phi) - fr * math.sin(phi), ft * math.sin(phi) - fr * math.cos(phi), fa]
    return force


@given(st.integers(0, 2**32))
def test_any_tool_matches_the_equations_taken_one_edge_at_a_time(seed):
    random = np.random.default_rng(seed)
    pitch = random.uniform(1, 1.4, random.integers(1, 7))
    scenario = CLEAN.replace(
        teeth=len(pitch),
        pitch_deg=list(np.minimum(360 * pitch / pitch.sum(), 360)),
        discs=5,
        axial=True,
        helix_deg=random.uniform(-60, 60),
        corner_radius_mm=random.choice([0, 1, 5]),
        axial_depth_mm=random.uniform(0.5, 20),
        radial_depth_mm=min(random.uniform(0.3, 12), 10),
        direction=str(random.choice(["up", "down"])),
        runout_um=random.choice([0, 10, 80]),
        runout_angle_deg=random.uniform(0, 360),
        start_angle_deg=random.uniform(-720, 720),
        spindle_rpm=25_000,
    )
    record = simulate(scenario)
    expected = [one_sample(scenario, theta) for theta in np.radians(record.angle_deg)]
    np.testing.assert_allclose(record.clean.T, expected, atol=1e-6)


def test_runout_gives_one_of_two_teeth_twice_the_offset_more():
    assert chip_at(STRAIGHT.replace(runout_um=10), [90, 270]) == pytest.approx([0.12, 0.08])
    assert chip_at(STRAIGHT.replace(runout_um=10, runout_angle_deg=90), [90, 270]) == pytest.approx(
        [0.1, 0.1]
    )


def test_a_tooth_that_leaves_the_cut_hands_over_its_whole_chip():
    assert chip_at(STRAIGHT.replace(runout_um=60), [90, 270]) == pytest.approx([0.2, 0])


def test_the_tooth_after_a_wide_pitch_takes_the_thicker_chip():
    assert chip_at(STRAIGHT.replace(pitch_deg=[198, 162], radial_depth_mm=6, direction="up"), [90, 288]) == (
        pytest.approx([0.09, 0.11])
    )


def test_the_next_tooth_takes_the_chip_only_where_the_broken_one_missed_it():
    scenario = STRAIGHT.replace(revolutions=3, break_at_s=0.125)  # tooth 0 is at 90°, in its second turn
    half = 0.1 * math.sin(math.radians(45))
    assert chip_at(scenario, [405, 495, 585, 675, 810, 990]) == pytest.approx(
        [half, 0, half, 2 * half, 0, 0.2]
    )


@pytest.mark.parametrize(
    "fault",
    [{}, {"runout_um": 70}, {"pitch_deg": [100, 120, 140]}, {"break_at_s": 0}],
)
def test_the_volume_removed_does_not_depend_on_which_tooth_removes_it(fault):
    record = simulate(FINE.replace(**AREA, **fault, frame="edge", teeth=3, revolutions=2))
    assert record.clean[0, 3600:].mean() * 2 * math.pi == pytest.approx(
        0.3 * 0.6 * 2,  # feed a turn, the integral of sin φ over the arc, depth
        rel=3e-3,
    )


def test_a_corner_radius_removes_less_by_what_it_leaves_at_the_wall():
    record = simulate(FINE.replace(**AREA, corner_radius_mm=2, frame="edge", teeth=3, revolutions=2))
    radii = 3 + np.sqrt(4 - (2 - np.linspace(0, 2, 2001)) ** 2)
    swept = 0.3 * 2 * np.mean(1 - 2 / radii)  # the wall is 2 mm from the axis
    assert record.clean[0, 3600:].mean() * 2 * math.pi == pytest.approx(swept, rel=3e-3)


def test_a_ball_ends_edge_is_as_long_as_its_arc():
    ball = STRAIGHT.replace(**AREA, corner_radius_mm=5, axial_depth_mm=5, discs=200, sample_rate_hz=360)
    assert simulate(ball).clean[1, 9] == pytest.approx(5 * math.pi / 2, rel=0.02)


def test_the_trochoidal_chip_reaches_the_path_of_the_tooth_before():
    scenario = STRAIGHT.replace(trochoidal=True, teeth=1, feed_per_tooth_mm=1.0)
    degrees = np.array([0, 10, 45, 90, 135, 170, 180])
    earlier = np.linspace(-0.5, math.pi + 0.5, 20_001)
    expected = []
    for phi in np.radians(degrees):
        x = (earlier - 2 * math.pi - phi) / (2 * math.pi) + 5 * np.sin(earlier)
        y = 5 * np.cos(earlier)
        expected.append(5 - np.interp(phi, np.unwrap(np.arctan2(x, y)), np.hypot(x, y)))
    assert chip_at(scenario, degrees) == pytest.approx(expected, abs=1e-5)
    assert min(expected) > 0.09  # where the circular approximation has no chip at all
