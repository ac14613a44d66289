import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.recordings.tacho import Tacho

COUNT = 6000


def spindle(revolution, wander=0.0):
    """Revolutions at each sample."""
    time = np.arange(COUNT) / revolution
    return 0.3 + time + wander * 40 / (2 * np.pi) * np.sin(2 * np.pi * time / 40)


def pulses(turns, width=0.1, seed=0):
    return 5.0 * (turns % 1 < width) + np.random.default_rng(seed).normal(0, 0.1, len(turns))


def error_deg(angle, turns):
    return (angle - 360 * turns + 180) % 360 - 180


@given(revolution=st.floats(150, 500), width=st.floats(0.02, 0.9), size=st.sampled_from([7, 333]))
def test_the_angle_follows_a_wandering_spindle_whatever_the_block_size(revolution, width, size):
    turns = spindle(revolution, wander=0.003)
    signal = pulses(turns, width)
    whole, tacho = Tacho(1.02 * revolution).push(0, signal), Tacho(1.02 * revolution)
    parts = np.concatenate([tacho.push(at, signal[at : at + size]) for at in range(0, COUNT, size)])
    np.testing.assert_array_equal(whole, parts)
    assert np.abs(error_deg(whole, turns)[turns > 4.1]).max() < 3.5


def test_the_angle_is_unknown_while_the_pulses_stay_away_and_comes_back():
    turns = spindle(200.3)
    angle = Tacho(200, angle_at_pulse_deg=40).push(0, np.where(abs(turns - 12.5) < 2, 0, pulses(turns)))
    assert np.isnan(angle[(turns > 11.3) & (turns < 17)]).all()
    assert error_deg(angle, turns)[turns > 17.1] == pytest.approx(40, abs=2)


@pytest.mark.parametrize("signal", [np.zeros(COUNT), pulses(spindle(100)), pulses(spindle(200), width=0)])
def test_silence_noise_and_two_pulses_a_revolution_give_no_angle(signal):
    assert np.isnan(Tacho(200).push(0, signal)).all()
