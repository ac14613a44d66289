"""Simulated tool lives."""

import numpy as np

from chipwatch.protocol.commands import CutChange
from chipwatch_sim import Dynamometer, Scenario
from tests.support.cuts import feed

SHOP = Scenario(speed_error_percent=0.7, runout_um=6, offset_n=30, drift_n_per_s=0.5, air_before_s=0.2)


def worn_tool(seed):
    """Linear wear to 40 %, over 200 to 1300 revolutions."""
    rng = np.random.default_rng(seed)
    return SHOP.replace(
        teeth=int(rng.integers(2, 5)),
        radial_depth_mm=float(rng.choice([1, 3, 5])),
        direction=str(rng.choice(["up", "down"])),
        material=str(rng.choice(["steel", "aluminium"])),
        model=str(rng.choice(["kienzle", "altintas"])),
        duration_s=float(rng.choice([5, 12, 30])),
        wear_percent=40,
        seed=seed,
    )


def crossings(result):
    """True wear at each event less its limit, in points; and the error of the time left, at half life."""
    record = result.record
    rise = 100 * (np.maximum(record.kc / record.kc[0], record.radial_kc / record.radial_kc[0]) - 1)
    half, end = np.argmax(rise >= 15), np.argmax(rise >= 30)
    estimate = result.at(half)
    left = estimate.wear.time_to_limit
    forecast_error = left.seconds / (record.time_s[end] - estimate.time_s) - 1 if left else np.inf
    return [
        rise[e.index] - {"wear_warning": 15, "wear_alarm": 30}[e.kind] for e in result.events
    ], forecast_error


def healthy_shift(seed, seconds):
    """Announced changes of feed and depths every few seconds, air cuts, run-out and drift; no wear."""
    rng = np.random.default_rng(seed)
    changes = [
        CutChange(
            index=int(index),
            feed_per_tooth_mm=float(rng.uniform(0.04, 0.2)),
            axial_depth_mm=float(rng.uniform(1, 4)),
            radial_depth_mm=float(rng.choice([1, 3, 5, 10])),
        )
        for index in np.cumsum(rng.uniform(2e4, 1.5e5, int(seconds / 2)))
        if index < seconds * 1e4
    ]
    pauses = [(start + rng.uniform(0, 5), rng.uniform(0.5, 6)) for start in np.arange(10, seconds - 15, 20.0)]
    scenario = SHOP.replace(
        teeth=2 + seed % 3,
        duration_s=seconds,
        changes=changes,
        pauses=pauses,
        seed=seed,
        transition=("ramp", "abrupt")[seed % 2],
    )
    config = scenario.session_config(estimators=["rls"], publish_interval_s=1)
    return feed(config, Dynamometer(scenario).messages(50_000))
