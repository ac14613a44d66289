"""The wear limits and the taught life on measured tool lives. Not a timing. Needs CHIPWATCH_RECORDINGS."""

import argparse
import itertools
import os
from pathlib import Path

from chipwatch.config import DEFAULT_LIMITS
from tests.support.measured_lives import (
    EXCERPTS,
    TOOLS,
    life_errors,
    life_share,
    measured_life,
    run_excerpts,
    run_life,
)

ORDERS = [(8, 50, 80, 110, 140), (140, 110, 80, 50, 8), (8, 140, 50, 110, 80), (80, 8, 110, 140, 50)]


def events(result):
    return ", ".join(f"{each.kind} at {life_share(each.time_s):.0%}" for each in result.events)


def lives(folder):
    taught = {}
    for ringing, tool in itertools.product((True, False), TOOLS):
        result, taught[tool] = run_life(folder, tool, ringing=ringing)
        print(
            f"tool {tool}, default limits, {'ringing' if ringing else 'rigid'}: {events(result)}", flush=True
        )
    for teacher, tool in itertools.permutations(TOOLS, 2):
        result, _ = run_life(folder, tool, taught[teacher])
        life, vb_um = life_errors(folder, tool, result)
        print(
            f"tool {tool} taught by {teacher}: rms {life:.1f} points, {vb_um:.0f} µm; {events(result)}",
            flush=True,
        )


def excerpts(folder):
    print(f"radial kc over that at VB 8, at VB {', '.join(map(str, EXCERPTS))} µm:")
    for order in ORDERS:
        result, ends = run_excerpts(folder, order)
        found = {vb_um: 100 + each.wear.radial_percent for vb_um, each in zip(order, ends, strict=True)}
        rises = " ".join(f"{found[vb_um] / found[8] - 1:+5.0%}" for vb_um in EXCERPTS)
        locked, lost = sum(each.state == "tracking" for each in ends), result.kinds.count("lock_lost")
        print(f"  in the order {order}: {rises}; {locked} locked, {lost} locks lost", flush=True)


def draw(folder, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True)
    for machine, (tool, marker) in enumerate(zip(TOOLS, "os^", strict=True), 1):
        life = measured_life(folder, tool)
        label = f"tool {tool}, machine {machine}, {life.contact_s[-1] / 60:.0f} min"
        for axes, values in zip(
            panels, (*100 * (life.factors / life.factors[:, :1] - 1), life.vb_um), strict=True
        ):
            axes.plot(100 * life.share, values, marker=marker, markersize=3, linewidth=1, label=label)
    for axes, name in zip(panels, ("kc", "radial"), strict=False):
        for level, limit, colour in zip(
            ("warning", "alarm"), DEFAULT_LIMITS[name], ("#8f5400", "#bd1f2a"), strict=True
        ):
            axes.axhline(limit, color=colour, linestyle="--", linewidth=1)
            axes.annotate(level, (0, limit), (0, 2), textcoords="offset points", color=colour)
    for axes, title in zip(panels, ("Rise of kc, %", "Rise of the radial kc, %", "VB, µm"), strict=True):
        axes.set(title=title, xlabel="life used, %")
        axes.grid(alpha=0.3)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    credit = "From the data of Denkena, Klemme and Stiehl, Data in Brief 50 (2023) 109574, CC BY 4.0"
    figure.supxlabel(credit, fontsize=8, color="#566273")
    figure.savefig(path, dpi=100)


def main():
    parts = {part.__name__: part for part in (lives, excerpts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--figure", help="only draw the lives into this PNG file")
    flags = parser.parse_args()
    if not (folder := os.environ.get("CHIPWATCH_RECORDINGS")):
        print("lives: CHIPWATCH_RECORDINGS is not set")
    elif flags.figure:
        draw(Path(folder), flags.figure)
    else:
        for name in [flags.only] if flags.only else parts:
            parts[name](Path(folder))
