"""`chipwatch watch`."""

from typing import Annotated

import typer

from chipwatch.cli import service_options as service


def watch(
    id: Annotated[str, typer.Argument(metavar="ID", help="The session.")],
    url: service.Url = service.USUAL_URL,
    token: service.ReadToken = None,
    ca_file: service.CaFile = None,
    json: Annotated[bool, typer.Option("--json", help="Print every estimate and event, one a line.")] = False,
) -> None:
    """Show a session's estimates and events as they come, until Ctrl+C or the session is deleted."""
    import asyncio
    from contextlib import suppress

    from chipwatch.cli.watch_view import follow
    from chipwatch.client import AsyncClient

    with suppress(KeyboardInterrupt):
        asyncio.run(follow(AsyncClient(url, token, ca_file=ca_file), id, json))
