"""`adaptive` through the whole pipeline, which estimates the noise itself."""

import numpy as np
import pytest

from chipwatch_sim import Scenario
from tests.support.cuts import codes, coverage, random_cut, run, steady_then_step


@pytest.mark.parametrize(("seed", "frame"), [(1, "edge"), (2, "machine"), (3, "edge")])
def test_it_settles_five_times_closer_than_enkf_star_and_still_follows_a_step(seed, frame):
    own, enkf_star, after_step = steady_then_step(seed, frame)
    assert own <= enkf_star / 5
    assert after_step < 0.03


@pytest.mark.parametrize("wear_percent", [0, 5])
def test_its_interval_covers_the_truth_90_to_99_percent_of_the_time(wear_percent):
    scenario = Scenario(frame="edge", revolutions=100, wear_percent=wear_percent)
    assert 0.90 <= coverage(scenario, range(40))["adaptive"] <= 0.99


@pytest.mark.parametrize("seed", range(2000, 2012))
def test_it_beats_enkf_star_on_other_tools_laws_frames_noise_and_time_scales(seed):
    rng = np.random.default_rng(seed)
    scenario = random_cut(seed).replace(
        model=("kienzle", "altintas")[seed % 2],
        frame=("machine", "edge")[seed // 2 % 2],
        case=("static", "ascending", "alternating")[seed % 3],
        snr_db=float(rng.uniform(10, 35)),
        revolutions=float(rng.choice([40, 150])),
        sample_rate_hz=10_000,
    )
    result = run(scenario, angle=True, estimators=["adaptive", "enkf_star"], follow_path=False)
    own, other = (
        np.sqrt(np.mean([result.error(e, name) ** 2 for e in result.tracking]))
        for name in result.last.estimators
    )
    assert own < min(other, 0.03)


def test_an_estimate_on_its_bound_is_warned_of():
    assert "at_bound" in codes(run(Scenario(), bounds={"mt": (0.3, 0.6)}).last)
    assert not codes(run(Scenario(revolutions=30)).last)
