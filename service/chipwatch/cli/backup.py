"""`chipwatch backup`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from chipwatch.cli.file_output import say
from chipwatch.errors import InputError


def backup(
    target: Annotated[Path, typer.Argument(help="A new file, or a folder that can later be the --data-dir.")],
    data_dir: Annotated[
        Path | None,
        typer.Option(
            envvar="CHIPWATCH_DATA_DIR", help="Folder of the store.", show_default="the user's data folder"
        ),
    ] = None,
) -> None:
    """Copy the store, with every session's history and state. The service may go on running."""
    from chipwatch.server.settings import default_data_dir
    from chipwatch.storage.sqlite.backup import back_up
    from chipwatch.storage.sqlite.file import FILE_NAME

    if os.environ.get("CHIPWATCH_NATS"):
        raise InputError(
            "no_store", "with CHIPWATCH_NATS set, the store is in NATS: use `nats account backup`"
        )
    if target.is_dir() or not (target.suffix or target.exists()):
        target /= FILE_NAME
    back_up(data_dir or default_data_dir(), target)
    say(f"Wrote {target}, {target.stat().st_size / 1e6:.1f} MB")
