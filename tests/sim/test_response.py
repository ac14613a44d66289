import numpy as np
import pytest

from chipwatch.errors import InputError
from chipwatch_sim import Scenario, simulate
from chipwatch_sim.cli.flags import build_scenario
from tests.support.ringing import ringing_cut

CUT = Scenario(snr_db=None, spindle_rpm=6000, revolutions=30, start_angle_deg=7)  # 100 samples a revolution
HZ = 100 * np.arange(25)


def harmonics(force, samples=100):
    return np.fft.rfft(force[:, -samples:])[:, : len(HZ)] / samples


def resonance(frequency_hz, damping_ratio):
    return 1 / (1 - (HZ / frequency_hz) ** 2 + 2j * damping_ratio * HZ / frequency_hz)


def test_modes_cross_talk_and_amplifier_act_on_the_continuous_force_on_the_tables_axes():
    turned = CUT.replace(feed_direction_deg=30)
    x, y = harmonics(simulate(turned.replace(sample_rate_hz=400_000, revolutions=1)).forces, 4000)
    modes = {"x": [(990, 0.05, 0.7, 0.1), (2100, 0.03, 0.3)], "y": [(785, 0.08, 1.0)]}
    chain = {"modes": modes, "crosstalk_percent": (2, -1), "low_pass_hz": 2500, "delay_s": 7e-5}
    shown = harmonics(simulate(turned.replace(axes=("-fy", "fx", "fz"), **chain)).forces)
    amplifier = resonance(2500, 0.5**0.5) * np.exp(-2j * np.pi * HZ * 7e-5)
    first = resonance(990, 0.05)
    in_x = (0.7 * first + 0.3 * resonance(2100, 0.03)) * x + (0.02 + 0.1 * (first - 1)) * y
    in_y = resonance(785, 0.08) * y - 0.01 * x
    expected = amplifier * np.array([in_y, -in_x])
    np.testing.assert_allclose(shown, expected, atol=0.005 * np.abs(expected).max())


def test_drifting_modes_end_at_their_new_frequency():
    drifting = simulate(CUT.replace(modes={"y": [(1000, 0.05, 1)]}, mode_drift_percent=10, revolutions=400))
    ends = [simulate(CUT.replace(modes={"y": [(hz, 0.05, 1)]})).forces[1, -100:] for hz in (1000, 1100)]
    start, end = (np.abs(drifting.forces[1, -100:] - wave).max() for wave in ends)
    assert end < 0.02 * start


def test_the_zero_steps_at_its_time():
    record = simulate(build_scenario("paper", {"noise_n": 0, "offset_n": "5", "zero_step": ["1:60,-80"]}))
    np.testing.assert_allclose((record.forces - record.clean)[:, [9999, 10_000]], [[5, 65], [5, -75]])


@pytest.mark.parametrize("modes", ["w=900:0.1:1", "z=900:0.1:1", "x=900:1:1", "x=0:0.1:1", "x=900:0.1", "x"])
def test_impossible_modes_are_refused(modes):
    with pytest.raises(InputError, match="modes"):
        build_scenario("paper", {"modes": modes})


def test_the_ringing_family_keeps_its_ranges():
    for scenario in map(ringing_cut, range(200)):
        lowest_hz = min(listed[0][0] for listed in scenario.modes.values())
        assert 0.1 <= scenario.teeth * scenario.spindle_rpm / 60 / lowest_hz <= 1.2
        assert 60 * scenario.sample_rate_hz / scenario.spindle_rpm >= 25
