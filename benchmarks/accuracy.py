"""The accuracy figures of the docs, on other seeds than the tests use."""

import argparse
import itertools
import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import PredictRequest
from chipwatch.session.pipeline import Pipeline
from chipwatch_sim import Dynamometer, Scenario, simulate
from tests.support import cuts, lives, measured
from tests.support.paths import PRESETS, judge_path, random_path
from tests.support.ringing import judge_ringing

FIRST_SEED = 10_000
ALL = ("adaptive", "enkf_star", "enkf", "rls")


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def adaptive():
    own, other, step = np.array([cuts.steady_then_step(seed) for seed in range(100, 130)]).T
    print(f"500 steady revolutions, rms kc error: adaptive {own.mean():.2%}, enkf_star {other.mean():.2%}")
    print(
        f"  ratio {own.mean() / other.mean():.2f}; at most a fifth in {np.sum(own <= other / 5)} of 30 runs"
    )
    print(f"  largest error from two revolutions after a 15 % step: {step.max():.1%}")
    for frame, angle in (("edge", True), ("machine", False)):
        for wear in (0, 5):
            scenario = Scenario(frame=frame, revolutions=200, wear_percent=wear)
            shares = cuts.coverage(scenario, seeds(60), angle, ALL)
            print(f"coverage, {frame} frame, {wear} % wear:", *(f"{n} {v:.1%}" for n, v in shares.items()))


def sweep():
    for transition, count in (("abrupt", 300), ("ramp", 100)):
        rows = []
        for seed in seeds(count):
            scenario = cuts.everything_at_once(seed).replace(transition=transition)
            *figures, result = cuts.judge(scenario)
            sigma = result.last.estimators["adaptive"].kc_std / cuts.kc(result.last)
            rows.append([*figures, sigma, len(result.events)])
        error, runout, lock, unwarned, sigma, events = np.abs(rows).T
        print(f"everything at once, {count} cuts, {transition} entry and exit:")
        for name, values, limit in (
            ("kc, %", 100 * error, 3),
            ("run-out, µm", runout, 2),
            ("lock, rev", lock, 5),
        ):
            print(
                f"  {name:12} median {np.median(values):.2f}, within {limit}: {np.mean(values <= limit):.1%}"
            )
        print(f"  all three: {np.mean((error <= 0.03) & (runout <= 2) & (lock <= 5)):.1%}")
        print(f"  worst final kc {error.max():.1%}; worst at any time without a warning {unwarned.max():.1%}")
        print(
            f"  final kc within 1.96 sigma: {np.mean(error <= 1.96 * sigma):.0%}; events: {events.sum():.0f}"
        )


def ringing():
    error, covered, unwarned = np.array([judge_ringing(seed) for seed in seeds(200)]).T
    print(f"200 cuts that ring: kc within 5 % in {np.mean(error <= 0.05):.1%}, median {np.median(error):.1%}")
    print(
        f"  within 1.96 sigma: {covered.mean():.1%}; worst at any time without a warning {unwarned.max():.1%}"
    )
    scenario = Scenario(sample_rate_hz=25_000, spindle_rpm=8000, teeth=4, duration_s=10, air_before_s=0.2)
    modes = {"x": [(980, 0.04, 0.7), (2100, 0.05, 0.3)], "y": [(790, 0.03, 0.8), (1500, 0.06, 0.2)]}
    blocks = list(simulate(scenario.replace(modes=modes, mode_drift_percent=2)).messages(250))
    started = time.process_time()
    cuts.feed(scenario.session_config(), blocks)
    print(f"  a default session at 25 kHz: {10.2 / (time.process_time() - started):.1f} times real time")


def paths(count=40, **changes):
    print(f"{count} paths: right, silently wrong, angles right, events")
    for first, preset in enumerate(PRESETS):
        own = [seed for seed in seeds(count) if seed % len(PRESETS) == first]
        judged = [judge_path(random_path(seed, **changes), monitoring=lives.EARLY) for seed in own]
        right, wrong, angles, events = zip(*judged, strict=True)
        known = [each for each in angles if not np.isnan(each)]
        shares = (f"{share:6.1%}" for share in (np.mean(right), np.mean(wrong), np.mean(known or [0])))
        print(
            f"  {preset:9}", *shares, [(seed, each) for seed, each in zip(own, events, strict=True) if each]
        )


def ringing_paths():
    paths(20, modes={"x": [(980, 0.05, 1.0)], "y": [(790, 0.04, 1.0)]})


def wear():
    by_life = {}
    for seed in seeds(90):
        scenario = lives.worn_tool(seed)
        result = cuts.run(scenario, estimators=["rls"], monitoring=lives.EARLY)
        misses, forecast = lives.crossings(result)
        once = result.kinds == ["wear_warning", "wear_alarm"]
        by_life.setdefault(scenario.duration_s, []).append([once, np.abs(misses).max(), abs(forecast)])
    for seconds, rows in sorted(by_life.items()):
        once, miss, forecast = np.array(rows).T
        print(
            f"life of {seconds / 0.0234:.0f} revolutions, {len(rows)} tools: events once {once.sum():.0f}, "
            f"within 2 points {np.sum(miss <= 2)} (worst {miss.max():.1f}), "
            f"time left within 20 % {np.sum(forecast <= 0.2)}"
        )
    errors = []
    for seed in seeds(60):
        scenario = cuts.everything_at_once(seed).replace(sample_rate_hz=10_000)
        feed = 1.5 * scenario.feed_per_tooth_mm
        peak = cuts.run(scenario, estimators=["adaptive"]).pipeline.predict(
            PredictRequest(feed_per_tooth_mm=feed)
        )
        errors.append(abs(peak.peak_force_n.value / cuts.true_peak(scenario, feed_per_tooth_mm=feed) - 1))
    print(
        f"peak at 1.5 times the feed, 60 cuts: median error {np.median(errors):.1%}, worst {max(errors):.1%}"
    )


def shift():
    for seed in seeds(3):
        result = lives.healthy_shift(seed, 3600)
        highest = max(e.wear.kc_percent for e in result.estimates if e.wear)
        print(f"a healthy hour: events {result.kinds}, highest wear shown {highest:.1f} %")


def parts():
    """One session and one tool: five kinds of path in turn, with fresh noise each time."""
    tool = random_path(FIRST_SEED + 1, teeth=3)
    kinds = [
        random_path(
            FIRST_SEED + n, teeth=3, diameter_mm=tool.diameter_mm, feed_per_tooth_mm=tool.feed_per_tooth_mm
        )
        for n in range(5)
    ]
    pipeline = Pipeline(tool.session_config(estimators=["rls"], publish_interval_s=1, monitoring=lives.EARLY))
    outputs = []
    for number in itertools.count():
        if (start := pipeline.next_index) >= 3600 * tool.sample_rate_hz:
            break
        kind = kinds[number % len(kinds)]
        path = {
            name: getattr(kind, name)
            for name in ("path", "stock_mm", "holes_mm", "radial_depth_mm", "direction")
        }
        for message in Dynamometer(tool.replace(seed=number, **path)).messages(50_000):
            if isinstance(message, Block):
                outputs += pipeline.push(replace(message, index=start + message.index))
            else:
                outputs += pipeline.command(message.model_copy(update={"index": start + message.index}))
    events = [(each.kind, round(each.time_s)) for each in outputs if each.type == "event"]
    shown = [each.wear.kc_percent for each in outputs if each.type == "estimate" and each.wear]
    print(f"an hour of healthy parts, {number} paths: events {events}")
    print(f"  wear shown: {min(shown):.1f} to {max(shown):.1f} %")


def worn_paths():
    """Three layers each, so that a corner, in which wear is not read, is a small part of the life."""
    rows, limits = [], {"wear_warning": 15, "wear_alarm": 30}
    for seed in (seed for seed in seeds(20) if PRESETS[seed % len(PRESETS)] != "trochoid"):
        scenario = random_path(seed, wear_percent=40, wear_after_s=4, layers=3)
        result = cuts.run(scenario, estimators=["rls"], monitoring=lives.EARLY, publish_interval_s=1)
        rise = 100 * (result.record.coefficients["kt"] / result.record.coefficients["kt"][0] - 1)
        late = [rise[each.index - 1] - limits[each.kind] for each in result.events if each.kind in limits]
        rows.append((result.kinds == [*limits], max(map(abs, late), default=np.inf)))
    once, miss = np.array(rows).T
    print(f"{len(rows)} paths with wear: events once {once.sum():.0f}")
    print(f"  both within 4 points {np.sum(miss <= 4)}; the worst {np.sort(miss)[-3:].round(1)}")


def recordings(figure=None):
    if not (folder := os.environ.get("CHIPWATCH_RECORDINGS")):
        print("recordings: CHIPWATCH_RECORDINGS is not set")
        return
    profiles = {}
    for name, reference in measured.REFERENCES.items():
        result, later = measured.run_recording(Path(folder), name)
        last, profiles[name] = result.last, result.pipeline.profile()
        own, star = ([cuts.kc(e, estimator) for e in later] for estimator in ALL[:2])
        print(
            f"| {name} | {np.mean(own):.0f} ({np.mean(own) / reference.kc - 1:+.1%}) "
            f"| {last.estimators['adaptive'].kc_std / cuts.kc(last):.1%} | {np.std(own) / np.mean(own):.1%} "
            f"| {np.mean(star) / reference.kc - 1:+.1%}, {np.std(star) / np.mean(star):.1%} "
            f"| {last.spindle_rpm:.1f} ({reference.rpm}) | {last.r2:.3f} ({reference.r2}) "
            f"| {last.runout_um:.1f} |"
        )
    if figure:
        draw(profiles, figure)


def draw(profiles, path):
    from matplotlib.figure import Figure

    figure = Figure((10, 3.2), layout="constrained")
    for axes, name in zip(
        figure.subplots(1, 3), ("bull-nose ap3", "Al 6061 quarter", "slot f900"), strict=True
    ):
        profile = profiles[name]
        for channel, colour in (("fx", "#0072b2"), ("fy", "#d55e00")):
            axes.plot(
                profile.angle_deg,
                profile.measured_n[channel],
                color=colour,
                alpha=0.45,
                linewidth=2.5,
                label=f"{channel} measured",
            )
            axes.plot(
                profile.angle_deg,
                profile.predicted_n[channel],
                color=colour,
                linewidth=1,
                linestyle="--",
                label=f"{channel} predicted",
            )
        axes.set(title=name, xlabel="tool angle, °", xticks=range(0, 361, 90))
    figure.axes[0].set_ylabel("force, N")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def main():
    named = {
        part.__name__: part
        for part in (
            adaptive,
            sweep,
            ringing,
            paths,
            ringing_paths,
            worn_paths,
            parts,
            wear,
            shift,
            recordings,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=named)
    parser.add_argument("--figure", help="draw the recordings into this PNG file")
    flags = parser.parse_args()
    for name in [flags.only] if flags.only else named:
        named[name](*[flags.figure] * (name == "recordings"))
