"""`chipwatch-sim study`."""

import importlib.util
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from chipwatch.errors import InputError

if TYPE_CHECKING:
    from chipwatch_sim.study.monte_carlo import Results


def study(
    runs: Annotated[int, typer.Option(min=1, help="First ensembles for each cell.")] = 1000,
    seed: Annotated[int, typer.Option(min=0, max=2**62, help="Seed of the first run.")] = 0,
    figures: Annotated[
        Path | None, typer.Option(help="Folder for the figures; `study` by default, and none with --json.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the table as JSON.")] = False,
) -> None:
    """Run the paper's Monte Carlo study, and print our table beside the paper's."""
    from chipwatch_sim.study import monte_carlo, paper

    notes = Console(stderr=True, soft_wrap=True, markup=False, highlight=False)
    folder = _figure_folder(figures, as_json, notes)
    with Progress(console=notes, transient=True) as progress:
        task = progress.add_task("Running", total=runs * len(paper.METHODS) * len(paper.CASES))
        results = monte_carlo.run(runs, seed, progress=lambda: progress.advance(task))
    if as_json:
        items = [
            {"estimator": method.estimator, "step": method.step, "lambda": method.inflation_lambda}
            | {"case": case, "rms_n": cell.rms_n, "diverged": cell.diverged}
            for (method, case), cell in results.items()
        ]
        print(json.dumps({"items": items}))
    else:
        Console().print(_table(results))
    if folder:
        from chipwatch_sim.study.figures import draw

        notes.print("Figures: " + ", ".join(map(str, draw(results, folder))))


def _figure_folder(asked: Path | None, as_json: bool, notes: Console) -> Path | None:
    """Settled before the run, so that a long run is not lost to it."""
    if asked is None and as_json:
        return None
    if importlib.util.find_spec("matplotlib") is None:
        message = 'The figures need matplotlib: install the "plots" extra.'
        if asked:
            raise InputError("missing_extra", message)
        notes.print(message)
        return None
    folder = asked or Path("study")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError("bad_folder", f"cannot create {folder} for the figures: {error.strerror}") from None
    return folder


def _table(results: "Results") -> Table:
    from chipwatch_sim.study import monte_carlo, paper

    deviations = [abs(value) for value in monte_carlo.deviations(results).values()]
    mean = sum(deviations) / len(deviations)
    caption = f"Deviation from the paper: mean {mean:.1%}, largest {max(deviations):.1%}"
    table = Table("method", *paper.CASES, title="rms of ΔFt in N: ours (the paper's)", caption=caption)
    table.columns[0].no_wrap = True
    for method in paper.METHODS:
        texts = []
        for number, case in enumerate(paper.CASES):
            cell = results[method, case]
            text = "-" if cell.rms_n is None else f"{cell.rms_n:.1f}"
            text += f" ({paper.RESULTS[method][number]})" if method in paper.RESULTS else ""
            texts.append(text + (f", {cell.diverged / cell.runs:.0%} diverged" if cell.diverged else ""))
        table.add_row(method.label, *texts)
    return table
