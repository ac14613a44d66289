"""The options of the commands that read recordings."""

from pathlib import Path
from typing import Annotated

import typer

_PANEL = "Columns (a name or a number from 1; --x=-COL flips the sign; --x Fx12+Fx34 adds)"


def _column(flag: str, text: str) -> object:
    return typer.Option(flag, metavar="COL", help=text, rich_help_panel=_PANEL, show_default=False)


File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="DynoWare or plain text, .lvm, .tdms, .mat, .npy, .npz or .xlsx.",
        show_default=False,
    ),
]
Config = Annotated[
    Path,
    typer.Option(
        "--config", help="Tool and cut, as TOML. `chipwatch inspect` writes a start.", show_default=False
    ),
]
X = Annotated[str | None, _column("--x", "One force in the cutting plane, or ft. By name if left out.")]
Y = Annotated[str | None, _column("--y", "The other, or fr. Which lies along the feed is found.")]
Z = Annotated[str | None, _column("--z", "Axial force, or `none`.")]
Angle = Annotated[str | None, _column("--angle", "Tool angle, or `none`. The column angle_deg if left out.")]
Tacho = Annotated[str | None, _column("--tacho", "One pulse a revolution, to take the angle from.")]
TachoDeg = Annotated[
    float | None,
    typer.Option(
        "--tacho-deg",
        help="The tool angle at the pulse. Found from the force if left out.",
        rich_help_panel=_PANEL,
    ),
]
From = Annotated[
    float | None, typer.Option("--from", metavar="S", help="Start so long after the first sample.")
]
To = Annotated[float | None, typer.Option("--to", metavar="S", help="Stop so long after the first sample.")]
Time = Annotated[str | None, _column("--time", "Time, or `none` to take the rows as consecutive.")]
Sheet = Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="The sheet of a workbook.")]
Scale = Annotated[
    float | None,
    typer.Option(
        "--scale", metavar="N_PER_UNIT", help="Newtons per unit. Replaces signal.scale and the file's unit."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
