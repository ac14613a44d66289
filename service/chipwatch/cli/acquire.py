"""`chipwatch acquire`: samples from a device or a pipe, and the cut from the machine's control."""

import logging
import signal
import time
from pathlib import Path
from typing import Annotated

import typer

from chipwatch.cli.file_output import say

READY_TIMEOUT_S = 300.0


def acquire(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="labamp://HOST, ni:Dev1/ai0:2, or - for delimited text on standard input.",
            show_default=False,
        ),
    ],
    config: Annotated[
        Path,
        typer.Option(help="The session as TOML, with its source, control and tools.", show_default=False),
    ],
    session: Annotated[
        str,
        typer.Option(metavar="ID", help="Created if it is new, and continued if not.", show_default=False),
    ],
    control: Annotated[
        str | None,
        typer.Option(metavar="URL", help="http://HOST:PORT for MTConnect, or opc.tcp://HOST:PORT."),
    ] = None,
    duration_s: Annotated[
        float | None, typer.Option(min=0.01, max=1e9, help="Stop after this much signal.")
    ] = None,
    url: Annotated[str, typer.Option(envvar="CHIPWATCH_URL", help="The service.")] = "http://127.0.0.1:8000",
    token: Annotated[str | None, typer.Option(envvar="CHIPWATCH_TOKEN", help="The service's token.")] = None,
    ca_file: Annotated[
        Path | None, typer.Option(envvar="CHIPWATCH_CA_FILE", help="Certificates to trust.")
    ] = None,
    wait_s: Annotated[float, typer.Option(min=0, help="How long to wait for the service to appear.")] = 2.0,
) -> None:
    """Feed a session from an amplifier or a pipe, and follow the machine's speed, feed and tool."""
    from chipwatch.acquisition import run
    from chipwatch.acquisition.settings import load_settings
    from chipwatch.acquisition.sources.source import open_source
    from chipwatch.client import Client, ServiceError
    from chipwatch.recordings.config_file import Settings

    settings = load_settings(config, control)
    logger = logging.getLogger("chipwatch")
    logger.addHandler(_Lines())
    logger.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    opened = open_source(source, Settings.of(config), settings.source)
    with Client(url, token, ca_file=ca_file) as client:
        try:
            client.wait_ready(wait_s)
        except ServiceError as error:
            if error.code != "not_ready":
                raise
            say(f"Waiting for the service: {error}", err=True)
            client.wait_ready(READY_TIMEOUT_S)
        sender = run.acquire(opened, settings, client, session, duration_s)
    say(f"{sender.taken} samples went to session {session}, and {sender.lost} were lost.")


class _Lines(logging.Handler):
    """With the time of day, and safe for a terminal whatever a device calls itself."""

    def emit(self, record: logging.LogRecord) -> None:
        kind = "Warning: " if record.levelno >= logging.WARNING else ""
        say(f"{time.strftime('%H:%M:%S')} {kind}{record.getMessage().strip()}", err=True)
