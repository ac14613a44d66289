"""The measured tool lives: simulated passes with their mean forces, and their short excerpts repeated."""

from functools import cache
from typing import NamedTuple

import numpy as np

from chipwatch.config import SessionConfig
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import LifeChange, ToolChange
from chipwatch.session.pipeline import Pipeline
from chipwatch_sim import Scenario, simulate
from tests.support.cuts import Run, feed
from tests.support.measured import repeated

TOOLS = (1, 4, 7)
EXCERPTS = {8: "R007", 50: "R059", 80: "R297", 110: "R471", 140: "R574"}  # of tool 1, by VB in µm
PASSES, PASS_S, AIR_S = 41, 0.4, 0.1
CUT = Scenario(
    diameter_mm=8,
    teeth=4,
    helix_deg=30,
    spindle_rpm=7958,
    feed_per_tooth_mm=0.05,
    radial_depth_mm=4,
    sample_rate_hz=25_000,
    coefficients={"kt": 1000, "mt": 0.25, "kr": 300, "mr": 0.5},
    snr_db=None,
)


class MeasuredLife(NamedTuple):
    share: np.ndarray
    contact_s: np.ndarray
    vb_um: np.ndarray
    factors: np.ndarray  # on CUT's kt and kr, that give each run's mean force


@cache
def measured_life(folder, tool):
    rows = np.genfromtxt(folder / "tool-life/lives.csv", delimiter=",", names=True)
    rows = rows[rows["tool"] == tool]
    alone = [
        CUT.replace(coefficients=CUT.coefficients | {other: 0}, spindle_rpm=200, revolutions=1)
        for other in ("kr", "kt")
    ]
    units = np.transpose([simulate(each).clean.mean(axis=1) for each in alone])
    factors = np.linalg.solve(units, [-rows["fy_mean_n"], rows["fx_mean_n"]])
    return MeasuredLife(rows["contact_s"] / rows["contact_s"][-1], rows["contact_s"], rows["vb_um"], factors)


def life_share(time_s):
    """The passes lie evenly over the life, from its start to its end."""
    return np.clip(np.floor((time_s - AIR_S / 2) / (PASS_S + AIR_S)), 0, PASSES - 1) / (PASSES - 1)


@cache
def passes(folder, tool, ringing=False):
    """Each pass has the mean force of the measured run that is nearest in life."""
    life = measured_life(folder, tool)

    def schedule(time_s):
        nearest = np.searchsorted((life.share[1:] + life.share[:-1]) / 2, life_share(time_s))
        return dict(zip(("kt", "kr"), life.factors[:, nearest], strict=True))

    scenario = CUT.replace(
        schedules=[schedule],
        air_before_s=AIR_S,
        duration_s=PASSES * (PASS_S + AIR_S) - AIR_S,
        pauses=[(number * (PASS_S + AIR_S), AIR_S) for number in range(1, PASSES)],
        modes={"x": [(1400, 0.05, 1)], "y": [(1150, 0.05, 1)]} if ringing else {},
        runout_um=3,
        offset_n=(20, -15),
        noise_n=8,
        seed=tool,
    )
    return simulate(scenario).block()


def run_life(folder, tool, lives=None, ringing=False):
    """Returns the run, and the tool's life as it teaches it."""
    pipeline = Pipeline(CUT.session_config(estimators=["rls"], publish_interval_s=PASS_S + AIR_S))
    for life in lives.items if lives else ():
        pipeline.command(LifeChange(life=life))
    outputs, life = pipeline.push(passes(folder, tool, ringing)), measured_life(folder, tool)
    end_s = pipeline.estimate().wear.cutting_time_s
    vb = [
        {"cutting_time_s": share * end_s, "vb_um": vb_um}
        for share, vb_um in zip(life.share, life.vb_um, strict=True)
    ]
    pipeline.command(ToolChange(worn_out=True, vb=vb))
    estimates, events = ([each for each in outputs if each.type == kind] for kind in ("estimate", "event"))
    return Run(pipeline, estimates, events), pipeline.lives


def life_errors(folder, tool, result):
    """The rms errors of the life used, in points, and of VB, in µm."""
    life, wears = measured_life(folder, tool), [each.wear for each in result.estimates]
    shares = life_share(np.array([each.time_s for each in result.estimates]))
    used = np.array([wear.life_used_percent for wear in wears]) - 100 * shares
    vb = np.array([wear.vb_um for wear in wears]) - np.interp(shares, life.share, life.vb_um)
    return float(np.sqrt(np.mean(used**2))), float(np.sqrt(np.mean(vb**2)))


def run_excerpts(folder, order, seconds=1.5):
    """One session, with air before each excerpt. Returns the run, and the estimate at each one's end."""
    rng, parts, ends = np.random.default_rng(0), [], []
    for vb_um in order:
        fields, forces = repeated(folder, f"T1_{EXCERPTS[vb_um]}", seconds, seed=vb_um)
        parts += [rng.normal(0, 2, (2, 5000)), forces]
        ends.append(sum(part.shape[1] for part in parts))
    config = SessionConfig.model_validate(fields)
    result = feed(config, [Block(0, np.concatenate(parts, axis=1))])
    return result, [result.at(end - 600) for end in ends]
