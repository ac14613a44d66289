import numpy as np
import pytest

from chipwatch.protocol.block import Block
from chipwatch_sim import Scenario
from tests.support.cuts import codes, feed, kc
from tests.support.measured import REFERENCES, config_of, run_recording, turning_forces


@pytest.mark.parametrize("name", REFERENCES)
def test_a_recording_meets_its_reference(recordings, name):
    (result, later), reference = run_recording(recordings, name), REFERENCES[name]
    for estimator in ("adaptive", "enkf_star"):
        assert np.mean([kc(e, estimator) for e in later]) == pytest.approx(
            reference.kc, rel=reference.tolerance
        )
    assert np.std([kc(e) for e in later]) < 0.02 * reference.kc
    assert result.last.spindle_rpm == pytest.approx(reference.rpm, rel=0.003)
    assert result.last.r2 >= reference.r2 - 0.05
    assert not result.events and "better_fit" not in codes(result.last)
    if name in ("slot f900", "slot f1500") and result.last.runout_um < 5:
        pytest.xfail("run-out is understated where its harmonics ring: see docs/dynamometer.md")
    assert "slot" not in name or 5 <= result.last.runout_um <= 20


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.parametrize("start", [37, 420])
def test_the_result_does_not_hang_on_where_a_recording_starts(recordings, name, start):
    result, later = run_recording(recordings, name, start)
    assert np.mean([kc(e) for e in later]) == pytest.approx(
        REFERENCES[name].kc, rel=REFERENCES[name].tolerance
    )
    assert np.std([kc(e) for e in later]) < 0.02 * REFERENCES[name].kc and not result.events


@pytest.mark.parametrize("start", [0, 20_000])
def test_turning_never_tracks(recordings, start):
    forces = turning_forces(recordings)[:, start : start + 26_000]
    configs = [config_of(recordings, name) for name in ("slot f900", "bull-nose ap3", "Al 6061 half")]
    near_its_vibration = Scenario(spindle_rpm=5200, radial_depth_mm=10, axial_depth_mm=0.5)
    for config in (*configs, Scenario().session_config(), near_its_vibration.session_config()):
        result = feed(config, [Block(0, forces)])
        assert not result.tracking and result.last.warnings and "no_tooth_pattern" in codes(result.at(25_000))
