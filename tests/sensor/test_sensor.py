import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.config import SignalConfig
from chipwatch.protocol.block import Block
from chipwatch.sensor import faults
from chipwatch.sensor.channels import ChannelMap, presence
from chipwatch.sensor.statistics import summarise
from chipwatch.sensor.zero import Zero

WAVE = 100 * np.sin(np.arange(2000)[:, None] / 20 + np.arange(4)) + np.random.default_rng(0).normal(
    0, 2, (2000, 4)
)


def test_channels_are_mapped_and_scaled_and_a_bad_value_voids_its_sample():
    config = SignalConfig(sample_rate_hz=1000, scale=2, axes={"x": "-fy", "y": "fx"})
    samples, any_unusable = ChannelMap(config).samples(Block(0, np.array([[1, np.inf], [3.0, 4]])))
    assert samples[0, :2].tolist() == [-6, 2] and any_unusable and presence(samples) == (1, 0, 0)


def test_saturation_is_found_where_samples_pile_up_and_forgotten_once_they_pass_it():
    none = faults.configured_saturation(SignalConfig(sample_rate_hz=1000))
    found, clipped = none.copy(), np.minimum(WAVE, [80, 200, 200, 200])
    faults.update_saturation(clipped, none, found)
    assert (
        found[1].tolist() == [80, np.inf, np.inf]
        and (faults.clipped(clipped, found) == (WAVE[:, 0] >= 80)).all()
    )
    faults.update_saturation(WAVE, none, found)
    assert (found == none).all()


@given(st.integers(0, 1999), st.sampled_from([-1000, 1000]))
def test_a_spike_is_found_wherever_it_is(at, size):
    samples = WAVE.copy()
    samples[at, 1] += size
    assert np.flatnonzero(faults.spikes(samples)).tolist() == [at]


def test_a_summary_tells_a_wave_from_white_noise():
    assert summarise(WAVE).structured == pytest.approx(10_000, rel=0.02)
    assert summarise(np.random.default_rng(1).normal(5, 30, (2000, 4))).structured == 0


def test_the_zero_extrapolates_a_drift_and_learns_none_from_a_reset():
    zero = Zero()
    for second in range(20):
        zero.observe(np.full(3, 10 + 0.4 * second), np.full(3, 0.01))
        zero.advance(1.0)
    zero.advance(10.0)
    assert zero.value == pytest.approx([22] * 3, abs=0.3)
    zero.observe(np.full(3, -200.0), np.full(3, 0.01))
    zero.advance(10.0)
    assert zero.value == pytest.approx([-196] * 3, abs=1)
