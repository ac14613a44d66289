"""The `chipwatch-sim` command."""

import io
import sys

import typer

from chipwatch.errors import ChipwatchError
from chipwatch_sim.cli.machine import machine
from chipwatch_sim.cli.record import record
from chipwatch_sim.cli.stream import stream
from chipwatch_sim.study.command import study

app = typer.Typer(
    help="A virtual milling dynamometer, and the study of the estimators.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(stream)
app.command()(record)
app.command()(machine)
app.command()(study)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a Windows pipe has no Greek letters
        sys.stdout.reconfigure(errors="replace")
    try:
        app(prog_name="chipwatch-sim")
    except ChipwatchError as error:
        typer.echo(f"Error: {error}", err=True)
        raise SystemExit(1) from None
