"""The tool's path seen from above, with kc along it, as inline SVG."""

from collections import defaultdict
from itertools import pairwise

from chipwatch.analysis.trace import Trace
from chipwatch.analysis.wording import figure

SHADES = 5
LEAST_RANGE = 0.1
"""Of kc, over all shades, so that noise takes no colour."""


def path_figure(trace: Trace) -> str:
    steps = [
        (trace.positions[before.index], trace.positions[point.index], point)
        for before, point in pairwise(trace.points)
        if trace.positions[before.index] != trace.positions[point.index]
    ]
    kc = {
        point.index: value
        for *_, point in steps
        if point.coefficients_index == point.index and (value := point.estimators[point.lead].kc)
    }
    if not kc:
        return ""
    low = min(kc.values())
    width = max(max(kc.values()) - low, LEAST_RANGE * abs(low)) / SHADES
    strokes: dict[int | str, list[str]] = defaultdict(list, {"held": []})  # drawn first, underneath
    for start, end, point in steps:
        shade = min(int((kc[point.index] - low) / width), SHADES - 1) if point.index in kc else "held"
        strokes[shade].append(f"M{start.real:.5g},{-start.imag:.5g} {end.real:.5g},{-end.imag:.5g}")
    xs, ys = ([getattr(end, part) for step in steps for end in step[:2]] for part in ("real", "imag"))
    across, up = max(xs) - min(xs), max(ys) - min(ys)
    margin = 0.05 * max(across, up)
    box = f"{min(xs) - margin:.5g} {-max(ys) - margin:.5g} {across + 2 * margin:.5g} {up + 2 * margin:.5g}"
    keys = [(shade, figure(low + (shade + 0.5) * width)) for shade in range(SHADES)]
    legend = "".join(
        f'<span class="key shade-{shade}">{text}</span>' for shade, text in [*keys, ("held", "held")]
    )
    lines = "".join(
        f'<path class="travel shade-{shade}" d="{"".join(parts)}"/>' for shade, parts in strokes.items()
    )
    return (
        f'<figure class="wide"><figcaption><b>kc along {across:.3g} × {up:.3g} mm, N/mm²</b>{legend}'
        f'</figcaption><svg class=path viewBox="{box}" role="img" aria-label="Path">{lines}</svg></figure>'
    )
