import numpy as np
import pytest

import chipwatch
from chipwatch_sim import Scenario, simulate, step

THREE = Scenario(
    duration_s=3.0,
    air_before_s=0.3,
    air_after_s=0.3,
    pauses=[(1.1, 0.3), (2.2, 0.3)],
    schedules=[step(1.2, kt=1.1), step(2.3, kt=1.1)],
    transition="ramp",
    offset_n=(30, -20),
    snr_db=25,
)


def arrays(record):
    return {"fx": record.forces[0], "fy": record.forces[1]}


def true_kc(record, time_s):
    return float(record.kc[round(time_s * 1e4)])


def test_each_pass_gets_its_own_result_and_their_difference_a_warning():
    record = simulate(THREE)
    result = chipwatch.identify(arrays(record), THREE.session_config())
    assert [each.kc for each in result.passes] == pytest.approx(
        [true_kc(record, t) for t in (1, 2, 3)], rel=0.015
    )
    assert [each.start_s for each in result.passes] == pytest.approx([0.3, 1.4, 2.5], abs=0.06)
    assert all(each.start_s < each.from_s < each.to_s < each.end_s for each in result.passes)
    assert result.kc == result.passes[-1].kc
    assert "passes_differ" in {notice.code for notice in result.warnings}


def test_a_chosen_stretch_keeps_the_files_times_and_misses_no_samples():
    record = simulate(THREE)
    result = chipwatch.identify(arrays(record), THREE.session_config(), from_s=1.2, to_s=2.1)
    (only,) = result.passes
    assert only.kc == pytest.approx(true_kc(record, 2), rel=0.015)
    assert 1.4 < only.from_s < only.to_s <= 2.1
    assert (result.to_dict()["samples"]["missing"], result.warnings) == (0, [])


def test_a_pass_that_fits_nothing_is_named_and_never_gets_the_earlier_ones_figure():
    forces = simulate(THREE).forces
    other = simulate(THREE.replace(spindle_rpm=1700, radial_depth_mm=10)).forces
    forces[:, 23_500:] = other[:, 23_500:]
    result = chipwatch.identify({"fx": forces[0], "fy": forces[1]}, THREE.session_config())
    assert len(result.passes) == 2
    assert "pass_without_result" in {notice.code for notice in result.warnings}


@pytest.mark.parametrize(
    ("name", "kc"), [("dynoware_two_passes.csv", [3384, 1692]), ("dynoware_two_cycles.csv", [3384, 4061])]
)
def test_the_sample_exports_with_two_passes_give_both(recordings, name, kc):
    folder = recordings.parent / "formats/exports"
    result = chipwatch.identify(folder / name, folder / "cut.toml")
    assert np.array([each.kc for each in result.passes]) == pytest.approx(kc, rel=0.005)
