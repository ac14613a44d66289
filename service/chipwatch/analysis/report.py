"""The report on a recording or a series: one HTML file that needs nothing else."""

import math
from collections.abc import Sequence
from contextlib import suppress
from html import escape
from importlib.metadata import version
from importlib.resources import files
from itertools import accumulate

import numpy as np

from chipwatch.analysis.charts import Series, chart
from chipwatch.analysis.outcome import Outcome
from chipwatch.analysis.passes import Pass
from chipwatch.analysis.path_figure import path_figure
from chipwatch.analysis.response import gain
from chipwatch.analysis.teaching import cutting_times_s
from chipwatch.analysis.trace import MAX_POINTS, Trace
from chipwatch.analysis.wording import INTERVAL, SIGMAS, facts, pass_table, set_up, unit_of
from chipwatch.errors import InputError
from chipwatch.protocol.results import Profile, Waveform
from chipwatch.recordings.encoding import printable

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_WHOLE_PAGE = "body { margin: 0; } main { min-height: 100vh; }"
_WIDE = 984


def report(outcome: Outcome, trace: Trace) -> str:
    recording, config = outcome.recording, outcome.recording.config
    names = {each.file for each in outcome.passes} | {failure.file for failure in outcome.failures}
    name = escape(printable(recording.table.path.name))
    title = f"{len(names)} recordings" if len(names) > 1 else name
    about_file = [
        ("File", f"{recording.table.format}, {config.signal.sample_rate_hz:g} Hz"),
        ("Model", f"{config.model}, {config.signal.frame} frame"),
    ]
    sections = [
        f"<h1>{title}</h1><p>{escape(config.name) + ' · ' if config.name else ''}"
        f"Chipwatch {version('chipwatch')}</p>",
        _result(outcome),
        _warnings(outcome),
        _wear(outcome.passes),
        _passes(outcome.passes),
        _whole_recording(outcome, trace, name),
        _forces(trace),
        _engagement(trace),
        _response(outcome),
        _coefficients(outcome, trace),
        "<h2>Set-up</h2>" + _table(set_up(outcome) + about_file, "set-up"),
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><link rel="icon" href="data:,">'
        f"<title>{title} · Chipwatch</title><style>\n{_style()}{_WHOLE_PAGE}</style>"
        '</head><body><main class="chipwatch">\n' + "\n".join(sections) + "\n</main></body></html>\n"
    )


def in_brief(outcome: Outcome, trace: Trace) -> str:
    """For a notebook, whose page it shares."""
    name = escape(printable(outcome.recording.table.path.name))
    picture = _wear(outcome.passes) or _whole_recording(outcome, trace, name)
    sections = _result(outcome), _warnings(outcome), picture, _passes(outcome.passes)
    return f'<style>{_style()}</style><div class="chipwatch">{"".join(sections)}</div>'


def _style() -> str:
    return files(__package__).joinpath("report.css").read_text("utf-8")


def _table(rows: list[tuple[str, str]], style: str) -> str:
    cells = "".join(
        f'<tr class="{"headline" * (a == "kc")}">'
        f'<th scope="row">{escape(a)}</th><td>{escape(printable(b))}</td></tr>'
        for a, b in rows
    )
    return f'<table class="{style}">{cells}</table>'


def _charts(figures: Sequence[str]) -> str:
    return f'<div class="charts">{"".join(figures)}</div>'


def _result(outcome: Outcome) -> str:
    return _table(facts(outcome) if outcome.passes else [("kc", "no result"), *facts(outcome)], "result")


def _warnings(outcome: Outcome) -> str:
    items = [(notice.code, notice.message) for notice in outcome.estimate.warnings]
    items += [(event.kind, f"At {event.time_s:.2f} s: {event.message}") for event in outcome.events]
    texts = [
        (code, "<br>".join(escape(printable(line)) for line in text.split("\n"))) for code, text in items
    ]
    listed = "".join(f"<li><code>{escape(code)}</code> {text}</li>" for code, text in texts)
    return "<h2>Warnings and events</h2>" + (
        f'<ul class="warnings">{listed}</ul>' if items else "<p>None.</p>"
    )


def _passes(passes: Sequence[Pass]) -> str:
    if len(passes) < 2:
        return ""
    heading, *rows = ([escape(printable(cell)) for cell in row] for row in pass_table(passes))
    head = "".join(f'<th scope="col">{cell}</th>' for cell in heading)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    table = f'<table class="passes"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    return f'<h2>Passes</h2><div class="scrolls">{table}</div>'


def _wear(passes: Sequence[Pass]) -> str:
    if len(passes) < 2:
        return ""
    times = list(accumulate(each.end_s - each.start_s for each in passes))
    label = "Recorded cutting time, s"
    if any(each.cutting_time_s is not None for each in passes):
        with suppress(InputError):  # the table's times do not rise
            times, label = [time_s / 60 for time_s in cutting_times_s(passes)], "The tool's cutting time, min"
    figures = [chart("kc, N/mm²", label, _both_kc(passes, times), width=_WIDE)]
    if len({each.reference_chip_mm for each in passes}) > 1:
        rises = [each.wear.kc_percent if each.wear else math.nan for each in passes]
        line = Series("kc", "series0", times, rises, marked=True)
        figures.append(chart("Rise at the first pass's chip thickness, %", label, [line], width=_WIDE))
    if len(measured := sorted((e for e in passes if e.vb_um is not None), key=lambda e: e.vb_um or 0)) > 1:
        flank = [each.vb_um or 0.0 for each in measured]
        figures.append(chart("kc over flank wear, N/mm²", "VB, µm", _both_kc(measured, flank), width=_WIDE))
    return f"<h2>Wear curve</h2><p>One point a pass. Bands are the {INTERVAL}.</p>{_charts(figures)}"


def _both_kc(passes: Sequence[Pass], x: Sequence[float]) -> list[Series]:
    return [
        Series(
            label,
            f"series{n}",
            x,
            [getattr(each, name) or math.nan for each in passes],
            [SIGMAS * (getattr(each, f"{name}_std") or 0.0) for each in passes],
            marked=True,
        )
        for n, (name, label) in enumerate((("kc", "tangential"), ("radial_kc", "radial")))
    ]


def _averaged(outcome: Outcome) -> list[tuple[float, float]]:
    path = str(outcome.recording.table.path)
    return [(each.from_s, each.to_s) for each in outcome.passes if each.file == path]


def _whole_recording(outcome: Outcome, trace: Trace, name: str) -> str:
    signal = outcome.recording.signal
    numbers, forces = trace.envelope.zigzag()
    times, shades = (numbers / signal.sample_rate_hz).tolist(), _averaged(outcome)
    channels = ("ft", "fr", "fz") if signal.frame == "edge" else ("fx", "fy", "fz")
    figures = [
        chart(
            f"Channel {channel}, N",
            "Time, s",
            [Series("", "measured", times, force)],
            width=_WIDE,
            shades=shades,
        )
        for channel, force in zip(channels, forces.tolist(), strict=False)
    ]
    text = f"{name}, as it was read." + (" The results are means over the grey stretches." if shades else "")
    return f"<h2>The whole recording</h2><p>{text}</p>{_charts(figures)}"


def _forces(trace: Trace) -> str:
    if not trace.snapshots:
        return ""
    snapshot, text = trace.snapshots[-1], ""
    if waveform := snapshot.waveform:
        text += "<h2>Measured against predicted force</h2><p>One revolution, sample by sample.</p>"
        text += _pairs("Time, s", waveform.time_s, waveform)
    if profile := snapshot.profile:
        text += "<h2>Force over tool angle</h2>"
        text += f"<p>The mean of the revolutions before {snapshot.time_s:.2f} s, on the model's axes.</p>"
        text += _pairs("Tool angle, degrees", profile.angle_deg, profile, x_step=90)
    return text


def _pairs(x_label: str, x: list[float], forces: Profile | Waveform, x_step: float | None = None) -> str:
    stride = len(x) // (2 * MAX_POINTS) + 1
    figures = []
    for channel, measured in forces.measured_n.items():
        series = [
            Series("predicted", "series0", x[::stride], forces.predicted_n[channel][::stride]),
            Series("measured", "measured", x[::stride], measured[::stride]),
        ]
        figures.append(chart(f"{channel.capitalize()}, N", x_label, series, x_step=x_step))
    return _charts(figures)


def _engagement(trace: Trace) -> str:
    if not any(point.engagement for point in trace.points):
        return ""
    times = [point.time_s for point in trace.points]

    def line(label: str, name: str, style: int) -> Series:
        values = np.array([getattr(point.engagement, name, math.nan) for point in trace.points])
        known = np.isfinite(values)
        values[known] = np.unwrap(values[known], period=360)
        return Series(label, f"series{style}", times, values.tolist())

    arc = [line("entry", "entry_deg", 0), line("exit", "exit_deg", 1)]
    figures = [
        chart("Engaged arc, degrees", "Time, s", arc),
        chart("Feed direction, degrees", "Time, s", [line("", "feed_direction_deg", 0)]),
        path_figure(trace),
    ]
    return (
        "<h2>Engagement and path</h2><p>The path is a sketch on the model's axes, from the feed's direction "
        f"and the stated feed. Moves in air are left out.</p>{_charts(figures)}"
    )


def _response(outcome: Outcome) -> str:
    last = outcome.last_pass
    modes = last.dynamometer.modes if last and last.dynamometer else {}
    peaks = [mode.frequency_hz for axis in modes.values() for mode in axis]
    if last is None or not peaks:
        return ""
    teeth_hz = outcome.recording.config.tool.teeth * (last.spindle_rpm or last.cut.spindle_rpm) / 60
    hz = np.union1d(np.linspace(0, max(1.6 * max(peaks), 1.2 * teeth_hz), 600), peaks)
    lines = [
        Series(axis, f"series{n}", hz.tolist(), gain(modes[axis], hz).tolist())
        for n, axis in enumerate(modes)
    ]
    width = hz[-1] / 1000
    harmonics = [(at - width, at + width) for at in np.arange(teeth_hz, hz[-1], teeth_hz)[:40].tolist()]
    return (
        "<h2>The dynamometer's response</h2><p>From the modes found in the cut, on the model's axes. Grey "
        f"lines are the tooth passing, {teeth_hz:.0f} Hz, and its harmonics.</p>"
        + _charts([chart("Shown over true force", "Frequency, Hz", lines, width=_WIDE, shades=harmonics)])
    )


def _coefficients(outcome: Outcome, trace: Trace) -> str:
    if outcome.last_pass is None:
        return ""
    estimators, shades = outcome.recording.config.estimators, _averaged(outcome)
    kc = [_over_time(trace, estimator, "kc", f"series{n}") for n, estimator in enumerate(estimators)]
    figures = [chart("kc, N/mm²", "Time, s", kc, width=_WIDE, shades=shades)]
    for name in outcome.last_pass.coefficients or {}:
        line = _over_time(trace, estimators[0], name, "series0")
        figures.append(chart(f"{name}, {unit_of(name)}".strip(", "), "Time, s", [line], shades=shades))
    return f"<h2>Coefficients</h2><p>Bands are the {INTERVAL}.</p>{_charts(figures)}"


def _over_time(trace: Trace, estimator: str, name: str, style: str) -> Series:
    values, bands = [], []
    for point in trace.points:
        found = point.estimators[estimator]
        value = found.kc if name == "kc" else (found.coefficients or {}).get(name)
        std = found.kc_std if name == "kc" else (found.std or {}).get(name)
        values.append(value if value is not None and point.state == "tracking" else math.nan)
        bands.append(SIGMAS * (std or 0.0) if estimator == point.lead else 0.0)
    return Series(estimator, style, [point.time_s for point in trace.points], values, bands)
