"""Many runs of every method on every case."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from chipwatch.numerics.compiled import Floats
from chipwatch_sim.scenario import Case
from chipwatch_sim.study import paper
from chipwatch_sim.study.paper import Method
from chipwatch_sim.study.trial import Trial

DIVERGED_N = 1e4  # a run's rms beyond this is no estimate of a 430 N force


@dataclass
class Cell:
    """One method on one case. Runs that diverged are counted, and left out of the other figures."""

    runs: int
    diverged: int
    rms_n: float | None  # mean over the runs
    mean: Floats  # of ΔFt, kt and mt: [3, sample]
    sigma: Floats


Results = dict[tuple[Method, Case], Cell]


def _cell(trial: Trial, method: Method, seeds: range, progress: Callable[[], None]) -> Cell:
    rms, sums, squares = [], np.zeros((3, trial.truth.shape[1])), np.zeros((3, trial.truth.shape[1]))
    for seed in seeds:
        traces = trial.run(method, seed, trial.noisy(seed))
        with np.errstate(all="ignore"):
            value = float(np.sqrt(np.mean(traces[0] ** 2)))
        if value < DIVERGED_N and np.abs(traces).max() < 1e100:
            rms.append(value)
            sums += traces
            squares += traces**2
        progress()
    mean = sums / max(len(rms), 1)
    sigma = np.sqrt(np.maximum(squares / max(len(rms), 1) - mean**2, 0))
    return Cell(len(seeds), len(seeds) - len(rms), float(np.mean(rms)) if rms else None, mean, sigma)


def run(
    runs: int,
    seed: int = 0,
    methods: Sequence[Method] = paper.METHODS,
    progress: Callable[[], None] = lambda: None,
) -> Results:
    """Each run has its own noise and first ensemble, the same for all methods. `progress` counts runs."""
    trials, seeds = {case: Trial(case) for case in paper.CASES}, range(seed, seed + runs)
    keys = [(method, case) for method in methods for case in paper.CASES]
    pool = ThreadPoolExecutor(os.cpu_count())  # threads do: the kernels release the GIL
    try:
        cells = pool.map(lambda key: _cell(trials[key[1]], key[0], seeds, progress), keys)
        return dict(zip(keys, cells, strict=True))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def deviations(results: Results) -> dict[tuple[Method, Case], float]:
    """Our cell over the paper's, less 1, for each cell that the paper has."""
    return {
        (method, case): cell.rms_n / paper.RESULTS[method][paper.CASES.index(case)] - 1
        for (method, case), cell in results.items()
        if method in paper.RESULTS and cell.rms_n is not None
    }
