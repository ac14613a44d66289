import numpy as np
import pytest

from chipwatch.analysis.spectrum import find_lines, tooth_passing_hz
from chipwatch_sim import Scenario, simulate


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"teeth": 1, "radial_depth_mm": 0.5},
        {"teeth": 3, "radial_depth_mm": 10, "runout_um": 5},
        {"teeth": 4, "runout_um": 15},
        {"teeth": 6, "radial_depth_mm": 1, "direction": "up"},
        {"ringing_hz": 430, "radial_depth_mm": 1, "ringing_damping": 0.03},
        {"teeth": 3, "runout_um": 4, "ringing_hz": 265, "radial_depth_mm": 1},
        {"drift_n_per_s": 500, "offset_n": 300},
    ],
    ids=str,
)
def test_the_teeth_are_told_from_run_out_ringing_and_drift(settings):
    scenario = Scenario(revolutions=30, **settings)
    found = tooth_passing_hz(find_lines(simulate(scenario).forces, 10_000))
    assert found == pytest.approx(scenario.teeth * scenario.spindle_rpm / 60, rel=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_noise_a_random_walk_and_a_constant_have_no_lines(seed):
    noise = np.random.default_rng(seed).normal(size=(2, 20_000))
    for forces in (noise, noise.cumsum(axis=1), np.full((2, 999), 0.1 * seed)):
        assert find_lines(forces, 10_000) == []
