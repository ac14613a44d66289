import struct
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from chipwatch.config import SessionConfig
from chipwatch.errors import CheckpointError, InputError, describe
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import CutChange, PredictRequest, ToolChange
from chipwatch.session.pipeline import Pipeline
from chipwatch_sim import Scenario, simulate
from tests.support.cuts import feed, kc, run

# Air, an entry, a change of cut, a pause, spikes, clipping, wear and a broken tooth, in 1.6 s.
EVENTFUL = Scenario(
    **{"duration_s": 1.5, "air_before_s": 0.1, "pauses": [(0.7, 0.1)], "transition": "ramp", "teeth": 3},
    **{
        "runout_um": 6,
        "offset_n": 30,
        "spikes_per_s": 5,
        "clip_n": 450,
        "wear_percent": 40,
        "break_at_s": 1.4,
    },
    changes=[CutChange(index=5003, feed_per_tooth_mm=0.12, spindle_rpm=3000)],
    axial=True,
)
FLAT = Scenario(
    teeth=4, radial_depth_mm=10, model="altintas", coefficients={"kte": 0, "kre": 0}, duration_s=1.6
)
CASES = {
    "eventful": (EVENTFUL, {"estimators": ["adaptive", "enkf_star", "enkf", "rls"]}),
    "band limit": (EVENTFUL, {"signal": {"band_limit_hz": 900}}),
    "no ripple": (FLAT, {}),
}
RECORDS = {name: simulate(scenario) for name, (scenario, _) in CASES.items()}
GAP = (11_000, 11_700)


def outputs(name, cuts, restart=False):
    scenario, overrides = CASES[name]
    config = scenario.session_config(**overrides)
    pipeline, out = Pipeline(config), []
    for command in scenario.changes:
        pipeline.command(command)
    for start, stop in pairwise(sorted({0, *cuts, *GAP, 16_000})):
        if not GAP[0] <= start < GAP[1]:
            out += pipeline.push(RECORDS[name][start:stop].block())
        if restart:
            pipeline = Pipeline.restore(config, pipeline.checkpoint())
    return out, pipeline.checkpoint()


@pytest.fixture(scope="module")
def whole():
    return {name: outputs(name, []) for name in CASES}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("size", [1, 100, 5000])
def test_block_size_changes_nothing(whole, name, size):
    assert outputs(name, range(0, 16_000, size)) == whole[name]


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=4)
@given(cuts=st.lists(st.integers(0, 16_000), max_size=30), size=st.integers(90, 400))
def test_restarts_at_any_samples_change_nothing(whole, name, cuts, size):
    assert outputs(name, [*cuts, 5003, *range(0, 16_000, size)], restart=True)[0] == whole[name][0]


def test_every_sample_is_accounted_for_and_no_figure_is_nan(whole):
    out = whole["eventful"][0]
    estimates = [output for output in out if output.type == "estimate"]
    assert {e.state for e in estimates} == {"air", "locking", "tracking"} and "breakage" in str(out)
    for before, estimate in pairwise(estimates):
        counts = estimate.samples
        assert counts.received + counts.missing == estimate.index and estimate.index % 200 == 0
        assert counts.used >= before.samples.used and counts.skipped >= before.samples.skipped >= 0
        assert estimate == type(estimate).model_validate_json(estimate.model_dump_json())


def test_before_any_sample_nothing_is_known():
    estimate = Pipeline(Scenario().session_config()).estimate()
    assert estimate.state == "waiting" and estimate.estimators["adaptive"].coefficients is None
    assert estimate.spindle_rpm is estimate.runout_um is estimate.r2 is estimate.wear is None


def test_asking_changes_nothing():
    pipeline = run(Scenario()).pipeline
    before = pipeline.checkpoint()
    (
        pipeline.estimate(),
        pipeline.profile(),
        pipeline.waveform(),
        pipeline.predict(PredictRequest(peak_limit_n=500)),
    )
    assert pipeline.checkpoint() == before


def test_samples_already_seen_are_ignored():
    record, config = simulate(Scenario()), Scenario().session_config()
    resent = feed(config, [record[:1500].block(), record[200:300].block(), record[1000:].block()])
    assert resent.estimates == feed(config, [record.block()]).estimates


def test_estimators_side_by_side_do_not_affect_each_other():
    alone, together = (
        run(Scenario(), estimators=names).last for names in (["enkf_star"], ["rls", "enkf_star"])
    )
    assert together.lead == "rls" and alone.estimators["enkf_star"] == together.estimators["enkf_star"]


@pytest.mark.parametrize(
    "options",
    [
        {"seed": 1},
        {"enkf_star": {"members": 30}},
        {"enkf_star": {"inflation_step": 200}},
        {"enkf_star": {"inflation_lambda": 1}},
        {"enkf_star": {"inflation_fraction": 0.3}},
        {"enkf_star": {"initial_spread": 0.5}},
        {"rls": {"forgetting": 0.999}},
        {"rls": {"initial_covariance": 1e-6}},
        {"adaptive": {"switch_probability": 0.01}},
        {"signal": {"noise_n": 60}},
        {"initial_coefficients": {"ktc": 2200, "kte": 30}},
    ],
    ids=str,
)
def test_each_option_takes_effect_and_still_identifies(options):
    default, changed = run(Scenario()).last, run(Scenario(), **options).last
    assert changed.estimators != default.estimators and kc(changed) == pytest.approx(2898, rel=0.02)


@pytest.mark.parametrize(
    ("message", "named"),
    [
        (Block(2340, np.zeros((2, 5)), frame="edge"), "fx and fy"),
        (Block(2340, np.zeros((4, 5))), "two or three channels"),
        (Block(2340, np.zeros((2, 5)), np.zeros(4)), "angle_deg"),
        (Block(10**12, np.zeros((2, 5))), "gap"),
        (CutChange(radial_depth_mm=11), "radial_depth_mm"),
        (CutChange(index=9000, spindle_rpm=2), "spindle_rpm"),
        (CutChange(index=5, feed_per_tooth_mm=0.2), "index 5 has passed"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(message, named):
    pipeline = run(Scenario()).pipeline
    before = pipeline.checkpoint()
    with pytest.raises(InputError, match=named):
        pipeline.push(message) if isinstance(message, Block) else pipeline.command(message)
    assert pipeline.checkpoint() == before


def test_commands_at_one_index_keep_their_order_and_may_be_resent():
    record, config = simulate(Scenario(revolutions=20)), Scenario().session_config()
    cuts = [
        CutChange(index=1000, feed_per_tooth_mm=feed, spindle_rpm=rpm)
        for feed, rpm in ((0.101, 2570), (0.2, 900), (0.101, 2570))
    ]
    commands, (first, rest) = [*cuts, ToolChange(index=3000)], (record[:1000].block(), record[1000:].block())
    once, resent = (
        feed(config, [first, *commands, rest]),
        feed(config, [first, *commands, *commands, rest, *commands]),
    )
    assert once.pipeline.cut.feed_per_tooth_mm == 0.101
    assert (resent.estimates, resent.events) == (once.estimates, once.events)


def test_a_damaged_or_newer_checkpoint_is_refused():
    pipeline = run(Scenario()).pipeline
    data = pipeline.checkpoint()
    for bad, cause in (
        (data[:-9], "damaged"),
        (b"", "not a"),
        (data[:4] + struct.pack("<H", 99) + data[6:], "format 99"),
    ):
        with pytest.raises(CheckpointError, match=cause):
            Pipeline.restore(pipeline.config, bad)


@settings(max_examples=12)
@given(st.data())
def test_no_accepted_configuration_and_no_signal_breaks_the_pipeline(data):
    def pick(*values):
        return data.draw(st.sampled_from(values))

    diameter, teeth, revolution = pick(1e-3, 10, 2000), pick(1, 2, 7, 24), pick(8, 30, 234)
    fields = {
        "tool": {
            "diameter_mm": diameter,
            "teeth": teeth,
            "helix_deg": pick(-75, 0, 45),
            "discs": pick(1, 23),
        },
        "cut": {"spindle_rpm": 6e5 / revolution, "feed_per_tooth_mm": pick(1e-4, 0.1, 10)},
        "signal": {"sample_rate_hz": 1e4, "band_limit_hz": pick(None, 10, 4999), "frame": "machine"},
        "model": pick("kienzle", "altintas"),
        "chip_threshold_mm": pick(0, 0.01),
    }
    fields["tool"]["corner_radius_mm"] = pick(0, diameter / 2)
    fields["cut"] |= {
        "axial_depth_mm": pick(1e-3, 2, 2000),
        "radial_depth_mm": max(pick(1e-3, 0.3, 1) * diameter, 1e-3),
    }
    pipeline, rng = Pipeline(SessionConfig.model_validate(fields)), np.random.default_rng(0)
    shape = pipeline.session.setup.geometry.unit_force.T[
        :, (np.arange(7 * revolution) * 512 // revolution) % 512
    ]
    for _ in range(3):
        forces = shape * pick(0, 1e-6, 2000, 2000) + rng.normal(pick(0, 50), pick(0, 1e-9, 20), shape.shape)
        forces[0, :: pick(1, 3, 10**6)] = pick(np.nan, 0, 9e4)
        for output in pipeline.push(Block(pipeline.next_index + pick(0, 5, 10**6), forces)):
            assert "nan" not in str(output.model_dump(exclude={"warnings", "message"}))
    assert Pipeline.restore(pipeline.config, pipeline.checkpoint()).estimate() == pipeline.estimate()


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ({"tool": {"flutes": 2}}, "tool.flutes: unknown key"),
        ({"tool": {"teeth": True}}, "tool.teeth"),
        ({"tool": {"pitch_deg": [170, 170]}}, "pitch_deg sums to 340"),
        ({"cut": {"radial_depth_mm": 11}}, "cut.radial_depth_mm"),
        ({"signal": {"axes": {"x": "fy"}}}, "signal.axes"),
        ({"signal": {"band_limit_hz": 5000}}, "band_limit_hz"),
        ({"bounds": {"ktc": (0, 1)}}, "bounds.ktc"),
        ({"initial_coefficients": {"kt": 1000}}, "kt and mt together"),
    ],
)
def test_a_bad_configuration_is_refused_by_name(overrides, named):
    fields = Scenario().session_config().model_dump()
    with pytest.raises(ValidationError) as caught:
        SessionConfig.model_validate(fields | {key: fields[key] | value for key, value in overrides.items()})
    assert named in describe(caught.value)
