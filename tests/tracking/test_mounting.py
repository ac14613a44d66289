import pytest

from chipwatch.config import SessionConfig
from chipwatch.protocol.block import Block
from chipwatch.session.pipeline import Pipeline
from chipwatch_sim import Scenario, simulate
from tests.support.cuts import codes, feed, kc, random_cut, run
from tests.support.measured import REFERENCES, config_of, forces_of, repeated

MOUNTINGS = [
    (f"{a}{x}", f"{b}{y}", "fz")
    for x, y in (("fx", "fy"), ("fy", "fx"))
    for a in ("", "-")
    for b in ("", "-")
]
UNKNOWN = {"axes": {}, "find_mounting": True}
WORN = {"kt": 2600, "kr": 1900}


@pytest.mark.parametrize(
    ("axes", "coefficients"), list(zip(MOUNTINGS, [{}, WORN, WORN, {}] * 2, strict=True))
)
def test_the_mounting_is_found_and_gives_the_result_of_the_stated_one(axes, coefficients):
    cut = Scenario(axes=axes, coefficients=coefficients, revolutions=20, air_before_s=0.1, offset_n=(40, -10))
    found, stated = run(cut, signal=UNKNOWN).last, run(cut).last
    assert tuple(found.axes.values()) == axes and kc(found) == pytest.approx(kc(stated), rel=5e-3)
    assert found.zero_n == pytest.approx(stated.zero_n, abs=0.5) and codes(found) <= codes(stated)


@pytest.mark.parametrize("seed", range(16))
def test_no_mounting_gives_a_wrong_number_without_a_warning(seed):
    cut = random_cut(700 + seed).replace(axes=MOUNTINGS[seed % 8], revolutions=20, sample_rate_hz=10_000)
    result = run(cut.replace(coefficients=WORN if seed > 7 else {}), signal=UNKNOWN, estimators=["adaptive"])
    assert all(e.warnings or abs(result.error(e)) < 0.1 for e in result.tracking)
    assert result.last.warnings or tuple(result.last.axes.values()) == cut.axes


def test_of_several_mountings_that_fit_none_is_adopted_and_all_are_listed():
    pulses = Scenario(
        radial_depth_mm=0.02, helix_deg=0, spindle_rpm=600, snr_db=5, air_before_s=0.4, revolutions=20
    )
    last = run(pulses.replace(axes=("-fx", "-fy", "fz"), axial_depth_mm=10), signal=UNKNOWN).last
    advice = next(warning.advice for warning in last.warnings if warning.code == "mounting_unclear")
    assert kc(last) is None and len(advice) > 1
    assert {"x": "-fx", "y": "-fy", "z": "fz"} in [each["signal"]["axes"] for each in advice]


def test_a_mounting_that_was_found_survives_a_restart_and_any_block_size():
    cut = Scenario(axes=("-fy", "fx", "fz"), revolutions=12)
    record, config = simulate(cut), cut.session_config(signal=UNKNOWN)
    pipeline, outputs = Pipeline(config), []
    for block in record.messages(333):
        outputs += pipeline.push(block)
        pipeline = Pipeline.restore(config, pipeline.checkpoint())
    assert outputs == feed(config, [record.block()]).estimates and outputs[-1].state == "tracking"


@pytest.mark.parametrize("name", REFERENCES)
def test_a_recording_with_its_channels_swapped_gives_its_own_result(recordings, name):
    config, forces = config_of(recordings, name), forces_of(recordings, name)[:2, :5000]
    found, right = (feed(config, [Block(0, each)]).last for each in (forces[::-1] * [[1], [-1]], forces))
    assert kc(found) == pytest.approx(kc(right), rel=0.01) and (found.axes["x"], found.axes["y"]) == (
        "-fy",
        "fx",
    )


@pytest.mark.parametrize("name", ["T1_R007", "T1_R059", "T9_R007", "T1_R574"])
def test_an_excerpt_without_axes_gives_the_right_mounting_or_if_worn_no_result(recordings, name):
    fields, forces = repeated(recordings, name, 0.2)
    right = fields["signal"].pop("axes")
    last = feed(SessionConfig.model_validate(fields), [Block(0, forces)]).last
    if name == "T9_R007" and kc(last) is None and "mounting_unclear" in codes(last):
        pytest.xfail("the mirror image, with other modes, fits only a quarter worse")
    assert (kc(last) and last.axes == right | {"z": "fz"}) or (name == "T1_R574" and kc(last) is None)
