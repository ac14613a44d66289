"""One suite that every estimator passes."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch_sim import Scenario
from tests.support.problems import Bench

pytestmark = pytest.mark.parametrize("name", ["adaptive", "enkf_star", "enkf", "rls"])
BENCH = Bench(Scenario(axial=True, revolutions=4))


def final_state(name, parts, seed=0):
    estimator = BENCH.estimator(name, seed)
    for part in parts:
        estimator.update(BENCH.samples(part))
    return estimator.state


def test_the_same_seed_gives_the_same_result_and_another_only_matters_to_ensembles(name):
    first, again, other = (final_state(name, [slice(None)], seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert np.array_equal(first, other) == (name in ("adaptive", "rls"))


@given(cuts=st.lists(st.integers(0, 936), max_size=20))
def test_any_block_sizes_give_the_same_result(name, cuts):
    parts = [slice(*pair) for pair in pairwise([0, *sorted(cuts), 936])]
    assert np.array_equal(final_state(name, parts), final_state(name, [slice(None)]))


def test_skipped_samples_neither_inflate_nor_forget(name):
    assert np.array_equal(final_state(name, [BENCH.use]), final_state(name, [slice(None)]))


def test_a_copy_of_the_state_carries_on_alike_and_does_not_grow(name):
    resumed = BENCH.estimator(name)
    size, resumed.state = resumed.state.size, final_state(name, [slice(500)]).copy()
    resumed.update(BENCH.samples(slice(500, None)))
    assert np.array_equal(resumed.state, final_state(name, [slice(None)])) and resumed.state.size == size


@pytest.mark.parametrize("model", ["kienzle", "altintas"])
@pytest.mark.parametrize("frame", ["machine", "edge"])
def test_all_three_directions_are_identified(name, model, frame):
    bench = Bench(Scenario(model=model, frame=frame, axial=True, snr_db=40, material="aluminium"))
    estimator = bench.estimator(name)
    estimator.update(bench.samples())
    found, truth = (bench.setup.law.from_coefficients(v)[::2] for v in (estimator.moments()[0], bench.truth))
    assert found == pytest.approx(truth, rel=0.02)


def test_the_box_holds_when_the_truth_lies_outside(name):
    bench = Bench(Scenario())
    bench.bounds[:, 0], bench.bounds[:, 1] = (1800, 2500), (0.2, 0.3)
    estimator = bench.estimator(name)
    estimator.update(bench.samples())
    kt, mt = estimator.moments()[0][:2]
    assert 1800 <= kt < 1900 and 0.2 <= mt < 0.22


@pytest.mark.parametrize("trouble", ["one angle only", "wild forces"])
def test_hostile_input_leaves_the_result_finite_and_is_recovered_from(name, trouble):
    bench = Bench(Scenario(revolutions=40))
    estimator, hostile = bench.estimator(name), bench.samples(np.full(30_000, np.flatnonzero(bench.use)[30]))
    if trouble == "wild forces":
        hostile.forces[:, :2] = np.random.default_rng(0).normal(0, 3000, (30_000, 2))
    estimator.update(hostile)
    assert all(np.isfinite(moment).all() for moment in estimator.moments())
    estimator.update(bench.samples())
    assert name == "enkf" or abs(bench.kc_error(estimator)) < 0.06  # the classic filter never forgets
