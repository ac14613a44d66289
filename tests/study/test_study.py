import json

import numpy as np
import pytest
from typer.testing import CliRunner

from chipwatch_sim.cli import app
from chipwatch_sim.study import monte_carlo, paper
from chipwatch_sim.study.paper import Method

STAR, CLASSIC = Method("enkf_star", 50, 10), Method("enkf")


@pytest.fixture(scope="module")
def results():
    return monte_carlo.run(40, seed=5000)


@pytest.fixture(scope="module")
def rms(results):
    return {
        method: np.array([results[method, case].rms_n for case in paper.CASES]) for method in paper.METHODS
    }


def test_the_table_is_the_papers(results):
    deviations = monte_carlo.deviations(results)
    assert len(deviations) == 48
    assert all(
        abs(value) <= (0.3 if case == "alternating" else 0.2) for (_, case), value in deviations.items()
    )
    assert np.mean(np.abs(list(deviations.values()))) <= 0.12


def test_the_classic_filter_is_best_on_static_coefficients_and_fails_on_changing_ones(rms):
    inflated = np.array([rms[method] for method in paper.RESULTS if method.step])
    assert rms[CLASSIC][0] < inflated[:, 0].min()
    assert (rms[CLASSIC][1:] > 2 * inflated[:, 1:].max(axis=0)).all()


def test_long_steps_and_little_inflation_suit_static_coefficients_and_the_reverse_alternating_ones(rms):
    by_step = np.array([rms[Method("enkf_star", step, 10)] for step in (50, 100, 200)])
    by_lambda = np.array([rms[Method("enkf_star", 200, value)] for value in (1, 10)])
    for table in (by_step, by_lambda):
        assert (np.diff(table[:, 0]) < 0).all() and (np.diff(table[:, 2]) > 0).all()


def test_inflation_makes_the_result_insensitive_to_the_first_ensemble(results):
    star, classic = (results[method, "alternating"].sigma[1, -300:].mean() for method in (STAR, CLASSIC))
    assert star < classic


def test_the_papers_rls_is_far_more_prone_to_noise_and_the_guard_cures_that(rms, results):
    assert (rms[Method("rls")] > 3 * rms[STAR]).all()
    assert (rms[Method("rls_guarded")] < rms[Method("rls")] / 2).all()
    assert not any(results[Method("rls_guarded"), case].diverged for case in paper.CASES)


def test_adaptive_beats_the_papers_best_cell_in_every_column(rms):
    assert (rms[Method("adaptive")] < np.min(list(paper.RESULTS.values()), axis=0)).all()


def test_the_command_prints_json_or_a_table_with_figures(tmp_path):
    items = json.loads(CliRunner().invoke(app, ["study", "--runs", "1", "--json"]).stdout)["items"]
    assert len(items) == 57 and {"estimator", "step", "lambda", "case", "rms_n"} <= set(items[0])
    printed = CliRunner().invoke(app, ["study", "--runs", "2", "--figures", str(tmp_path)]).stdout
    assert "(50.7)" in printed and len(list(tmp_path.glob("study-*.png"))) == 3
