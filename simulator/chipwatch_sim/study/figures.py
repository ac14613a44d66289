"""The paper's three figures, from our results. Needs matplotlib (the `plots` extra)."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chipwatch_sim.scenario import Case
from chipwatch_sim.study import paper
from chipwatch_sim.study.monte_carlo import Results
from chipwatch_sim.study.trial import Trial

_COLOURS = ("#e69f00", "#0072b2", "#d55e00", "#009e73")


def _signals(trials: dict[Case, Trial]) -> Figure:
    figure = Figure((9, 4.5), layout="constrained")
    noisy, clean = figure.subplots(2, sharex=True, sharey=True)
    noisy.plot(trials["static"].noisy(0)[0], color="grey", linewidth=0.6, label="static, with noise")
    for (case, trial), colour in zip(trials.items(), _COLOURS, strict=False):
        clean.plot(trial.clean[0], color=colour, linewidth=1, label=case)
    for axes in (noisy, clean):
        axes.set(ylabel="Ft, N", ylim=(-130, 860))
        axes.legend(loc="upper center", ncols=3, frameon=False)
    clean.set_xlabel("sample")
    return figure


def _tubes(axes: Axes, results: Results, case: Case, row: int) -> None:
    for method, colour in zip(paper.DRAWN, _COLOURS, strict=True):
        cell = results[method, case]
        if cell.rms_n is not None:
            mean, band, faint = cell.mean[row], 2 * cell.sigma[row], method.estimator == "rls"
            axes.fill_between(
                np.arange(mean.size),
                mean - band,
                mean + band,
                color=colour,
                alpha=0.08 if faint else 0.2,
                linewidth=0,
            )
            axes.plot(mean, color=colour, linewidth=0.5 if faint else 1.1, label=method.label)


def _errors(results: Results) -> Figure:
    figure = Figure((9, 6.5), layout="constrained")
    panels = figure.subplots(3, sharex=True)
    for axes, case in zip(panels, paper.CASES, strict=True):
        _tubes(axes, results, case, 0)
        axes.set(ylabel=f"{case}\nΔFt ± 2σ, N", ylim=(-60, 60))
    panels[-1].set_xlabel("used sample")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def _coefficients(results: Results, trials: dict[Case, Trial]) -> Figure:
    figure = Figure((9, 7), layout="constrained")
    panels = figure.subplots(3, 2, sharex=True)
    for (k_axes, m_axes), case in zip(panels, paper.CASES, strict=True):
        for row, axes in enumerate((k_axes, m_axes)):
            _tubes(axes, results, case, row + 1)
            axes.plot(trials[case].truth[row], "k--", linewidth=1.1, label="truth")
        k_axes.set(ylabel=f"{case}\nkt ± 2σ", ylim=(1000, 2600))
        m_axes.set(ylabel="mt ± 2σ", ylim=(0.05, 0.42))
    for axes in panels[-1]:
        axes.set_xlabel("used sample")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    return figure


def draw(results: Results, folder: Path) -> list[Path]:
    trials = {case: Trial(case) for case in paper.CASES}
    figures = {
        "signals": _signals(trials),
        "errors": _errors(results),
        "coefficients": _coefficients(results, trials),
    }
    paths = [folder / f"study-{name}.png" for name in figures]
    for figure, path in zip(figures.values(), paths, strict=True):
        figure.savefig(path, dpi=100)
    return paths
