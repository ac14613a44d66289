"""A short made-up cut that passes through every kernel, so that no real session waits for the compiler."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from chipwatch.config import SessionConfig
from chipwatch.mechanics.discs import forces
from chipwatch.mechanics.laws import typical_law
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import PredictRequest
from chipwatch.signal.setting import Setting

if TYPE_CHECKING:
    from chipwatch.pipeline import Pipeline

_STAGES = (["rls"], ["enkf_star"], ["adaptive"])


def _config(estimators: list[str]) -> SessionConfig:
    return SessionConfig.model_validate(
        {
            "tool": {"diameter_mm": 10, "teeth": 2},
            "cut": {"spindle_rpm": 3000, "feed_per_tooth_mm": 0.1, "axial_depth_mm": 2, "radial_depth_mm": 3},
            "signal": {"sample_rate_hz": 10_000},
            "estimators": estimators,
        }
    )


def run(create: Callable[[SessionConfig], "Pipeline"], progress: Callable[[int, int], None]) -> None:
    """The laps are longer than `RELEASE_SAMPLES` and the last is cut short, so both kinds of loop run."""
    steps = 2 + 2 * len(_STAGES)
    progress(0, steps)
    geometry = Setting.first(_config(["rls"])).geometry
    angles = np.arange(700, dtype=np.float64) * geometry.step_rad
    signal = forces(geometry.rows(angles)[0], typical_law(2000.0)).T + np.sin(np.arange(700) ** 2.0)
    progress(1, steps)
    for number, estimators in enumerate(_STAGES):
        pipeline = create(_config(estimators))
        pipeline.push(Block(0, signal[:, :400], np.degrees(angles[:400]) if number else None))
        progress(2 + 2 * number, steps)
        pipeline.push(Block(400, signal[:, 400:], np.degrees(angles[400:]) if number else None))
        progress(3 + 2 * number, steps)
    pipeline.predict(PredictRequest())
    progress(steps, steps)
