"""`chipwatch replay`: a recording through a running service."""

from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chipwatch.cli import file_options as options
from chipwatch.cli.file_output import progress_bar, say, say_outcome
from chipwatch.errors import InputError
from chipwatch.recordings.encoding import printable

if TYPE_CHECKING:
    from chipwatch.config import SessionConfig

READY_TIMEOUT_S = 300.0


def replay(
    file: options.File,
    config: options.Config,
    x: options.X = None,
    y: options.Y = None,
    z: options.Z = None,
    angle: options.Angle = None,
    tacho: options.Tacho = None,
    tacho_deg: options.TachoDeg = None,
    time: options.Time = None,
    sheet: options.Sheet = None,
    scale: options.Scale = None,
    from_s: options.From = None,
    to_s: options.To = None,
    url: Annotated[str, typer.Option(envvar="CHIPWATCH_URL", help="The service.")] = "http://127.0.0.1:8000",
    token: Annotated[str | None, typer.Option(envvar="CHIPWATCH_TOKEN", help="The service's token.")] = None,
    ca_file: Annotated[
        Path | None, typer.Option(envvar="CHIPWATCH_CA_FILE", help="Certificates to trust.")
    ] = None,
    session: Annotated[
        str | None, typer.Option(metavar="ID", help="The id of the new session. Generated if left out.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Send a recording to a running service, and print what `identify` would."""
    from chipwatch.analysis.remote import RemoteSession
    from chipwatch.analysis.run import run
    from chipwatch.analysis.unknowns import completed
    from chipwatch.client import Client, ServiceError
    from chipwatch.recordings.columns import Choice
    from chipwatch.recordings.recording import open_recording

    choice = Choice(x, y, z, angle, time, sheet, scale, tacho, tacho_deg, from_s, to_s)
    recording = completed(open_recording(file, config, choice))
    with Client(url, token, ca_file=ca_file) as client, ExitStack() as producers:
        try:
            client.wait_ready(2.0)
        except ServiceError as error:
            if error.code != "not_ready":
                raise
            say(f"Waiting for the service: {error}", err=True)
            client.wait_ready(READY_TIMEOUT_S)
        cycles = count(1)

        def new_session(settings: "SessionConfig", start: int) -> RemoteSession:
            producers.close()
            cycle = next(cycles)
            named = settings.model_copy(update={"name": settings.name or printable(file.name, 150)})
            created = client.create_session(f"{session}-{cycle}" if session and cycle > 1 else session, named)
            if created.next_index:
                # The service would ignore the file's samples as seen, and report on the earlier ones.
                message = f"session {created.id} has samples already. Choose another id."
                raise InputError("session_in_use", message)
            say(f"Session {created.id}", err=True)
            producer = producers.enter_context(client.producer(created.id, wait_when_full=True))
            return RemoteSession(client, created.id, producer)

        with progress_bar(file.name) as progress:
            outcome = run(recording, new_session, progress)
    say_outcome(outcome, as_json)
