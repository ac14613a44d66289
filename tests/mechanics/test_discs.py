import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.mechanics import discs
from chipwatch.mechanics.laws import EXPONENTS, INTERPOLATION_ERROR, TERMS, ForceLaw
from chipwatch.tracking.setup import Setup
from chipwatch_sim import Scenario, simulate


def model_rows(scenario, angles, runout=None):
    setting, direction = Setup.first(scenario.session_config()), np.radians(scenario.runout_angle_deg)
    if runout is None:
        runout = scenario.runout_um / 1000 * np.array([np.cos(direction), np.sin(direction)])
    law = setting.law.from_coefficients(
        np.array([*scenario.sharp_coefficients.values(), 0, 0][:6], dtype=float)
    )
    rows, chips = np.empty((angles.size, setting.geometry.columns)), np.empty(angles.size)
    setting.geometry.fill(angles, runout, law, rows, chips)
    return rows, chips, discs.forces(rows, law)


@given(
    teeth=st.integers(1, 6),
    discs=st.sampled_from([1, 4, 5, 23, 200]),
    helix_deg=st.floats(-45, 60),
    corner_radius_mm=st.sampled_from([0, 1, 5]),
    radial_depth_mm=st.sampled_from([0.7, 3, 5.2, 8, 10]),
    direction=st.sampled_from(["up", "down"]),
    runout_um=st.sampled_from([0, 5, 60]),
    runout_angle_deg=st.floats(0, 360),
    model=st.sampled_from(["kienzle", "altintas"]),
    mounting=st.sampled_from([{}, {"frame": "edge"}, {"feed_direction_deg": 130}]),
    uneven=st.booleans(),
)
def test_the_model_gives_the_simulators_force(mounting, uneven, **fields):
    pitches = np.arange(fields["teeth"]) + 9.0
    pitch_deg = list(360 * pitches / pitches.sum()) if uneven else None
    scenario = Scenario(
        **fields,
        **mounting,
        pitch_deg=pitch_deg,
        axial=True,
        revolutions=1,
        start_angle_deg=0.123,
        snr_db=None,
    )
    record = simulate(scenario)
    _, chips, force = model_rows(scenario, np.radians(record.angle_deg))
    assert np.abs(force.T - record.forces).max() <= 2e-3 * np.abs(record.forces).max()
    assert chips == pytest.approx(record.chip_sum_mm, abs=1e-5)


def test_the_papers_cut_peaks_at_432_newtons_and_uses_1100_samples():
    _, chips, force = model_rows(Scenario(frame="edge"), np.arange(2340) * 2 * np.pi / 234)
    assert round(force[:, 0].max()) == 432
    assert (chips >= 0.01).sum() == 1100


def test_the_polynomial_keeps_its_error_bound_over_the_whole_box():
    shapes = np.linspace(0, 1, 401)

    def error(chips):
        coefficients = ForceLaw("kienzle", 1.0).matrix @ chips ** EXPONENTS[:, None]
        return np.abs(
            np.vander(shapes - 0.5, TERMS, increasing=True) @ coefficients - chips ** (1 - shapes[:, None])
        ).max()

    assert error(np.geomspace(0.01, 20, 500)) < INTERPOLATION_ERROR
    assert error(np.geomspace(1e-6, 0.01, 500)) < 0.01


@pytest.mark.parametrize("direction", ["up", "down"])
def test_the_slopes_match_finite_differences(direction):
    scenario, angles = Scenario(teeth=3, direction=direction, discs=200), np.arange(4000) * 2 * np.pi / 4000
    rows = model_rows(scenario, angles)[0]

    def agreement(column, after, before, step):
        numeric = (after[2] - before[2])[:, :2] / (2 * step)
        return (rows[:, column : column + 2] * numeric).sum() / (numeric**2).sum()

    turned = [model_rows(scenario, angles + step) for step in (0.027, -0.027)]
    moved = [model_rows(scenario, angles, np.array([step, 0])) for step in (1e-3, -1e-3)]
    assert agreement(discs.BY_ANGLE, *turned, 0.027) == pytest.approx(1, abs=0.05)
    assert agreement(discs.BY_RUNOUT, *moved, 1e-3) == pytest.approx(1, abs=0.05)
