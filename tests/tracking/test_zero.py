"""A step of the zero, or an offset in air, is never a cut, a baseline or wear."""

import numpy as np
import pytest

from chipwatch.protocol.block import Block
from chipwatch_sim import Scenario, simulate, step
from tests.support.cuts import codes, feed, kc, run
from tests.support.lives import EARLY

SHAPES = [(3, 10), (4, 7), (2, 3), (4, 10)]


@pytest.mark.parametrize(("teeth", "radial_depth_mm"), SHAPES)
@pytest.mark.parametrize(("noise_n", "by"), [(3, (-60, 80)), (3, (100, -150)), (50, (-60, 80))])
def test_a_step_of_the_zero_raises_no_event_and_kc_is_right_or_warned_of(teeth, radial_depth_mm, noise_n, by):
    cut = Scenario(
        teeth=teeth, radial_depth_mm=radial_depth_mm, noise_n=noise_n, air_before_s=0.3, revolutions=200
    )
    record = simulate(cut)
    record.forces[:, 25_100:] += np.array(by)[:, None]
    result = feed(cut.session_config(estimators=["adaptive"], monitoring=EARLY), [record.block()], record)
    assert not result.events and result.last.state == "tracking"
    assert all(abs(result.error(e)) < 0.1 for e in result.tracking if not e.warnings)
    assert abs(result.error(result.last)) < 0.02 or (noise_n > 3 and result.last.warnings)


@pytest.mark.parametrize(("teeth", "radial_depth_mm"), SHAPES)
def test_a_step_of_the_coefficients_is_no_step_of_the_zero(teeth, radial_depth_mm):
    cut = Scenario(teeth=teeth, radial_depth_mm=radial_depth_mm, noise_n=3, air_before_s=0.3, revolutions=120)
    result = run(cut.replace(schedules=[step(1.5, kt=1.2, kr=1.2)]), estimators=["adaptive"])
    assert abs(result.error(result.last)) < 0.02 and not codes(result.last)


@pytest.mark.parametrize(
    ("axial_depth_mm", "offset_n", "noise_n"),
    [(0.5, (-15, 20), 3), (2, (-150, 200), 3), (2, (-150, 200), 40)],
)
def test_air_with_an_offset_is_no_baseline_for_a_slot_without_ripple(axial_depth_mm, offset_n, noise_n):
    cut = Scenario(
        teeth=4, radial_depth_mm=10, axial_depth_mm=axial_depth_mm, offset_n=offset_n, noise_n=noise_n
    )
    result = run(cut.replace(air_before_s=1, duration_s=5, pauses=[(3, 1)]), monitoring=EARLY)
    assert not result.events and all(found.kc for found in result.last.estimators.values())
    assert abs(result.error(result.last)) < 0.03 or (noise_n > 3 and result.last.warnings)
    assert noise_n > 3 or result.at(9000).state == "air"


def test_an_estimator_that_has_broken_down_restarts():
    record = simulate(Scenario(revolutions=40))
    pipeline = feed(Scenario().session_config(), [record[:4000].block()]).pipeline
    memory = pipeline.session.bank.memory
    memory.states[0][:] = np.nan
    pipeline.session.bank.memory = memory
    assert "estimator_failed" in codes(pipeline.estimate())
    pipeline.push(Block(4000, record.forces[:, 4000:]))
    assert kc(pipeline.estimate()) == pytest.approx(record.kc[-1], rel=0.02)
