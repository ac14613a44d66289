import numpy as np
import pytest

from chipwatch.errors import InputError
from chipwatch.protocol.commands import PredictRequest
from chipwatch.session.pipeline import Pipeline
from chipwatch_sim import Scenario, simulate
from tests.support.cuts import codes, everything_at_once, run, true_peak

CUT = Scenario(revolutions=60, runout_um=8)


@pytest.fixture(scope="module")
def pipeline():
    return run(CUT).pipeline


@pytest.mark.parametrize("seed", range(1000, 1006))
@pytest.mark.parametrize("model", ["kienzle", "altintas"])
def test_the_peak_at_one_and_a_half_times_the_feed_is_within_five_percent(seed, model):
    scenario = everything_at_once(seed).replace(model=model, sample_rate_hz=10_000)
    feed = 1.5 * scenario.feed_per_tooth_mm
    prediction = run(scenario, estimators=["adaptive"]).pipeline.predict(
        PredictRequest(feed_per_tooth_mm=feed)
    )
    assert prediction.peak_force_n.value == pytest.approx(
        true_peak(scenario, feed_per_tooth_mm=feed), rel=0.05
    )


def test_torque_and_power_follow_from_the_tangential_force(pipeline):
    tangential = simulate(CUT.replace(frame="edge", revolutions=1, spindle_rpm=100)).clean[0]
    prediction = pipeline.predict(PredictRequest(spindle_rpm=3000))
    assert prediction.peak_torque_nm.value == pytest.approx(tangential.max() * 0.005, rel=0.02)
    assert prediction.mean_power_w.value == pytest.approx(tangential.mean() * 0.005 * 100 * np.pi, rel=0.02)


def test_the_highest_feed_just_keeps_the_limit(pipeline):
    feed = pipeline.predict(PredictRequest(axial_depth_mm=3, peak_limit_n=900)).max_feed_per_tooth_mm
    assert 850 < true_peak(CUT, axial_depth_mm=3, feed_per_tooth_mm=feed) <= 900


def test_uncertainty_grows_away_from_the_measured_feed(pipeline):
    near, far = (pipeline.predict(PredictRequest(feed_per_tooth_mm=feed)) for feed in (0.1, 0.5))
    assert far.peak_force_n.std / far.peak_force_n.value > 2 * near.peak_force_n.std / near.peak_force_n.value
    assert codes(far) == {"extrapolated"} and not codes(near)


def test_a_limit_that_no_feed_keeps_gives_none_and_says_so(pipeline):
    prediction = pipeline.predict(PredictRequest(peak_limit_n=0.01))
    assert prediction.max_feed_per_tooth_mm is None and "limit_unreachable" in codes(prediction)


def test_nothing_is_predicted_from_the_prior():
    with pytest.raises(InputError, match="no coefficients"):
        Pipeline(CUT.session_config()).predict(PredictRequest())
