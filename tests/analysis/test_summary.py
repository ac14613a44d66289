import pickle

import pytest

from chipwatch.analysis.summary import Summariser
from chipwatch.protocol.results import Estimate, Identified, Notice, SampleCounts


def estimate(index, kc, used=None, state="tracking", rests_on=None, warnings=()):
    return Estimate(
        index=index,
        time_s=index / 1000,
        state=state,
        lead="rls",
        estimators={"rls": Identified(kc=kc, coefficients=None if kc is None else {"kt": kc / 2})},
        coefficients_index=None if kc is None else rests_on or index,
        reference_chip_mm=0.05,
        samples=SampleCounts(received=index, used=index if used is None else used),
        warnings=[Notice(code=code, message=code) for code in warnings],
    )


def summarised(*estimates):
    summariser = Summariser()
    for each in estimates:
        summariser.add(each)
    return summariser


def test_it_is_the_mean_over_the_second_half_of_the_used_samples():
    summary = summarised(*(estimate(n, float(n)) for n in range(1, 4001))).summary()
    assert summary.kc == pytest.approx(3000.5, rel=1e-5)
    assert summary.coefficients == {"kt": pytest.approx(summary.kc / 2)}


def test_each_estimate_weighs_as_much_as_the_samples_used_since_the_one_before():
    at_the_lock, later = estimate(800, 100.0, used=700), estimate(9000, 200.0, used=1000)
    summary = summarised(estimate(400, None, 0, "locking"), at_the_lock, later).summary()
    assert summary.kc == pytest.approx((200 * 100 + 300 * 200) / 500)


def test_air_after_the_cut_adds_no_weight():
    air = [estimate(n, 900.0, 1000, "air", rests_on=1000) for n in range(2000, 9000, 100)]
    assert summarised(estimate(900, 100.0), estimate(1000, 900.0), *air).summary().kc == pytest.approx(260)


@pytest.mark.parametrize("used_afterwards", [1000, 1300], ids=["count steps back", "count stays"])
def test_estimates_that_were_rolled_back_drop_out_with_their_warnings(used_afterwards):
    cut = [estimate(n, 100.0) for n in range(100, 1001, 100)]
    leaving = [estimate(n, 10.0, warnings=["poor_fit"]) for n in (1100, 1200, 1300)]
    air = estimate(1400, 100.0, used_afterwards, "air", rests_on=1000)
    again = estimate(5000, 200.0, used_afterwards + 500)
    assert summarised(*cut, *leaving, air).summary().kc == pytest.approx(100)
    assert summarised(*cut, *leaving, air).warnings() == []
    assert summarised(*cut, *leaving, air, again).summary().kc == pytest.approx((250 * 100 + 500 * 200) / 750)


def test_a_warning_that_came_and_went_is_kept_with_its_time():
    raised = {300: ["clipped"], 400: ["clipped"], 900: ["poor_fit"]}
    summariser = summarised(*(estimate(n, 1.0, warnings=raised.get(n, ())) for n in range(100, 901, 100)))
    assert [each.message for each in summariser.warnings()] == [
        "poor_fit",
        "Between 0.30 s and 0.40 s: clipped",
    ]


@pytest.mark.parametrize(("at", "kept"), [(200, []), (800, ["uncertain"])])
def test_doubt_about_one_estimate_matters_only_if_that_is_averaged(at, kept):
    summariser = summarised(
        *(estimate(n, 1.0, warnings=["uncertain"] * (n == at)) for n in range(100, 901, 100))
    )
    assert [each.code for each in summariser.warnings()] == kept


def test_without_a_result_everything_is_null_and_every_reason_is_kept():
    summariser = summarised(
        estimate(100, None, 0, "locking", warnings=["no_lock"]), estimate(200, None, 0, "air")
    )
    assert set(summariser.summary().model_dump().values()) == {None}
    assert [each.code for each in summariser.warnings()] == ["no_lock"]


@pytest.mark.parametrize(("unfit", "kc"), [(300, 100), (700, None)])
def test_what_the_model_does_not_explain_is_not_averaged_and_may_leave_no_result(unfit, kc):
    summariser = summarised(
        *(estimate(n, 999.0, warnings=["no_fit"]) for n in range(100, unfit + 1, 100)),
        *(estimate(n, 100.0) for n in range(unfit + 100, 1001, 100)),
    )
    assert summariser.summary().kc == pytest.approx(kc)
    assert [each.code for each in summariser.warnings()] == ([] if kc else ["no_fit"])


def test_a_run_ten_times_as_long_needs_little_more_memory():
    sizes = [
        len(pickle.dumps(summarised(*(estimate(n, 1.0) for n in range(1, count)))))
        for count in (3000, 30_000)
    ]
    assert sizes[1] < 2.2 * sizes[0]
