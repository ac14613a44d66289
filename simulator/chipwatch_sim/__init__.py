"""A virtual dynamometer, and the Monte Carlo study of the estimators."""

from chipwatch_sim.coefficients import ramp, step
from chipwatch_sim.dynamometer import Dynamometer, simulate
from chipwatch_sim.record import Record
from chipwatch_sim.scenario import Scenario

__all__ = ["Dynamometer", "Record", "Scenario", "ramp", "simulate", "step"]
