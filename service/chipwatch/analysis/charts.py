"""Line charts as inline SVG: they need no script, and they print."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import groupby

import numpy as np

HEIGHT = 250
_LEFT, _RIGHT, _TOP, _BOTTOM = 54, 16, 10, 40


@dataclass(frozen=True)
class Series:
    label: str
    style: str
    """A CSS class."""
    x: Sequence[float]
    y: Sequence[float]
    """NaN breaks the line."""
    band: Sequence[float] | None = None
    """Half its width."""
    marked: bool = False
    """Each point is a result of its own, and gets a dot."""


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    start: float
    end: float

    def at(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low)
        return round(self.start + min(max(share, -10), 10) * (self.end - self.start), 1)

    def ticks(self, step: float | None = None) -> list[float]:
        rough = (self.high - self.low) / 6
        decade = math.pow(10, math.floor(math.log10(rough)))
        step = step or decade * next(factor for factor in (1, 2, 5, 10) if factor * decade >= rough)
        return [n * step for n in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]


def _y_range(series: Sequence[Series]) -> tuple[float, float]:
    """Estimates start far off and with wide bands; those first ones may leave the chart."""
    edges: list[float] = []
    for line in series:
        y = np.asarray(line.y)
        known = np.isfinite(y)
        if line.band is None or line.marked:
            edges += y[known].tolist()
        elif known.any():
            settled = slice(int(known.sum()) // 20, None)
            y, band = y[known][settled], np.nan_to_num(np.asarray(line.band)[known][settled])
            band = np.minimum(band, 2 * np.median(band))
            edges += [float((y - band).min()), float((y + band).max())]
    low, high = min(edges, default=0.0), max(edges, default=1.0)
    margin = max(0.06 * (high - low), 1e-3 * abs(high), 1e-6)
    return low - margin, high + margin


def _paths(line: Series, x: _Axis, y: _Axis) -> str:
    points = zip(line.x, line.y, line.band or [0.0] * len(line.x), strict=True)
    strokes, areas = [], []
    for known, group in groupby(points, key=lambda point: math.isfinite(point[1])):
        if known:
            run = [(x.at(a), b, width if math.isfinite(width) else 0.0) for a, b, width in group]
            strokes.append("M" + " ".join(f"{a},{y.at(b)}" for a, b, _ in run) + "h0")
            outline = [(a, b + width) for a, b, width in run] + [(a, b - width) for a, b, width in run[::-1]]
            areas.append("M" + " ".join(f"{a},{y.at(b)}" for a, b in outline) + "z")
    band = f'<path class="band" d="{"".join(areas)}"/>' if line.band else ""
    dots = ""
    if line.marked:
        places = (f"M{x.at(a)},{y.at(b)}h0" for a, b in zip(line.x, line.y, strict=True) if math.isfinite(b))
        dots = f'<path class="dots" d="{"".join(places)}"/>'
    return f'<g class="{line.style}">{band}<path class="line" d="{"".join(strokes)}"/>{dots}</g>'


def chart(
    title: str,
    x_label: str,
    series: Sequence[Series],
    *,
    width: int = 480,
    x_step: float | None = None,
    shades: Sequence[tuple[float, float]] = (),
) -> str:
    """One figure. The first series is drawn on top."""
    low = min((min(line.x) for line in series if line.x), default=0.0)
    high = max((max(line.x) for line in series if line.x), default=1.0)
    if x_step:
        low, high = x_step * math.floor(low / x_step), x_step * math.ceil(high / x_step)
    elif any(line.marked for line in series):
        low, high = low - 0.01 * (high - low), high + 0.01 * (high - low)
    x = _Axis(low, max(high, low + 1e-6), _LEFT, width - _RIGHT)
    y = _Axis(*_y_range(series), HEIGHT - _BOTTOM, _TOP)
    area = f"{x.start} {y.end} {x.end - x.start} {y.start - y.end}"
    place = f'x="{x.start}" y="{y.end}" width="{x.end - x.start}" height="{y.start - y.end}"'
    parts = []
    for shade in shades:
        left, right = (x.at(min(max(value, x.low), x.high)) for value in shade)
        parts.append(f'<path class="shade" d="M{left},{y.end}H{right}V{y.start}H{left}z"/>')
    for value in y.ticks():
        parts.append(f'<path class="grid" d="M{x.start},{y.at(value)}H{x.end}"/>')
        parts.append(
            f'<text x="{x.start - 6}" y="{y.at(value) + 4:.1f}" text-anchor="end">{value:.7g}</text>'
        )
    for value in x.ticks(x_step):
        parts.append(f'<path class="axis" d="M{x.at(value)},{y.start}v4"/>')
        parts.append(f'<text x="{x.at(value)}" y="{y.start + 17}" text-anchor="middle">{value:.7g}</text>')
    parts.append(f'<path class="axis" d="M{x.start},{y.start}H{x.end}"/>')
    parts.append(
        f'<text x="{(x.start + x.end) / 2}" y="{HEIGHT - 5}" text-anchor="middle">{escape(x_label)}</text>'
    )
    # A nested viewport clips the lines to the axes.
    parts.append(
        f'<svg {place} viewBox="{area}">{"".join(_paths(line, x, y) for line in series[::-1])}</svg>'
    )
    legend = "".join(
        f'<span class="key {line.style}">{escape(line.label)}</span>' for line in series if line.label
    )
    caption = f"<figcaption><b>{escape(title)}</b>{legend}</figcaption>"
    drawing = f'<svg viewBox="0 0 {width} {HEIGHT}" role="img" aria-label="{escape(title)}">'
    return f"<figure{' class=wide' if width > 480 else ''}>{caption}{drawing}{''.join(parts)}</svg></figure>"
