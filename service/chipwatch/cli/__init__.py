"""The `chipwatch` command. Each subcommand imports what it needs when it runs, so help stays quick."""

import typer
from rich.console import Console

from chipwatch.errors import ChipwatchError

app = typer.Typer(
    help="Identify milling force coefficients and tool wear from dynamometer signals.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def main() -> None:
    try:
        app()
    except ChipwatchError as error:
        Console(stderr=True, soft_wrap=True).print(f"Error: {error}", markup=False, highlight=False)
        raise SystemExit(1) from None
