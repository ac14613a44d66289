"""One source into one session, until it ends or is interrupted."""

import logging
import math
import time
from contextlib import ExitStack, suppress

from chipwatch.acquisition.announcer import Announcer
from chipwatch.acquisition.controls.watcher import Watcher, open_control
from chipwatch.acquisition.link import RETRY_S, LinkError, Outage
from chipwatch.acquisition.sender import Following, Sender
from chipwatch.acquisition.settings import AcquireSettings
from chipwatch.acquisition.sources.device import Scans
from chipwatch.acquisition.sources.source import Connection, Source, as_keys
from chipwatch.client import Client, ServiceError
from chipwatch.config import SessionConfig
from chipwatch.errors import InputError
from chipwatch.protocol.api import SessionInfo

log = logging.getLogger(__name__)


def acquire(
    source: Source,
    settings: AcquireSettings,
    client: Client,
    session_id: str,
    duration_s: float | None = None,
) -> Sender:
    """Returns, also after Ctrl-C, once the service has everything. The sender has the counts."""
    with ExitStack() as stack:
        watcher = None
        if settings.control is not None:
            Announcer(source.config, settings)  # refuses a bad tool table before a session is made
            watcher = stack.enter_context(Watcher(open_control(settings.control), settings.control))
        is_new = not _exists(client, session_id)
        session = _session(client, session_id, source.config)
        control = None
        if watcher is not None and settings.control is not None:
            announcer = Announcer(source.config, settings, session.estimate.tool_id)
            control = Following(watcher, announcer, settings.control.age_s + settings.control.wait_s)
        with client.producer(session.id, wait_when_full=source.waits) as producer:
            sender = Sender(producer, session, control)
            samples = (
                math.inf if duration_s is None else round(duration_s * source.config.signal.sample_rate_hz)
            )
            failure = None
            try:
                with suppress(KeyboardInterrupt):
                    _pump(source, sender, samples)
            except InputError as error:  # what came before it is still delivered
                failure = InputError(error.code, as_keys(error.message))
            sender.flush()
    if failure is not None:
        if is_new and not sender.taken:  # or the corrected file would clash with it
            client.delete_session(session.id)
        raise failure
    return sender


def _exists(client: Client, session_id: str) -> bool:
    try:
        client.session(session_id)
    except ServiceError as error:
        if error.code != "session_not_found":
            raise
        return False
    return True


def _session(client: Client, session_id: str, config: SessionConfig) -> SessionInfo:
    try:
        session = client.create_session(session_id, config)
    except ServiceError as error:
        if error.code != "session_exists":
            raise
        advice = "Make the file and the session agree, or choose another --session."
        raise InputError(error.code, f"{error}. {advice}") from None
    log.info("Session %s %s.", session.id, "goes on" if session.next_index else "begins")
    return session


def _pump(source: Source, sender: Sender, samples: float) -> None:
    outage = Outage(source.name, "The time without samples will count as a gap.")
    said: set[str] = set()
    while True:
        try:
            with source.connect() as connection:
                sender.begin(connection.wiring, sampled_on=not source.waits)
                if (wiring := connection.wiring.describe_columns()) not in said:
                    said.add(wiring)
                    log.info("%s: %s", source.name, wiring)
                for scans in connection.scans:
                    outage.ended()
                    left = samples - sender.taken
                    sender.take(
                        scans if len(scans.values) <= left else Scans(scans.index, scans.values[: int(left)])
                    )
                    _say_notices(connection, said)
                    if sender.taken >= samples:
                        break
                _say_notices(connection, said)
                return
        except (LinkError, InputError) as error:
            # Settings that suited once are not wrong: a device that is starting up may refuse them.
            if source.waits or (isinstance(error, InputError) and not sender.taken):
                raise
            outage.failed(error)
            sender.flush()
            sender.idle()
            time.sleep(RETRY_S)


def _say_notices(connection: Connection, said: set[str]) -> None:
    for notice in connection.wiring.notices:
        if notice.code not in said:
            said.add(notice.code)
            log.warning("%s", as_keys(notice.message))
