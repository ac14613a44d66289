"""The `chipwatch` command. Each subcommand imports what it needs when it runs, so help stays quick."""

import io
import sys
from importlib import metadata
from typing import Annotated

import typer

from chipwatch.cli import acquire, backup, calibrate, demo, identify, inspect, life, replay, serve, watch
from chipwatch.cli.file_output import say
from chipwatch.errors import ChipwatchError

app = typer.Typer(
    help="Identify milling force coefficients and tool wear from dynamometer signals.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(demo.demo)
app.command()(serve.serve)
app.command()(backup.backup)
app.command()(acquire.acquire)
app.command()(watch.watch)
app.command()(inspect.inspect)
app.command()(identify.identify)
app.command()(replay.replay)
app.command()(calibrate.calibrate)
app.add_typer(life.app, name="life")


def _show_version(asked: bool) -> None:
    if asked:
        say(f"chipwatch {metadata.version('chipwatch')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every code page has µ and ²
    try:
        app()
    except ChipwatchError as error:
        for line in f"Error: {error}".split("\n"):
            say(line, err=True)
        raise SystemExit(1) from None
