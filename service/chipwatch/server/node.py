"""Puts a node together: its store, its bus, its sessions and its bridges to the plant."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager

from chipwatch.server.compute.pool import Workers
from chipwatch.server.extras import require
from chipwatch.server.sessions import Sessions
from chipwatch.server.settings import Settings
from chipwatch.storage.bus import LocalBus
from chipwatch.storage.leader import Leader, SoleLeader
from chipwatch.storage.sqlite.store import SqliteStore

log = logging.getLogger(__name__)

Bridges = Callable[[Sessions, Leader], AbstractAsyncContextManager[None]]


@asynccontextmanager
async def open_node(settings: Settings, bridges: Bridges | None = None) -> AsyncIterator[Sessions]:
    """Leaving saves every session."""
    for extra in ("mqtt", "opcua", "nats"):
        if getattr(settings, extra) is not None:
            require(extra)
    async with AsyncExitStack() as stack:
        workers = await stack.enter_async_context(Workers(settings.workers, settings.data_dir))
        if settings.nats is None:
            opening = _own_sessions(settings, workers)
        else:
            from chipwatch.server.cluster import shared_sessions

            opening = shared_sessions(settings, settings.nats.get_secret_value(), workers)
        sessions, mqtt_leader = await stack.enter_async_context(opening)
        if bridges is not None:
            await stack.enter_async_context(bridges(sessions, mqtt_leader))
        stack.push_async_callback(sessions.loaded.close)  # saved before any broker is waited for
        yield sessions


@asynccontextmanager
async def _own_sessions(settings: Settings, workers: Workers) -> AsyncIterator[tuple[Sessions, Leader]]:
    store = SqliteStore(settings.data_dir, settings.limits)
    log.info("Sessions are kept in %s", settings.data_dir)
    try:
        yield Sessions(settings, store, LocalBus(), workers), SoleLeader(settings.data_dir / "mqtt.json")
    finally:
        await store.close()
