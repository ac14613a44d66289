"""`chipwatch replay`: a recording through a running service."""

from pathlib import Path
from typing import Annotated

import typer

from chipwatch.cli import file_options as options
from chipwatch.cli.file_output import progress_bar, say, say_outcome
from chipwatch.errors import InputError
from chipwatch.recordings.encoding import printable

READY_TIMEOUT_S = 300.0


def replay(
    file: options.File,
    config: options.Config,
    x: options.X = None,
    y: options.Y = None,
    z: options.Z = None,
    angle: options.Angle = None,
    time: options.Time = None,
    sheet: options.Sheet = None,
    scale: options.Scale = None,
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
    from chipwatch.client import Client, ServiceError
    from chipwatch.recordings.columns import Choice
    from chipwatch.recordings.recording import open_recording

    recording = open_recording(file, config, Choice(x, y, z, angle, time, sheet, scale))
    settings = recording.config
    if settings.name is None:
        settings = settings.model_copy(update={"name": printable(file.name, 150)})
    with Client(url, token, ca_file=ca_file) as client:
        try:
            client.wait_ready(2.0)
        except ServiceError as error:
            if error.code != "not_ready":
                raise
            say(f"Waiting for the service: {error}", err=True)
            client.wait_ready(READY_TIMEOUT_S)
        created = client.create_session(session, settings)
        if created.next_index:
            # The service would ignore the file's samples as seen, and report on the earlier ones.
            raise InputError(
                "session_in_use", f"session {created.id} has samples already. Choose another id."
            )
        say(f"Session {created.id}", err=True)
        with (
            client.producer(created.id, wait_when_full=True) as producer,
            progress_bar(file.name) as progress,
        ):
            outcome = run(recording, RemoteSession(client, created.id, producer), progress)
    say_outcome(outcome, recording, as_json)
