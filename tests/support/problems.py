"""An estimator and its samples, without the pipeline around them."""

import numpy as np

from chipwatch.estimators import create
from chipwatch.estimators.base import DEFAULT_BOUNDS, Problem, Samples
from chipwatch.tracking.setup import Setup
from chipwatch_sim import Dynamometer, simulate


class Bench:
    def __init__(self, scenario, **overrides):
        self.scenario, self.record, self.config = (
            scenario,
            simulate(scenario),
            scenario.session_config(**overrides),
        )
        self.setup = Setup.first(self.config)
        self.rows, chips = self.setup.geometry.rows(np.radians(self.record.angle_deg))
        self.use = chips >= 0.01
        self.forces = np.full((len(chips), 3), np.nan)
        self.forces[:, : len(self.record.forces)] = self.record.forces.T
        self.variance = np.append(np.square(Dynamometer(scenario).noise_n), 1.0)[:3]
        self.truth = np.array(list(scenario.sharp_coefficients.values()))
        self.bounds = np.array(DEFAULT_BOUNDS[scenario.model], dtype=float).T.copy()

    def estimator(self, name, seed=0):
        """Started from 70 % to 150 % of the truth."""
        estimator = create(name, Problem(self.setup.law, self.scenario.frame, self.bounds, seed), self.config)
        for pair, truth in enumerate(self.truth.reshape(-1, 2)):
            estimator.start(pair, 0.7 * truth, 1.5 * truth)
        return estimator

    def samples(self, which=slice(None)):
        per_revolution = self.use.sum() / self.scenario.revolutions
        return Samples(self.rows[which], self.forces[which], self.use[which], self.variance, per_revolution)

    def kc_error(self, estimator):
        level = self.setup.law.from_coefficients(estimator.moments()[0])[0]
        return level / self.record.kc[-1] - 1
