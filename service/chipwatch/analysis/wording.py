"""How results are put into words, alike in the terminal and in the report."""

import math

from chipwatch.analysis.run import Outcome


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


def facts(outcome: Outcome) -> list[tuple[str, str]]:
    """The result as labelled lines."""
    last, summary = outcome.estimate, outcome.summary
    rows = []
    if summary.kc is not None:
        band = "" if summary.kc_std is None else f" ± {summary.kc_std:.{0 if summary.kc_std >= 10 else 1}f}"
        rows.append(("kc", f"{figure(summary.kc)}{band} N/mm² at a chip of {last.reference_chip_mm:.3g} mm"))
        values = summary.coefficients or {}
        rows += [(name, f"{figure(value)} {unit_of(name)}".strip()) for name, value in values.items()]
    if summary.spindle_rpm is not None:
        rows.append(("Speed", f"{summary.spindle_rpm:.1f} rpm"))
    if summary.runout_um is not None:
        rows.append(("Run-out", f"{summary.runout_um:.1f} µm"))
    if summary.r2 is not None:
        rows.append(("Fit", f"R² {summary.r2:.3f}"))
    if summary.kc is not None:
        rows.append(("Mean of", f"{last.lead}, from {summary.from_s:.2f} s to {summary.to_s:.2f} s"))
    if last.wear is not None:
        rows.append(("Wear", f"kc {last.wear.kc_percent:+.1f} % at the end ({last.wear.level})"))
    counts = [f"{count} {name}" for name, count in last.samples if count or name in ("received", "used")]
    rows.append(("Samples", ", ".join(counts)))
    return rows
