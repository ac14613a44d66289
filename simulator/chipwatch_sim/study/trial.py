"""One case of the study, and single runs on it."""

import math

import numpy as np

from chipwatch.config import EnkfStarConfig, EstimatorName
from chipwatch.estimators import create
from chipwatch.estimators.base import Problem, Samples
from chipwatch.estimators.rls import unguarded_rls
from chipwatch.numerics.compiled import Floats
from chipwatch.tracking.setup import Setup
from chipwatch_sim import Dynamometer, Scenario, simulate
from chipwatch_sim.scenario import Case
from chipwatch_sim.study import paper
from chipwatch_sim.study.paper import Method

_ESTIMATORS: dict[str, EstimatorName] = {
    "enkf_star": "enkf_star",
    "enkf": "enkf",
    "rls_guarded": "rls",
    "adaptive": "adaptive",
}


def _disc_chips(scenario: Scenario, angle_deg: Floats) -> Floats:
    """[sample, tooth and disc] for the paper's down milling with a flat end."""
    heights = (np.arange(scenario.discs) + 0.5) * scenario.axial_depth_mm / scenario.discs
    lag = 2 * heights * math.tan(math.radians(scenario.helix_deg)) / scenario.diameter_mm
    trails = (np.arange(scenario.teeth)[:, None] * math.tau / scenario.teeth + lag).ravel()
    phi = (np.radians(angle_deg)[:, None] - trails) % math.tau
    entry = math.pi - math.acos(1 - 2 * scenario.radial_depth_mm / scenario.diameter_mm)
    chips = np.where((phi >= entry) & (phi < math.pi), scenario.feed_per_tooth_mm * np.sin(phi), 0.0)
    return np.sort(chips, axis=1)[:, -scenario.discs :].copy()


class Trial:
    """All arrays but `clean` hold the used samples only."""

    def __init__(self, case: Case) -> None:
        scenario = Scenario(case=case, frame="edge")
        record, self._config = simulate(scenario), scenario.session_config()
        self._setup = Setup.first(self._config)
        rows, chip_sums = self._setup.geometry.rows(np.radians(record.angle_deg))
        self._use = chip_sums >= paper.CHIP_THRESHOLD_MM
        self._rows, self._idle = rows[self._use], chip_sums == 0
        self._noise_n = np.asarray(Dynamometer(scenario).noise_n)
        self._per_revolution = len(self._rows) / scenario.revolutions
        self._chips = _disc_chips(scenario, record.angle_deg)[self._use]
        self._logs = np.log(np.maximum(self._chips, 1e-300))
        self._width_mm = scenario.axial_depth_mm / scenario.discs
        self.clean = record.clean
        self.truth = np.stack([record.coefficients[name][self._use] for name in ("kt", "mt")])

    def noisy(self, seed: int) -> Floats:
        noise = np.random.default_rng(seed).standard_normal(self.clean.shape)
        return np.asarray(self.clean + self._noise_n[:, None] * noise)

    def run(self, method: Method, seed: int, forces: Floats) -> Floats:
        """ΔFt, kt and mt after each used sample, as [3, sample]."""
        k, m = self._identify(method, seed, forces).T
        with np.errstate(all="ignore"):  # the unguarded RLS overflows
            powers = np.where(self._chips > 0, np.exp((1 - m)[:, None] * self._logs), 0.0)
            error = k * self._width_mm * powers.sum(axis=1) - self.clean[0, self._use]
        return np.stack([error, k, m])

    def _identify(self, method: Method, seed: int, forces: Floats) -> Floats:
        low, high, config = np.array(paper.FIRST_LOW), np.array(paper.FIRST_HIGH), self._config
        if method.estimator == "rls":  # starts from the mean of a first ensemble
            start = np.random.default_rng([seed, 1]).uniform(low[:2], high[:2], (100, 2)).mean(axis=0)
            rls, force = config.rls, forces[0, self._use]
            return unguarded_rls(
                self._chips, self._width_mm, force, start, rls.forgetting, rls.initial_covariance
            )
        if method.step and method.inflation_lambda:
            options = EnkfStarConfig(inflation_step=method.step, inflation_lambda=method.inflation_lambda)
            config = config.model_copy(update={"enkf_star": options})
        box = np.array([[*paper.BOX_LOW, 0, 0], [*paper.BOX_HIGH, 1, 1]])
        estimator = create(_ESTIMATORS[method.estimator], Problem(self._setup.law, "edge", box, seed), config)
        for pair in range(2):
            estimator.start(pair, low[2 * pair : 2 * pair + 2], high[2 * pair : 2 * pair + 2])
        count = len(self._rows)
        measured, trace = (
            np.column_stack([*forces[:, self._use], np.full(count, np.nan)]),
            np.empty((count, 6)),
        )
        variance = np.append(forces[:, self._idle].var(axis=1), 1.0)  # as measured between the teeth
        estimator.update(
            Samples(self._rows, measured, np.ones(count, bool), variance, self._per_revolution), trace
        )
        return trace[:, :2]
