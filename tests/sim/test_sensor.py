import numpy as np
import pytest

from chipwatch_sim import Dynamometer, Scenario, simulate

CLEAN = Scenario(snr_db=None)


@pytest.mark.parametrize("revolutions", [100, 400])
def test_noise_in_decibels_refers_to_each_channels_power_in_the_cut(revolutions):
    scenario = Scenario(frame="edge", revolutions=revolutions, air_before_s=1, case="ascending")
    record = simulate(scenario)
    expected = np.sqrt(np.mean(record.clean[:, 10_000:] ** 2, axis=1)) / 5.623
    assert Dynamometer(scenario).noise_n == pytest.approx(expected, rel=0.01)
    assert (record.forces - record.clean).std(axis=1) == pytest.approx(expected, rel=0.02)


def test_noise_in_newtons_is_white_and_independent_between_channels():
    record = simulate(Scenario(noise_n=7, revolutions=100))
    x, y = record.forces - record.clean
    assert np.cov([x[1:], x[:-1], y[1:]]) == pytest.approx(49 * np.eye(3), abs=1.5)


def test_the_seed_decides_the_noise_and_a_third_channel_leaves_it_alone():
    forces = simulate(Scenario(seed=1)).forces
    assert np.array_equal(forces, simulate(Scenario(seed=1, axial=True)).forces[:2])
    assert not np.isin(forces, simulate(Scenario(seed=2)).forces).any()


def test_offset_and_drift_add_to_each_channel():
    record = simulate(CLEAN.replace(offset_n=(30, -10), drift_n_per_s=5))
    expected = np.array([[30], [-10]]) + 5 * record.time_s
    np.testing.assert_allclose(record.forces - record.clean, expected)
    np.testing.assert_allclose(record.zero_n, expected)


def test_mounting_swaps_flips_and_scales_the_channels():
    record = simulate(CLEAN.replace(axial=True, axes=("-fy", "fz", "-fx"), scale=200))
    x, y, z = record.clean
    np.testing.assert_allclose(record.forces * 200, [-z, -x, y])


def test_a_feed_along_y_turns_the_force_from_x_towards_y():
    record = simulate(CLEAN.replace(feed_direction_deg=90))
    x, y = record.clean
    np.testing.assert_allclose(record.forces, [-y, x], atol=1e-9)


def test_ringing_keeps_the_mean_and_amplifies_its_own_frequency():
    record = simulate(CLEAN.replace(spindle_rpm=3000, revolutions=20, ringing_hz=900, ringing_damping=0.04))
    gain = np.fft.rfft(record.forces[:, -200:])[:, [0, 18]] / np.fft.rfft(record.clean[:, -200:])[:, [0, 18]]
    np.testing.assert_allclose(gain, [[1, -12.5j]] * 2, atol=1e-6)


def test_clipping_flattens_the_peaks_and_quantisation_makes_steps():
    record = simulate(CLEAN.replace(clip_n=200))
    assert record.clean.max() > 300
    assert np.array_equal(record.forces, np.clip(record.clean, -200, 200))
    record = simulate(CLEAN.replace(quantum_n=31))
    assert not (record.forces % 31).any()
    assert np.abs(record.forces - record.clean).max() <= 15.5


def test_spikes_come_at_their_rate_on_either_channel_and_sign():
    record = simulate(CLEAN.replace(duration_s=2, spikes_per_s=200, spike_n=1000))
    error = (record.forces - record.clean).round()
    assert set(error[0]) == set(error[1]) == {-1000, 0, 1000}
    assert np.count_nonzero(error) == pytest.approx(400, abs=80)
