"""The compiled kernels against short NumPy versions, which sum over the discs exactly."""

import numpy as np
import pytest

from chipwatch.estimators import adaptive, enkf
from chipwatch.estimators.draws import normal_table, window
from chipwatch.estimators.rls import unguarded_rls
from chipwatch_sim import Scenario
from tests.support.oracles import SEED, discs_of, force, numpy_enkf, slopes
from tests.support.problems import Bench


@pytest.mark.parametrize(("name", "step"), [("enkf", 0), ("enkf_star", 50)])
def test_the_ensemble_matches_numpy_member_by_member(name, step):
    bench = Bench(Scenario(revolutions=3))
    estimator = bench.estimator(name, SEED)
    members, spread = estimator.state[enkf.MEMBERS :].reshape(6, 100)[:4], 0.8 * bench.truth / 12**0.5
    expected = numpy_enkf(bench, members.copy(), spread, int(estimator.state[enkf.DRAWS]), step)
    estimator.update(bench.samples())
    assert members == pytest.approx(expected, rel=1e-3)


def kalman(bench, x, p):
    for phi, measured in discs_of(bench):
        m = slopes(x, phi, "altintas")
        gain = p @ m.T @ np.linalg.inv(m @ p @ m.T + np.diag(bench.variance[:2]))
        x, p = x + gain @ (measured[:2] - m @ x), p - gain @ m @ p
    return x, np.sqrt(np.diag(p))


def assert_matches_kalman(bench, name):
    estimator = bench.estimator(name)
    mean, covariance = estimator.moments()
    expected, sigma = kalman(bench, mean[:4], covariance[:4, :4])
    estimator.update(bench.samples())
    mean, covariance = estimator.moments()
    assert np.abs((mean[:4] - expected) / sigma).max() < 0.3
    assert np.sqrt(np.diag(covariance))[:4] == pytest.approx(sigma, rel=0.1)


def test_on_the_linear_law_a_large_ensemble_approaches_the_exact_kalman_filter():
    bench = Bench(Scenario(model="altintas", revolutions=3), enkf={"members": 2000})
    assert_matches_kalman(bench, "enkf")


def test_on_the_linear_law_adaptive_with_static_filters_only_is_the_kalman_filter(monkeypatch):
    static = adaptive.FILTERS.copy()
    static[: adaptive.ENDING] = 0
    monkeypatch.setattr(adaptive, "FILTERS", static)
    bench = Bench(Scenario(model="altintas", revolutions=10))
    assert_matches_kalman(bench, "adaptive")


def test_the_guarded_rls_matches_numpy():
    bench = Bench(Scenario(revolutions=3, snr_db=30))
    estimator = bench.estimator("rls")
    x, p = 1.1 * bench.truth, 1e5 * np.eye(4)
    widest = (2 * 0.8 * bench.truth) ** 2 / 12 / bench.variance[:2].mean()
    for phi, measured in discs_of(bench):
        p = p / 0.98
        for a in range(4):
            information = np.zeros(4)
            information[a] = max(0.02 / widest[a], 1 / widest[a] - 1 / p[a, a])
            p = np.linalg.inv(np.linalg.inv(p) + np.diag(information))
        for channel in range(2):
            m = slopes(x, phi)[channel]
            gain = p @ m / (1 + m @ p @ m)
            x, p = x + gain * (measured[channel] - force(x, phi)[channel]), p - np.outer(gain, m @ p)
    estimator.update(bench.samples())
    assert estimator.moments()[0][:4] == pytest.approx(x, rel=1e-3)


def test_the_papers_rls_matches_numpy():
    rng = np.random.default_rng(0)
    chips = rng.uniform(0.01, 0.1, (200, 1)) * rng.uniform(0.5, 1, 5)
    measured = 1700 * 0.4 * (chips**0.82).sum(axis=1) + rng.normal(0, 1, 200)
    x, p = np.array([1600, 0.2]), 1e5 * np.eye(2)
    trace = unguarded_rls(chips, 0.4, measured, x, 0.98, 1e5)
    for h, z in zip(chips, measured, strict=True):
        m = 0.4 * np.array([(h ** (1 - x[1])).sum(), -x[0] * (h ** (1 - x[1]) * np.log(h)).sum()])
        gain = p @ m / (0.98 + m @ p @ m)
        x, p = x + gain * (z - x[0] * m[0]), (np.eye(2) - np.outer(gain, m)) @ p / 0.98
    assert trace[-1] == pytest.approx(x, rel=1e-4)


@pytest.mark.parametrize(("feed_mm", "bound"), [(0.0002, 5e-4), (0.02, 1e-5), (2.0, 1e-5)])
def test_a_members_force_keeps_its_error_bound_over_the_whole_box(feed_mm, bound):
    bench = Bench(Scenario(feed_per_tooth_mm=feed_mm, frame="edge", helix_deg=0, revolutions=1))
    members, predicted, chip_mm = (
        np.array([np.full(101, 1000.0), np.linspace(0, 1, 101)]),
        np.zeros(101),
        bench.record.chip_sum_mm[90] / 23,
    )
    unit, rate = enkf._scales(True, bench.setup.law.chip_mm)
    terms = enkf._terms(bench.rows, 90, 0, unit)
    enkf._predict(members, 0, terms, 0, terms, True, rate, predicted)
    assert predicted == pytest.approx(1000 * 2 * chip_mm ** (1 - members[1]), rel=bound)


def test_the_draws_are_standard_normal_and_independent_between_members_and_steps():
    draws = np.array([normal_table()[window(7, counter) :][:100] for counter in range(4000)])
    assert abs(draws.mean()) < 0.01 and draws.std() == pytest.approx(1, abs=0.01)
    assert np.abs(np.corrcoef(draws.T) - np.eye(100)).max() < 0.08
    assert abs((draws[1:] * draws[:-1]).mean()) < 0.01
