"""Simulated cuts through the pipeline, and seeded families of them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chipwatch.protocol.block import Block
from chipwatch.session.pipeline import Pipeline
from chipwatch_sim import Scenario, simulate, step


@dataclass
class Run:
    pipeline: Pipeline
    estimates: list
    events: list
    record: object = None

    @property
    def last(self):
        return self.pipeline.estimate()

    @property
    def tracking(self):
        return [estimate for estimate in self.estimates if estimate.state == "tracking"]

    @property
    def kinds(self):
        return [event.kind for event in self.events]

    def at(self, index):
        return next(estimate for estimate in self.estimates if estimate.index >= index)

    def error(self, estimate, name=None):
        """Of kc, relative to the truth at the estimate's last sample."""
        return kc(estimate, name) / self._true_kc[estimate.index - 1] - 1

    @cached_property
    def _true_kc(self):
        return self.record.kc


def kc(estimate, name=None):
    return estimate.estimators[name or estimate.lead].kc


def codes(estimate):
    return {warning.code for warning in estimate.warnings}


def feed(config, messages, record=None):
    pipeline, outputs = Pipeline(config), []
    for message in messages:
        outputs += pipeline.push(message) if isinstance(message, Block) else pipeline.command(message)
    estimates = [output for output in outputs if output.type == "estimate"]
    return Run(pipeline, estimates, [output for output in outputs if output.type == "event"], record)


def run(scenario, angle=False, size=5000, **overrides):
    record = simulate(scenario)
    return feed(scenario.session_config(**overrides), record.messages(size, angle=angle), record)


def random_cut(seed):
    """1-6 teeth, 5-100 % immersion, up and down, steel and aluminium, 5-50 kHz."""
    rng = np.random.default_rng(seed)
    diameter = float(rng.choice([6, 8, 10, 12, 16, 20, 25]))
    return Scenario(
        diameter_mm=diameter,
        teeth=int(rng.integers(1, 7)),
        helix_deg=float(rng.choice([0, 20, 30, 35, 45])),
        radial_depth_mm=diameter * float(rng.choice([0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0])),
        axial_depth_mm=diameter * float(rng.uniform(0.1, 0.6)),
        feed_per_tooth_mm=float(rng.uniform(0.04, 0.2)),
        direction=str(rng.choice(["up", "down"])),
        material=str(rng.choice(["steel", "aluminium"])),
        spindle_rpm=float(np.exp(rng.uniform(math.log(900), math.log(7000)))),
        sample_rate_hz=float(rng.choice([5000, 10_000, 20_000, 50_000])),
        start_angle_deg=float(rng.uniform(0, 360)),
        runout_angle_deg=float(rng.uniform(0, 360)),
        revolutions=60,
        seed=seed,
    )


def everything_at_once(seed):
    rng, cut = np.random.default_rng([seed, 1]), random_cut(seed)
    revolution_s = 60 / cut.spindle_rpm
    return cut.replace(
        speed_error_percent=0.7 * float(rng.choice([-1, 1])),
        runout_um=10.0,
        offset_n=tuple(30.0 * rng.choice([-1, 1], 2)),
        drift_n_per_s=0.5,
        air_before_s=revolution_s * float(rng.uniform(5, 15)),
        air_after_s=revolution_s * 10,
    )


def observable_runout_um(scenario):
    """None with one tooth. With two in a shallow cut, the part along the teeth at mid depth."""
    lag = 2 * scenario.axial_depth_mm * math.tan(math.radians(scenario.helix_deg)) / scenario.diameter_mm
    if scenario.teeth == 2 and (lag - math.sin(lag)) <= 0.25**2 * (lag + math.sin(lag)):
        return scenario.runout_um * abs(math.cos(math.radians(scenario.runout_angle_deg) - lag / 2))
    return scenario.runout_um if scenario.teeth > 1 else None


def judge(scenario):
    """kc error and run-out error after the exit, revolutions to lock, and the worst unwarned kc error."""
    result = run(scenario, estimators=["adaptive"], publish_interval_s=15 / scenario.spindle_rpm)
    last, engaged = result.last, int(np.argmax(result.record.engagement >= 0.99))
    if kc(last) is None:
        return math.inf, math.inf, math.inf, 0.0 if last.warnings else math.inf, result
    truth, runout = result.record.kc[engaged], observable_runout_um(scenario)
    unwarned = [abs(kc(e) / truth - 1) for e in result.estimates if kc(e) and not e.warnings]
    return (
        kc(last) / truth - 1,
        0.0 if runout is None else math.inf if last.runout_um is None else last.runout_um - runout,
        (result.tracking[0].index - engaged) * scenario.spindle_rpm / 60 / scenario.sample_rate_hz,
        max(unwarned, default=0.0),
        result,
    )


def coverage(scenario, seeds, angle=True, estimators=("adaptive",)):
    """For each estimator, how often its 95 % interval for kc holds the truth."""
    hits = {name: [] for name in estimators}
    for seed in seeds:
        result = run(
            scenario.replace(seed=seed),
            angle,
            estimators=list(estimators),
            publish_interval_s=0.05,
            seed=seed,
        )
        for estimate in result.tracking:
            for name, found in estimate.estimators.items():
                hits[name].append(abs(found.kc - result.record.kc[estimate.index - 1]) <= 1.96 * found.kc_std)
    return {name: float(np.mean(values)) for name, values in hits.items()}


def steady_then_step(seed, frame="edge"):
    """500 steady revolutions, then 15 % more force.

    Returns the rms kc error of `adaptive` and `enkf_star` before the step, and `adaptive`'s largest error
    from two to ten revolutions after it.
    """
    at = 500 * 234 + 31 * (seed % 8)
    scenario = Scenario(frame=frame, revolutions=512, schedules=[step(at / 1e4, kt=1.15, kr=1.15)], seed=seed)
    result = run(scenario, angle=True, estimators=["adaptive", "enkf_star"], publish_interval_s=0.01)
    steady = [e for e in result.tracking if e.index <= at]
    errors = [
        math.sqrt(np.mean([result.error(e, name) ** 2 for e in steady])) for name in ("adaptive", "enkf_star")
    ]
    return *errors, max(abs(result.error(e)) for e in result.tracking if at + 468 <= e.index <= at + 2340)


def true_peak(scenario, **conditions):
    fine = scenario.replace(spindle_rpm=100, revolutions=1, air_before_s=0, air_after_s=0, **conditions)
    return np.hypot(*simulate(fine).clean[:2]).max()
