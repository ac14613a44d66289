"""The page's arithmetic, run in the browser."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.browser import Visit

ESTIMATE = "const at = (index, missing = 0) => ({index, time_s: index / 50, samples: {missing}});"


@pytest.fixture(scope="module")
def call(browser, service):
    return Visit(browser, service, "no-such-session").call


@pytest.mark.parametrize("span_s", [float("inf"), 600])
def test_a_shift_of_estimates_stays_bounded_even_and_up_to_date(call, span_s):
    most, times = call(
        "trace",
        f"""({{Trace}}, span) => {{ {ESTIMATE}
            const trace = new Trace(span);
            let most = 0;
            for (let i = 1; i <= 8 * 3600 * 50; i++) {{
              trace.add(at(i));
              if (i % 100 === 0) most = Math.max(most, trace.points.length);
            }}
            return [most, trace.points.map((point) => point.time_s)];
        }}""",
        span_s,
    )
    covered = min(span_s, 8 * 3600)
    assert most <= 1200
    assert times[-1] == 8 * 3600
    assert times[-1] - times[0] == pytest.approx(covered, rel=0.01)
    assert max(later - time for time, later in pairwise(times)) < covered / 250


@given(st.lists(st.integers(1, 40), min_size=1), st.sets(st.integers(1, 40)))
def test_points_stay_in_order_whatever_steps_back_or_loads_late(call, live, stored):
    indices = call(
        "trace",
        f"""({{Trace}}, [live, stored]) => {{ {ESTIMATE}
            const trace = new Trace();
            for (const index of live) trace.add(at(index));
            trace.load(stored.map((index) => at(index)));
            return trace.points.map((point) => point.index);
        }}""",
        [live, sorted(stored)],
    )
    assert indices == sorted(set(indices))
    assert stored <= set(indices)
    assert indices[-1] == max([live[-1], *stored])


def test_a_line_breaks_where_samples_are_missing(call):
    script = "({withGaps}, points) => withGaps(points).map((point) => point.live)"
    counts = [(100, 0), (200, 5), (900, 605), (1000, 605)]
    points = [
        {"index": index, "time_s": index, "missing": missing, "live": True} for index, missing in counts
    ]
    assert call("trace", script, points) == [True, True, False, True, True]


@given(st.lists(st.floats(-1e9, 1e9) | st.none(), max_size=50))
def test_no_overlaid_estimator_takes_more_than_half_of_the_leads_scale(call, overlaid):
    low, high = call("scale", "({leadRange}, other) => leadRange([2000, null, 3000], [other], 100)", overlaid)
    assert low < 2000 < 3000 < high
    assert high - low < 2 * 1000 * 1.15


def test_the_scale_skips_a_rare_outlier_of_the_lead_but_never_its_newest_value(call):
    low, high = call("scale", "({leadRange}, lead) => leadRange(lead, [], 100)", [1e6, *[2000] * 500, 900])
    assert low < 900 < 2000 < high < 2200


@pytest.mark.parametrize(
    ("function", "arguments", "text"),
    [
        ("figure", [None, "N"], "–"),
        ("figure", [0, "N"], "0 N"),
        ("fixed", [-0.04, 1], "0.0"),
        ("uncertain", [None, None], "–"),
        ("uncertain", [2900.4, None], "2900"),
        ("uncertain", [2900.4, 0.01], "2900 ± 1"),
        ("uncertain", [0.18154, 0.0052], "0.182 ± 0.011"),
        ("duration", [None], "–"),
        ("duration", [0], "0 s"),
        ("duration", [150], "2.5 min"),
        ("duration", [9000], "2.5 h"),
        ("clock", [59.99, 1], "0:59.9"),
        ("clock", [3725], "1:02:05"),
    ],
)
def test_numbers_read_plainly_and_the_unknown_never_as_zero(call, function, arguments, text):
    assert call("format", f"(format, values) => format.{function}(...values)", arguments) == text
