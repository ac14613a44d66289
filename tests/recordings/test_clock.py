import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.recordings.clock import Clock, ClockError, measure_step, roundest_rate

RATES = [5000, 8000, 10_000, 12_800, 20_000, 25_600, 30_000, 48_000, 51_200]


def written(times, form):
    return np.array([float(form.format(time)) for time in times])


def numbers(times, rate, size=1000):
    clock = Clock(1 / rate, 1e9)
    parts = [times[at : at + size] for at in range(0, len(times), size)]
    return np.concatenate([clock.number(part, np.arange(len(part))) for part in parts])


@given(
    rate=st.sampled_from(RATES),
    form=st.sampled_from(["{:.6f}", "{:.9g}", "{}"]),
    start=st.sampled_from([0, -0.01, 9.99, 99.99]),
    lost=st.lists(st.tuples(st.integers(1, 1900), st.integers(1, 50)), max_size=5),
    size=st.sampled_from([7, 500, 5000]),
)
def test_rate_and_gaps_come_back_exactly_from_rounded_times(rate, form, start, lost, size):
    index = np.setdiff1d(np.arange(2000), [at + n for at, count in lost for n in range(count)])
    times = written(start + index / rate, form)
    step = measure_step(times)
    assert step.uneven_at is None
    assert roundest_rate(step.size, step.tolerance) == pytest.approx(rate, rel=1e-9)
    assert numbers(times, rate, size).tolist() == index.tolist()


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize(
    ("start", "form"), [(9.9, "{:.6g}"), (99.9, "{:.6g}"), (150, "{:.6g}"), (0, "{:.3f}"), (0, "{:.4f}")]
)
def test_times_rounded_more_coarsely_than_their_step_make_no_gaps(rate, start, form):
    times = written(start + np.arange(16_000) / rate, form)
    step = measure_step(times)
    assert step.uneven_at is None
    assert step.size * rate == pytest.approx(1, abs=step.tolerance)
    assert numbers(times, rate)[-1] == 15_999


def test_times_kept_as_float32_make_no_gaps():
    times = (900 + np.arange(5000) / 25_600).astype(np.float32).astype(np.float64)
    assert numbers(times, 25_600)[-1] == 4999


def test_a_row_without_a_time_follows_the_one_before_it():
    times = np.array([np.nan, 1, np.nan, 3, 6, np.nan, np.nan, 9]) / 1e4
    assert numbers(times, 1e4, size=3).tolist() == [0, 1, 2, 3, 6, 7, 8, 9]


@pytest.mark.parametrize(("last", "cause"), [(2, "steps back"), (3, "hardly moves"), (1e300, "jumps")])
def test_a_time_that_cannot_follow_is_refused(last, cause):
    with pytest.raises(ClockError, match=cause) as error:
        numbers(np.array([0, 1, 2, 3, last]) / 1e4, 1e4)
    assert error.value.line == 4
