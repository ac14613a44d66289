"""The report on a recording: one HTML file that needs nothing else."""

import math
from collections import deque
from dataclasses import dataclass
from html import escape
from importlib.metadata import version
from importlib.resources import files
from typing import TYPE_CHECKING

from chipwatch.analysis.charts import Series, chart
from chipwatch.analysis.run import Outcome
from chipwatch.analysis.wording import facts, unit_of
from chipwatch.protocol.results import Estimate, Profile, Waveform
from chipwatch.recordings.encoding import printable
from chipwatch.recordings.recording import Recording

if TYPE_CHECKING:
    from chipwatch.session.pipeline import Pipeline

MAX_POINTS = 1200
_SNAPSHOTS = 24
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


@dataclass(frozen=True)
class _Snapshot:
    index: int
    time_s: float
    profile: Profile | None
    waveform: Waveform | None


class Report:
    """Collects what the report shows while a recording runs, in bounded memory."""

    def __init__(self, recording: Recording, pipeline: "Pipeline") -> None:
        self._recording = recording
        self._pipeline = pipeline
        self._points: list[Estimate] = []
        self._spacing = 1
        self._last: Estimate | None = None
        self._snapshots: deque[_Snapshot] = deque()
        config = recording.config
        self._revolution = 60 * config.signal.sample_rate_hz / config.cut.spindle_rpm

    def look(self, estimate: Estimate) -> None:
        if self._last and (estimate.coefficients_index or 0) < (self._last.coefficients_index or 0):
            self._roll_back(estimate.coefficients_index or 0)
        self._last = estimate
        self._keep(estimate)
        if estimate.state == "tracking":
            self._snapshot(estimate)

    def _roll_back(self, index: int) -> None:
        """What was seen as the tool left the work is no picture of the cut."""
        while self._points and (self._points[-1].coefficients_index or 0) > index:
            self._points.pop()
        while len(self._snapshots) > 1 and self._snapshots[-1].index > index:
            self._snapshots.pop()

    def _keep(self, estimate: Estimate) -> None:
        if self._is_due(estimate):
            self._points.append(estimate)
        if len(self._points) > MAX_POINTS:
            points, self._points = self._points, []
            self._spacing = max(self._spacing, 2 * (points[-1].index - points[0].index) // MAX_POINTS)
            for point in points:
                self._points += [point] if self._is_due(point) else []
            if len(self._points) > 0.9 * MAX_POINTS:  # hundreds of short cuts
                self._points = self._points[::2]

    def _is_due(self, estimate: Estimate) -> bool:
        if not self._points or self._points[-1].state != estimate.state:
            return True
        return estimate.state == "tracking" and estimate.index >= self._points[-1].index + self._spacing

    def _snapshot(self, estimate: Estimate) -> None:
        """They thin out with age, so that one is left however far the estimates are rolled back."""
        wait = self._revolution * max(0.5, estimate.samples.used / self._revolution / 100)
        if self._snapshots and estimate.index < self._snapshots[-1].index + wait:
            return
        profile, waveform = self._pipeline.profile(), self._pipeline.waveform()
        if profile or waveform:
            self._snapshots.append(_Snapshot(estimate.index, estimate.time_s, profile, waveform))
        if len(self._snapshots) > _SNAPSHOTS:
            self._snapshots = deque(list(self._snapshots)[::2])

    def html(self, outcome: Outcome) -> str:
        title = escape(printable(self._recording.table.path.name))
        name = self._recording.config.name
        style = files(__package__).joinpath("report.css").read_text("utf-8")
        rows = facts(outcome) if outcome.summary.kc is not None else [("kc", "no result"), *facts(outcome)]
        sections = [
            f"<h1>{title}</h1><p>{escape(name) + ' · ' if name else ''}Chipwatch {version('chipwatch')}</p>",
            _table(rows, "result"),
            _warnings(outcome),
            self._forces(),
            self._coefficients(outcome),
            "<h2>Set-up</h2>" + _table(self._set_up(), "set-up"),
        ]
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><link rel="icon" href="data:,">'
            f"<title>{title} · Chipwatch</title><style>\n{style}</style></head><body><main>\n"
            + "\n".join(sections)
            + "\n</main></body></html>\n"
        )

    def _forces(self) -> str:
        if not self._snapshots:
            return ""
        snapshot, text = self._snapshots[-1], ""
        if waveform := snapshot.waveform:
            text += "<h2>Measured against predicted force</h2><p>One revolution, sample by sample.</p>"
            text += _pairs("Time, s", waveform.time_s, waveform)
        if profile := snapshot.profile:
            text += "<h2>Force over tool angle</h2>"
            text += f"<p>The mean of the revolutions before {snapshot.time_s:.2f} s, on the model's axes.</p>"
            text += _pairs("Tool angle, degrees", profile.angle_deg, profile, x_step=90)
        return text

    def _coefficients(self, outcome: Outcome) -> str:
        summary, estimators = outcome.summary, self._recording.config.estimators
        if summary.coefficients is None or summary.from_s is None or summary.to_s is None:
            return ""
        shade = summary.from_s, summary.to_s
        kc = [self._series(estimator, "kc", f"series{n}") for n, estimator in enumerate(estimators)]
        charts = [chart("kc, N/mm²", "Time, s", kc, width=984, shade=shade)]
        for name in summary.coefficients:
            line = self._series(estimators[0], name, "series0")
            charts.append(chart(f"{name}, {unit_of(name)}".strip(", "), "Time, s", [line], shade=shade))
        return (
            "<h2>Coefficients</h2><p>Bands are two standard deviations either way. The result above is the "
            f'mean over the grey stretch.</p><div class="charts">{"".join(charts)}</div>'
        )

    def _series(self, estimator: str, name: str, style: str) -> Series:
        values, bands = [], []
        for point in self._points:
            found = point.estimators[estimator]
            value = found.kc if name == "kc" else (found.coefficients or {}).get(name)
            std = found.kc_std if name == "kc" else (found.std or {}).get(name)
            values.append(value if value is not None and point.state == "tracking" else math.nan)
            bands.append(2 * (std or 0.0) if estimator == point.lead else 0.0)
        return Series(estimator, style, [point.time_s for point in self._points], values, bands)

    def _set_up(self) -> list[tuple[str, str]]:
        recording = self._recording
        tool, cut, signal = recording.config.tool, recording.config.cut, recording.config.signal
        return [
            ("File", f"{recording.table.format}, {signal.sample_rate_hz:g} Hz"),
            ("Columns", recording.describe_columns()),
            (
                "Tool",
                f"{tool.diameter_mm:g} mm, {tool.teeth} {'tooth' if tool.teeth == 1 else 'teeth'}, "
                f"helix {tool.helix_deg:g}°, corner radius {tool.corner_radius_mm:g} mm",
            ),
            (
                "Cut",
                f"{cut.spindle_rpm:g} rpm, {cut.feed_per_tooth_mm:g} mm a tooth, "
                f"{cut.axial_depth_mm:g} mm deep, {cut.radial_depth_mm:g} mm wide, {cut.direction} milling",
            ),
            ("Model", f"{recording.config.model}, {signal.frame} frame"),
        ]


def _table(rows: list[tuple[str, str]], style: str) -> str:
    cells = "".join(
        f'<tr><th scope="row">{escape(a)}</th><td>{escape(printable(b))}</td></tr>' for a, b in rows
    )
    return f'<table class="{style}">{cells}</table>'


def _warnings(outcome: Outcome) -> str:
    items = [(notice.code, notice.message) for notice in outcome.estimate.warnings]
    items += [(event.kind, f"At {event.time_s:.2f} s: {event.message}") for event in outcome.events]
    listed = "".join(f"<li><code>{escape(a)}</code> {escape(printable(b))}</li>" for a, b in items)
    return "<h2>Warnings</h2>" + (f'<ul class="warnings">{listed}</ul>' if items else "<p>None.</p>")


def _pairs(x_label: str, x: list[float], forces: Profile | Waveform, x_step: float | None = None) -> str:
    stride = len(x) // (2 * MAX_POINTS) + 1
    charts = []
    for channel, measured in forces.measured_n.items():
        series = [
            Series("predicted", "series0", x[::stride], forces.predicted_n[channel][::stride]),
            Series("measured", "measured", x[::stride], measured[::stride]),
        ]
        charts.append(chart(f"{channel.capitalize()}, N", x_label, series, x_step=x_step))
    return f'<div class="charts">{"".join(charts)}</div>'
