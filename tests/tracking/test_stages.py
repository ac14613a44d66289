"""Each stage by itself, on samples whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest

from chipwatch.monitoring import breakage
from chipwatch.sensor.channels import ChannelMap
from chipwatch.sensor.faults import configured_saturation
from chipwatch.sensor.statistics import summarise
from chipwatch.sensor.zero import Zero
from chipwatch.tracking import acceptance, parameters
from chipwatch.tracking.air import Air
from chipwatch.tracking.exits import ExitDetector
from chipwatch.tracking.finder import AngleFinder
from chipwatch.tracking.fit import Fit, Window
from chipwatch.tracking.repeating import RepeatingError
from chipwatch.tracking.setup import Setup
from chipwatch.tracking.states import Machine, State
from chipwatch.tracking.tracker import Tracker
from chipwatch_sim import Scenario, simulate

CUT = Scenario(teeth=3, revolutions=8, start_angle_deg=50, speed_error_percent=1, runout_um=8, snr_db=30)
SETUP = Setup.first(CUT.session_config())
UNLIMITED = configured_saturation(SETUP.config.signal)


def revolutions(scenario):
    samples = ChannelMap(SETUP.config.signal).samples(simulate(scenario).block())[0]
    return samples[: len(samples) // 234 * 234].reshape(-1, 234, 4)


def window(scenario=CUT):
    return Window(SETUP, revolutions(scenario)[:4].reshape(-1, 4), np.ones(4 * 234, bool), Zero())


def test_the_search_starts_the_fit_near_the_angle_and_the_fit_finds_speed_run_out_and_kc():
    start, fit = window().starts()[0], acceptance.candidate(window())
    assert np.degrees(start.phase) % 120 == pytest.approx(50, abs=6)
    assert fit.parameters[parameters.SPEED] * 234 / (2 * np.pi) == pytest.approx(1.01, abs=5e-4)
    assert np.hypot(*fit.parameters[parameters.RUNOUT]) == pytest.approx(0.008, abs=5e-4)
    assert fit.kc == pytest.approx(2898, rel=0.01) and acceptance.is_clean(fit) and acceptance.is_steady(fit)
    assert not acceptance.is_steady(acceptance.candidate(window(CUT.replace(wear_percent=50))))


@pytest.mark.parametrize("at", range(parameters.SIZE))
def test_each_parameters_slope_is_the_change_that_it_makes(at):
    """On an arc with two walls. Their steps fall on samples, so the path moves by more than one."""
    centred = SETUP.engaged(SETUP.geometry.engagement._replace(entry=0.9, exit=2.2))
    fit, step = (
        Fit(replace(window(), setup=centred), acceptance.candidate(window()).parameters),
        np.zeros(parameters.SIZE),
    )
    step[at] = (
        0.03
        if at in range(parameters.SIZE)[parameters.PATH]
        else parameters.spreads(0.05, 30.0, 100.0)[at] * 0.02
    )
    change = Fit(fit.window, fit.parameters - step).residual - Fit(fit.window, fit.parameters + step).residual
    expected = 2 * step[at] * fit.linear.slopes[:, at]
    assert np.linalg.norm(change - expected) <= 0.3 * np.linalg.norm(change)


def test_air_is_recognised_and_a_light_cut_is_not():
    noise, air = revolutions(CUT.replace(air_before_s=0.3, offset_n=40)), Air(zero := Zero())
    for age, samples in enumerate(noise[:6]):
        air.note(summarise(samples), age, 0.0, new_kind=False)
    assert zero.value[:2] == pytest.approx([40, 40], abs=1) and air.resembles(SETUP, 0.0, summarise(noise[8]))
    assert not air.resembles(SETUP, 0.0, summarise(0.9 * noise[8] + 0.1 * noise[-1]))


def test_the_finder_goes_from_air_through_the_entry_to_a_lock():
    machine = Machine()
    finder, states = AngleFinder(Zero(), machine), []
    for samples in revolutions(CUT.replace(air_before_s=0.1)):
        if fit := finder.examine(SETUP, UNLIMITED, samples):
            break
        states.append(machine.state)
    assert list(dict.fromkeys(states)) == [State.AIR, State.ENTERING] and fit.kc == pytest.approx(
        2898, rel=0.02
    )


@pytest.mark.parametrize(
    ("fields", "fits", "broken"), [({}, True, False), ({"break_at_s": 0.09}, False, True)]
)
def test_the_tracker_fits_the_next_revolution_and_shows_a_broken_tooth(fields, fits, broken):
    tracker = Tracker(SETUP, Zero())
    tracker.begin(acceptance.candidate(window(CUT.replace(**fields).replace(break_at_s=None))), UNLIMITED)
    tracker.condition(revolutions(CUT.replace(**fields))[4], 0)
    fit = tracker.fit_revolution()
    assert (fit.matches, breakage.collapsed_tooth(fit.teeth, 0.35) is not None) == (fits, broken)


def test_what_repeats_with_the_angle_is_told_from_noise():
    learned, rng, angles = RepeatingError(), np.random.default_rng(0), np.arange(234) * 2 * np.pi / 234
    learned.forget(SETUP)
    for _ in range(30):
        residual = rng.normal(0, 3, (2, 234)) + np.outer([10, 0], np.sin(5 * angles))
        learned.learn(SETUP, residual, angles, np.ones(234, bool), np.ones(234))
    assert learned.power[:2] == pytest.approx([50, 0], abs=5) and learned.noise[:2] == pytest.approx(
        [9, 9], rel=0.2
    )


@pytest.mark.parametrize(("end", "leaves"), [(0, True), (0.8, False)])
def test_a_fall_is_an_exit_unless_it_settles(end, leaves):
    exits = ExitDetector(1000.0)
    falling = 1000 * np.maximum(1 - np.arange(40) / 20, end)
    assert any(exits.is_leaving(kc, 0.005, 0.0) for kc in falling.tolist()) == leaves
    assert leaves or (exits.falling == 0 and exits.kc == pytest.approx(800, rel=0.01))
