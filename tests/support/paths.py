"""A seeded family of tool paths through stock."""

import math
from typing import NamedTuple

import numpy as np

from chipwatch_sim import Scenario, simulate
from tests.support.cuts import feed, kc

PRESETS = ("contour", "pocket", "zigzag", "face", "trochoid")


def random_path(seed, **changes):
    """One tool on the preset `PRESETS[seed % 5]` for 300 to 2000 revolutions, with air before and after.

    It has run-out, a speed error, wander, an offset, drift and noise. A third of the contours, zigzags and
    faces cross a hole.
    """
    random = np.random.default_rng([seed, 16])
    preset = PRESETS[seed % len(PRESETS)]
    diameter, teeth = float(random.choice([6, 8, 10, 12, 16])), int(random.integers(1, 7))
    widths = {"face": (0.4, 0.85), "trochoid": (0.2, 0.4), "contour": (0.1, 0.6)}.get(preset, (0.3, 0.7))
    stepover = round(diameter * random.uniform(*widths), 2)
    feed = round(diameter * random.uniform(0.007, 0.013), 3)
    # The stock is sized so that the path takes about as long whatever the feed per revolution.
    travel = random.uniform(500, 1200) * feed * teeth
    stock = {
        "contour": (max(0.3 * travel, 2 * diameter), max(0.2 * travel, 1.5 * diameter)),
        "pocket": (
            diameter + 4 * stepover + max(travel / 3 - 3 * stepover, diameter),
            diameter + 4 * stepover,
        ),
        "zigzag": (max(travel / 4, 2 * diameter), 4 * stepover),
        "face": (travel, stepover),
        "trochoid": (max(travel / (1.9 * diameter), 5) * stepover / 2, 3 * diameter),
    }[preset]
    direction = str(random.choice(["down", "down", "up"]))
    hole = (stock[0] / 2, (stock[1] - stepover) / 2 * (1 if direction == "down" else -1), 0.6 * diameter)
    drilled = random.random() < 1 / 3 and preset in ("contour", "zigzag", "face")
    return Scenario(
        path=preset,
        stock_mm=stock,
        holes_mm=[hole] if drilled else [],
        corner_feed_percent=round(random.uniform(40, 70)),
        diameter_mm=diameter,
        teeth=teeth,
        helix_deg=float(random.choice([20, 30, 35, 45])),
        runout_um=random.uniform(2, 10),
        runout_angle_deg=random.uniform(0, 360),
        spindle_rpm=round(random.uniform(2000, 5000)),
        feed_per_tooth_mm=feed,
        axial_depth_mm=round(diameter * random.uniform(0.1, 0.4), 2),
        radial_depth_mm=stepover,
        direction=direction,
        material=str(random.choice(["steel", "aluminium"])),
        start_angle_deg=random.uniform(0, 360),
        speed_error_percent=random.uniform(-0.7, 0.7),
        wander_percent=0.05,
        air_before_s=0.2,
        air_after_s=0.2,
        snr_db=20,
        offset_n=tuple(random.uniform(-30, 30, 2)),
        drift_n_per_s=tuple(random.uniform(-0.5, 0.5, 2)),
        seed=seed,
    ).replace(**changes)


class Judged(NamedTuple):
    """Shares of the cutting time, and of the part of that in which kc is right."""

    right: float  # tracking, and kc within 5 %
    silently_wrong: float  # by over 10 %, without a warning
    angles_right: float  # the arc's ends and the feed direction, within 5°
    events: list


def judge_path(scenario, **overrides):
    config = scenario.session_config(
        estimators=["adaptive"], publish_interval_s=60 / scenario.spindle_rpm, **overrides
    )
    record = simulate(scenario)
    result, rows = feed(config, record.messages(5000), record), []
    for estimate in result.estimates:
        at, found = estimate.index - 1, estimate.engagement
        if np.isnan(record.entry_deg[at]):
            continue
        truth = record.coefficients["kt"][at] * estimate.reference_chip_mm ** -record.coefficients["mt"][at]
        error = abs(kc(estimate) / truth - 1) if kc(estimate) else np.nan
        names = ("entry_deg", "exit_deg", "feed_direction_deg")
        off = (
            max(abs(math.remainder(getattr(found, n) - getattr(record, n)[at], 360)) for n in names)
            if found
            else 180
        )
        rows.append(
            (estimate.state == "tracking" and error <= 0.05, error > 0.1 and not estimate.warnings, off <= 5)
        )
    right, wrong, angles = np.array(rows).T
    return Judged(right.mean(), wrong.mean(), angles[right].mean() if right.any() else np.nan, result.kinds)
