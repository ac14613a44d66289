"""The estimators, behind one interface."""

from chipwatch.config import EstimatorName, SessionConfig
from chipwatch.estimators.adaptive import Adaptive
from chipwatch.estimators.base import Estimator, Problem
from chipwatch.estimators.enkf import Enkf
from chipwatch.estimators.rls import Rls


def create(name: EstimatorName, problem: Problem, config: SessionConfig) -> Estimator:
    match name:
        case "adaptive":
            return Adaptive(problem, config.adaptive)
        case "enkf_star":
            return Enkf(problem, config.enkf_star)
        case "enkf":
            return Enkf(problem, config.enkf)
        case "rls":
            return Rls(problem, config.rls)
