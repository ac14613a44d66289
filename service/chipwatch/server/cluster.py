"""A node among several: its sessions, on the store and the bus in NATS."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from chipwatch.addresses import client_tls, parse_list
from chipwatch.background import Tasks
from chipwatch.errors import ChipwatchError
from chipwatch.server.compute.pool import Workers
from chipwatch.server.sessions import Sessions
from chipwatch.server.settings import Settings
from chipwatch.storage.bus import Update
from chipwatch.storage.leader import Leader
from chipwatch.storage.nats.bus import NatsBus
from chipwatch.storage.nats.lease import ElectedLeader
from chipwatch.storage.nats.link import Link
from chipwatch.storage.nats.store import NatsStore
from chipwatch.storage.nats.streams import Layout

_QUIET_S = 3.0


@asynccontextmanager
async def shared_sessions(
    settings: Settings, urls: str, workers: Workers
) -> AsyncIterator[tuple[Sessions, Leader]]:
    """Also gives the election of the node that publishes to MQTT."""
    addresses = parse_list("nats", urls)
    secure = any(each.scheme == "tls" for each in addresses)
    tls = client_tls("nats", settings.lenient_ca, settings.nats_ca) if secure else None
    layout = Layout(settings.nats_replicas)
    link = Link(addresses, tls, layout.prepare)
    await link.open()
    async with AsyncExitStack() as stack:
        store = NatsStore(link, layout, settings.limits)
        stack.push_async_callback(store.close)
        bus = NatsBus(link, store.holds, store.is_claimed)
        stack.push_async_callback(bus.close)
        sessions = Sessions(settings, store, bus, workers)
        (await stack.enter_async_context(Tasks())).start(_remind_for_ever(sessions, bus))
        yield sessions, ElectedLeader(link, layout, "mqtt")


async def _remind_for_ever(sessions: Sessions, bus: NatsBus) -> None:
    """A listener notices a lost update by the next one. For a session's last, there is no next."""

    async def remind(session_id: str) -> None:
        try:
            update = Update(session_id, (await sessions.status(session_id)).event_count)
        except ChipwatchError as error:
            if error.code != "session_not_found":
                return
            update = Update(session_id, 0, deleted=True)
        if session_id in bus.quiet(_QUIET_S):
            bus.remind(update)

    while True:
        await asyncio.sleep(_QUIET_S)
        await asyncio.gather(*map(remind, bus.quiet(_QUIET_S)))
