"""`chipwatch watch`."""

from pathlib import Path
from typing import Annotated

import typer


def watch(
    id: Annotated[str, typer.Argument(metavar="ID", help="The session.")],
    url: Annotated[
        str, typer.Option(envvar="CHIPWATCH_URL", help="The service; several addresses with commas.")
    ] = "http://127.0.0.1:8000",
    token: Annotated[
        str | None, typer.Option(envvar=["CHIPWATCH_READ_TOKEN", "CHIPWATCH_TOKEN"], help="If it needs one.")
    ] = None,
    ca_file: Annotated[
        Path | None, typer.Option(envvar="CHIPWATCH_CA_FILE", help="Certificates to trust for https.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print every estimate and event, one a line.")] = False,
) -> None:
    """Show a session's estimates and events as they come, until Ctrl+C or the session is deleted."""
    import asyncio
    from contextlib import suppress

    from chipwatch.cli.watch_view import follow
    from chipwatch.client import AsyncClient

    with suppress(KeyboardInterrupt):
        asyncio.run(follow(AsyncClient(url, token, ca_file=ca_file), id, json))
