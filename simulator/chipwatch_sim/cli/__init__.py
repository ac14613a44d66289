"""The `chipwatch-sim` command."""

import io
import sys

import typer

from chipwatch.errors import ChipwatchError
from chipwatch_sim.cli.record import record
from chipwatch_sim.cli.stream import stream

app = typer.Typer(
    help="A virtual milling dynamometer.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(stream)
app.command()(record)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a Windows pipe has no Greek letters
        sys.stdout.reconfigure(errors="replace")
    try:
        app(prog_name="chipwatch-sim")
    except ChipwatchError as error:
        typer.echo(f"Error: {error}", err=True)
        raise SystemExit(1) from None
