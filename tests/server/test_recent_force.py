import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.config import SignalConfig
from chipwatch.server.recent_force import MAX_POINTS, RecentForce

SIGNAL = SignalConfig(sample_rate_hz=1000, scale=2)


@given(size=st.integers(50, 20_000), spike=st.integers(31_000, 59_999))
def test_a_lone_peak_of_the_last_half_minute_shows_and_an_older_one_does_not(size, spike):
    forces = np.zeros((2, 60_000))
    forces[0, spike], forces[0, 1000] = 70, 900
    recent = RecentForce(SIGNAL)
    for start in range(0, 60_000, size):
        recent.add(start, forces[:, start : start + size])
    shown = recent.last(30)
    assert (list(shown.force_n), max(shown.force_n["fx"])) == (["fx", "fy"], 140)
    assert shown.time_s[np.argmax(shown.force_n["fx"])] == pytest.approx(spike / 1000, abs=0.11)
    assert len(shown.time_s) <= MAX_POINTS + 4
    assert recent.last(0.5).force_n["fx"] == (2 * forces[0, -501:]).tolist()


def test_a_gap_and_what_is_no_number_are_null():
    recent = RecentForce(SIGNAL)
    recent.add(0, np.array([[1, np.inf], [1, 1], [1, np.nan]]))
    recent.add(1000, np.full((3, 1), 1e300))
    assert recent.last(5).force_n["fx"] == [2, None, None, None]


@given(size=st.integers(50, 5000), seconds=st.floats(5, 30))
def test_a_steady_ripple_has_an_even_outline(size, seconds):
    forces = np.tile([0.0, 1, 2, 3, 4], (2, 6000))
    recent = RecentForce(SIGNAL)
    for start in range(0, 30_000, size):
        recent.add(start, forces[:, start : start + size])
    assert set(recent.last(seconds).force_n["fx"][2:-2]) == {0, 8}
