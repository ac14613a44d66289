"""A short made-up cut that passes through every kernel, so that no real session waits for the compiler."""

from collections.abc import Callable

import numpy as np

from chipwatch.config import SessionConfig
from chipwatch.mechanics.discs import forces
from chipwatch.mechanics.laws import typical_law
from chipwatch.monitoring.trend import Trend
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import PredictRequest
from chipwatch.session.pipeline import Pipeline
from chipwatch.tracking.setup import Setup

# Estimator, radial depth, and whether the angle is sent.
_STAGES = (("rls", 10, False), ("enkf_star", 3, True), ("adaptive", 3, False))
_SAMPLES, _LOCK = 700, 400


def _config(estimator: str, radial_depth_mm: float) -> SessionConfig:
    cut = {
        "spindle_rpm": 3000,
        "feed_per_tooth_mm": 0.1,
        "axial_depth_mm": 2,
        "radial_depth_mm": radial_depth_mm,
    }
    fields = {"tool": {"diameter_mm": 10, "teeth": 2}, "cut": cut, "signal": {"sample_rate_hz": 10_000}}
    return SessionConfig.model_validate({**fields, "estimators": [estimator]})


def warm_up(progress: Callable[[int, int], None] = lambda done, total: None) -> None:
    """Compile every kernel, or load it from the cache. `progress` is told the steps done, and of how many."""
    steps, indices = 3 * len(_STAGES) + 1, np.arange(_SAMPLES, dtype=np.float64)
    for number, (estimator, radial_depth_mm, encoder) in enumerate(_STAGES):
        progress(3 * number, steps)
        config = _config(estimator, radial_depth_mm)
        geometry, pipeline = Setup.first(config).geometry, Pipeline(config)
        angles = indices * geometry.step_rad
        signal = forces(geometry.rows(angles)[0], typical_law(2000.0)).T + np.sin(indices**2)
        for step, part in enumerate((slice(0, _LOCK), slice(_LOCK, _SAMPLES)), 1):
            progress(3 * number + step, steps)
            pipeline.push(Block(part.start, signal[:, part], np.degrees(angles[part]) if encoder else None))
    progress(steps - 1, steps)
    pipeline.predict(PredictRequest())
    trend = Trend()  # a forecast needs more revolutions than are worth running
    for time_s in indices.tolist():
        trend.add(time_s, time_s, time_s)
    trend.crossing(1, _SAMPLES, 0.0)
    progress(steps, steps)
