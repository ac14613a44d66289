"""The cost of a used sample, beside general-purpose libraries on the same work.

The paper's tool in the machine frame: 100 members, 23 discs, four coefficients, two force components.
"""

import time

import numpy as np
import padasip
from filterpy.kalman import EnsembleKalmanFilter

from benchmarks._load import verdict
from chipwatch.compiler import compile_kernels
from chipwatch.estimators.base import Samples
from chipwatch.mechanics.geometry import NO_RUNOUT
from chipwatch.mechanics.laws import typical_law
from chipwatch_sim import Scenario
from tests.support.oracles import discs_of, force, numpy_enkf, slopes
from tests.support.problems import Bench

ROUNDS = 5


def best_us(job, bench):
    """Of several rounds, since other work only ever adds time."""
    times = []
    for _ in range(ROUNDS):
        started = time.perf_counter()
        job(bench)
        times.append(time.perf_counter() - started)
    return min(times) / bench.use.sum() * 1e6


def ours(name):
    def job(bench):
        """Geometry included: that of the skipped samples too. In blocks of 100, as in a stream."""
        estimator, angles = bench.estimator(name), np.radians(bench.record.angle_deg)
        geometry, law, whole, chips = bench.setup.geometry, typical_law(), bench.samples(), np.empty(100)
        rows = np.empty((100, geometry.columns))
        for start in range(0, angles.size, 100):
            part = slice(start, start + 100)
            geometry.fill(angles[part], NO_RUNOUT, law, rows, chips)
            estimator.update(
                Samples(rows, whole.forces[part], chips >= 0.01, whole.variance, whole.per_revolution)
            )
        assert abs(bench.kc_error(estimator)) < 0.1

    return job


def with_filterpy(bench):
    engaged = []
    enkf = EnsembleKalmanFilter(
        x=1.1 * bench.truth,
        P=np.diag((0.2 * bench.truth) ** 2),
        dim_z=2,
        dt=1,
        N=100,
        hx=lambda x: force(x, engaged[-1]),
        fx=lambda x, dt: x,
    )
    enkf.R, enkf.Q = np.diag(bench.variance[:2]), np.diag((1e-4 * bench.truth) ** 2)
    for phi, measured in discs_of(bench):
        engaged.append(phi)
        enkf.predict()
        enkf.update(measured[:2])


def with_numpy(bench):
    members = np.random.default_rng(0).uniform(0.7 * bench.truth, 1.5 * bench.truth, (100, 4)).T
    numpy_enkf(bench, members, members.std(axis=1), 0, 50)


def with_padasip(bench):
    """It is linear, so it gets the linear law, whose regressors cost the least."""
    rls = padasip.filters.FilterRLS(4, mu=0.98, eps=1e-5, w="zeros")
    for phi, measured in discs_of(bench):
        for regressors, value in zip(slopes(np.ones(4), phi, "altintas"), measured, strict=False):
            rls.adapt(value, regressors)


def main():
    compile_kernels()
    long, short = Bench(Scenario(revolutions=200)), Bench(Scenario(revolutions=2))
    own = {name: best_us(ours(name), long) for name in ("enkf_star", "adaptive", "rls")}
    others = {"filterpy": with_filterpy, "NumPy EnKF*": with_numpy, "padasip": with_padasip}
    theirs = {name: best_us(job, short) for name, job in others.items()}
    for name, cost in (own | theirs).items():
        print(f"{name:12} {cost:8.1f} µs a used sample")
    ratio = theirs["filterpy"] / own["enkf_star"]
    print(f"enkf_star is {ratio:.0f} times filterpy (1800 wanted: {verdict(ratio >= 1800)})")
    print(f"enkf_star is {theirs['NumPy EnKF*'] / own['enkf_star']:.0f} times NumPy")
    print(f"rls is {theirs['padasip'] / own['rls']:.0f} times padasip")
