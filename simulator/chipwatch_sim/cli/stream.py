"""`chipwatch-sim stream`: samples to a running service, and its estimates beside the truth."""

import time
from pathlib import Path
from typing import Annotated

import typer

from chipwatch.client import Client, Producer, ServiceError
from chipwatch.client.asynchronous import DEFAULT_URL
from chipwatch.config import SessionConfig
from chipwatch.errors import InputError
from chipwatch.protocol.commands import CutChange
from chipwatch_sim.cli.flags import Angle, Estimators, session_overrides, with_scenario
from chipwatch_sim.cli.scoreboard import Scoreboard
from chipwatch_sim.control import announcements
from chipwatch_sim.dynamometer import Dynamometer
from chipwatch_sim.record import Record, announced
from chipwatch_sim.scenario import Scenario

BLOCK_S = 0.02
PROGRESS_S = 3.0


@with_scenario
def stream(
    scenario: Scenario,
    url: Annotated[str, typer.Option(envvar="CHIPWATCH_URL", help="The service.")] = DEFAULT_URL,
    token: Annotated[str | None, typer.Option(envvar="CHIPWATCH_TOKEN", help="Its token.")] = None,
    ca_file: Annotated[
        Path | None, typer.Option(envvar="CHIPWATCH_CA_FILE", help="A certificate to trust, for https.")
    ] = None,
    session: Annotated[str | None, typer.Option(help="The session's id; a new one if unset.")] = None,
    replace: Annotated[bool, typer.Option("--replace", help="First delete a session of that id.")] = False,
    name: Annotated[str, typer.Option(help="The session's name on the page.")] = "Simulated cut",
    estimators: Estimators = None,
    angle: Angle = False,
    fast: Annotated[bool, typer.Option("--fast", help="Send flat out, not in real time.")] = False,
    block_size: Annotated[
        int | None, typer.Option(min=1, max=1_000_000, help="Samples in a block.", show_default="20 ms")
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print the session's id and nothing else.")] = False,
    wait_s: Annotated[float, typer.Option(min=0, help="How long to wait for the service to be ready.")] = 600,
) -> None:
    """Create a session, stream to it, and print its estimates beside the truth."""
    config = scenario.session_config(name=name, **session_overrides(estimators))
    records = Dynamometer(scenario).blocks(block_size or max(scenario.index_at(BLOCK_S), 1))
    with Client(url, token, ca_file=ca_file) as client:
        _wait(client, wait_s)
        session = _create(client, session, config, replace)
        typer.echo(session if quiet else f"Streaming to session {session} at {url}")
        board = Scoreboard(client, session)
        with client.producer(session, wait_when_full=fast) as producer:
            began = time.monotonic()
            for item in announced(records, announcements(scenario)):
                if not isinstance(item, Record):
                    change = producer.change_cut if isinstance(item, CutChange) else producer.change_tool
                    change(**item.model_dump(exclude={"type"}, exclude_none=True))
                    continue
                if not fast:  # against the start, so that delays do not add up
                    due = began + (item.index + len(item)) / scenario.sample_rate_hz
                    time.sleep(max(due - time.monotonic(), 0))
                _send(producer, item, angle)
                if not quiet and board.is_due(item) and producer.connected:
                    producer.flush()
                    board.show()
        if not quiet:
            board.finish()


def _wait(client: Client, timeout_s: float) -> None:
    """A first start compiles the kernels, and that must not look like a hang."""
    began = told = time.monotonic()

    def progress(why: str) -> None:
        nonlocal told
        if time.monotonic() - told >= PROGRESS_S:
            told = time.monotonic()
            typer.echo(f"Waiting for {told - began:.0f} s: {why}", err=True)

    client.wait_ready(timeout_s, progress)


def _create(client: Client, session: str | None, config: SessionConfig, replace: bool) -> str:
    if session is not None:
        try:
            existing = client.session(session)
        except ServiceError as error:
            if error.code != "session_not_found":
                raise
        else:
            if replace:
                client.delete_session(session)
            elif existing.next_index:  # the service would ignore our samples as already seen
                raise InputError(
                    "session_in_use", f"session {session} has samples; --replace deletes it first"
                )
    return client.create_session(session, config).id


def _send(producer: Producer, record: Record, angle: bool) -> None:
    fx, fy, *fz = record.forces
    angle_deg = record.angle_deg if angle else None
    producer.send(fx, fy, fz[0] if fz else None, angle_deg=angle_deg, index=record.index)
