"""How results are put into words, alike in the terminal and in the report."""

import math
from collections.abc import Sequence
from pathlib import Path

from chipwatch.analysis.mounting import as_toml, axes_of
from chipwatch.analysis.outcome import Outcome
from chipwatch.analysis.passes import Pass
from chipwatch.config import CutConfig, ToolConfig

SIGMAS = 2
"""Every ± that people see, in the terminal, the report and the page, is so many standard deviations."""
INTERVAL = "95 % interval, two standard deviations"


def unit_of(coefficient: str) -> str:
    if coefficient.startswith("m"):
        return ""
    if coefficient.endswith("e"):
        return "N/mm"
    return "N/mm²" if coefficient.endswith("c") else "N/mm² at h = 1 mm"


def figure(value: float) -> str:
    """Four significant digits, without an exponent."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:.{min(max(3 - math.floor(math.log10(abs(value))), 0), 4)}f}"


def with_interval(value: float, std: float | None) -> str:
    """`3384 ± 14`, as the page has it: no more decimals than the interval supports, and that rounded up."""
    if not std:
        return figure(value)
    supported = min(max(-math.floor(math.log10(SIGMAS * std / 3)), 0), 4)
    decimals = min(len(figure(value).partition(".")[2]), supported)
    interval = math.ceil(SIGMAS * std * 10**decimals - 1e-9) / 10**decimals
    return f"{value:.{decimals}f} ± {interval:.{decimals}f}"


def describe_tool(tool: ToolConfig) -> str:
    teeth = f"{tool.teeth} {'tooth' if tool.teeth == 1 else 'teeth'}"
    corner = f", corner radius {tool.corner_radius_mm:g} mm" if tool.corner_radius_mm else ""
    return f"{tool.diameter_mm:g} mm, {teeth}, helix {tool.helix_deg:g}°{corner}"


def describe_cut(tool: ToolConfig, cut: CutConfig) -> list[tuple[str, str]]:
    """Speed and feed in both their forms, and the removal rate, so that a slip shows."""
    feed = cut.feed_per_tooth_mm * tool.teeth * cut.spindle_rpm
    speed = math.pi * tool.diameter_mm * cut.spindle_rpm / 1000
    removed = feed * cut.axial_depth_mm * cut.radial_depth_mm / 1000
    kind = {"down": "down (climb)", "up": "up (conventional)"}[cut.direction]
    return [
        ("Cut", f"{cut.axial_depth_mm:g} mm deep, {cut.radial_depth_mm:.4g} mm wide, {kind} milling"),
        ("Spindle", f"{cut.spindle_rpm:.6g} rpm, or {speed:.4g} m/min"),
        (
            "Feed",
            f"{cut.feed_per_tooth_mm:.4g} mm a tooth, or {feed:.5g} mm/min; removes {removed:.3g} cm³/min",
        ),
    ]


def facts(outcome: Outcome) -> list[tuple[str, str]]:
    """The result as labelled lines. Of several passes, that of the last."""
    rows = []
    if last := outcome.last_pass:
        if len(outcome.passes) > 1:
            rows.append(("Pass", f"{len(outcome.passes)}, the last, in {Path(last.file).name}"))
        kc = with_interval(last.kc, last.kc_std)
        rows.append(("kc", f"{kc} N/mm² at a chip of {last.reference_chip_mm:.3g} mm"))
        for name, value in (last.coefficients or {}).items():
            rows.append((name, f"{with_interval(value, (last.std or {}).get(name))} {unit_of(name)}".strip()))
        rows.append(("±", INTERVAL))
        rows += _about_the_fit(last)
        rows.append(("Mean of", f"{outcome.estimate.lead}, from {last.from_s:.2f} s to {last.to_s:.2f} s"))
    samples = outcome.estimate.samples
    counts = [f"{count} {name}" for name, count in samples if count or name in ("received", "used")]
    return [*rows, ("Samples", ", ".join(counts))]


def _about_the_fit(last: Pass) -> list[tuple[str, str]]:
    rows = []
    if last.spindle_rpm is not None:
        rows.append(("Speed", f"{last.spindle_rpm:.1f} rpm"))
    if last.runout_um is not None:
        rows.append(("Run-out", f"{last.runout_um:.1f} µm"))
    if last.r2 is not None:
        rows.append(("Fit", f"R² {last.r2:.3f}"))
    if last.radial_depth_mm is not None:
        arc = f"from {last.entry_deg:.0f}° to {last.exit_deg:.0f}°"
        rows.append(("Engaged", f"{arc}, {last.radial_depth_mm:.3g} mm wide, on average"))
    for axis, modes in last.dynamometer.modes.items() if last.dynamometer else ():
        told = (
            f"{m.frequency_hz:.0f} Hz (damping {m.damping_ratio:.3f}, share {m.share:.2f})" for m in modes
        )
        rows += [(f"Modes {axis}", ", ".join(told))] if modes else []
    if last.wear is not None:
        rows.append(("Wear", f"{last.wear.in_words()} at the end ({last.wear.level})"))
    return rows


def set_up(outcome: Outcome) -> list[tuple[str, str]]:
    """What the result rests on."""
    config = outcome.recording.config
    rows = [("Tool", describe_tool(config.tool)), *describe_cut(config.tool, config.cut)]
    rows.append(("Columns", outcome.recording.describe_columns()))
    if config.signal.frame == "machine":
        axes = axes_of(outcome.estimate)
        is_found = config.signal.find_mounting and axes != config.signal.axes
        rows.append(("Axes", as_toml(axes) + ", found from the force" * is_found))
    return rows


def pass_table(passes: Sequence[Pass]) -> list[list[str]]:
    """A heading and a row for each pass, without the columns that are empty."""
    rows = [["Pass", "File", "Time, s", "kc, N/mm²", "Radial kc", "Wear", "VB, µm", "R²", "Warnings"]]
    for number, each in enumerate(passes, 1):
        wear = each.wear
        rows.append(
            [
                str(number),
                Path(each.file).name if passes[0].file != passes[-1].file else "",
                f"{each.start_s:.2f} to {each.end_s:.2f}",
                with_interval(each.kc, each.kc_std),
                "" if each.radial_kc is None else with_interval(each.radial_kc, each.radial_kc_std),
                "" if wear is None else f"{wear.in_words()}: {wear.level}",
                "" if each.vb_um is None else f"{each.vb_um:.4g}",
                "" if each.r2 is None else f"{each.r2:.3f}",
                " ".join(notice.code for notice in each.warnings),
            ]
        )
    filled = [i for i in range(len(rows[0])) if any(row[i] for row in rows[1:])]
    return [[row[i] for i in filled] for row in rows]


def as_text(outcome: Outcome) -> list[str]:
    """The lines for a terminal."""
    lines = []
    if len(outcome.passes) > 1:
        table = pass_table(outcome.passes)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table] + [""]
    events = [("Event", f"{event.time_s:.2f} s: {event.message}") for event in outcome.events]
    return lines + [f"{label:<9}{text}" for label, text in (*facts(outcome), *set_up(outcome), *events)]
