"""Simulated tool lives."""

import itertools

import numpy as np

from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import CutChange, ToolChange
from chipwatch_sim import Dynamometer, Scenario, simulate, step
from tests.support.cuts import feed

SHOP = Scenario(speed_error_percent=0.7, runout_um=6, offset_n=30, drift_n_per_s=0.5, air_before_s=0.2)
EARLY = {"warning_percent": 15, "alarm_percent": 30}  # limits that a short, linear life reaches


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
    config = scenario.session_config(estimators=["rls"], publish_interval_s=1, monitoring=EARLY)
    return feed(config, Dynamometer(scenario).messages(50_000))


def straight_life(**fields):
    """As JSON: SHOP's tool, from new to 80 % more kc and 400 % more radial kc in 100 s."""
    points = [{"cutting_time_s": 5 * n, "kc_percent": 4 * n, "radial_percent": 20 * n} for n in range(21)]
    return {"tool": SHOP.session_config().tool.model_dump(), "chip_mm": 0.05, "points": points} | fields


def part_program(rounds, wearing="T4", tools=10, seconds=1.0):
    """Tools of different geometry in turn. One has 8 % more force each time. Returns config and messages."""
    messages, index = [], 0
    for visit, number in itertools.product(range(rounds), range(tools)):
        diameter, tool_id = (10, 6, 12, 8, 16)[number % 5], f"T{number}"
        factor = 1 + 0.08 * visit * (tool_id == wearing)
        scenario = SHOP.replace(
            diameter_mm=diameter,
            teeth=2 + number % 3,
            helix_deg=20 + 3 * number,
            corner_radius_mm=number % 2,
            spindle_rpm=4000 + 150 * number,
            feed_per_tooth_mm=0.05 + 0.01 * number,
            radial_depth_mm=diameter * (0.3, 0.5, 0.2)[number % 3],
            direction=("down", "up")[number // 2 % 2],
            start_angle_deg=67 * visit,
            runout_angle_deg=50 * number,
            drift_n_per_s=0,
            snr_db=20,
            duration_s=seconds,
            air_after_s=0.1,
            schedules=[step(0, kt=factor, kr=factor)],
            seed=100 * visit + number,
        )
        config, forces = scenario.session_config(), simulate(scenario).forces
        messages += [
            ToolChange(index=index, tool_id=tool_id, tool=None if visit else config.tool),
            CutChange(index=index, **config.cut.model_dump()),
            Block(index, forces),
        ]
        index += forces.shape[1]
    return SHOP.session_config(estimators=["rls"], monitoring=EARLY, publish_interval_s=0.1), messages
