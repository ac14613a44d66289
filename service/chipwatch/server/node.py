"""Puts a node together: its store, its bus, its sessions and its bridges to the plant."""

import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from chipwatch.plant.duty import Duty, SoleDuty
from chipwatch.plant.extras import require
from chipwatch.server.bus import LocalBus
from chipwatch.server.compute.cores import CorePair
from chipwatch.server.compute.pool import Workers
from chipwatch.server.sessions import Sessions
from chipwatch.server.settings import Settings
from chipwatch.server.sqlite_store import SqliteStore

log = logging.getLogger(__name__)


@asynccontextmanager
async def open_node(settings: Settings, cores: CorePair | None = None) -> AsyncIterator[Sessions]:
    """Leaving saves every session."""
    for extra in ("mqtt", "opcua", "nats"):
        if getattr(settings, extra) is not None:
            require(extra)
    async with AsyncExitStack() as stack:
        workers = await stack.enter_async_context(Workers(settings.workers, settings.data_dir, cores))
        if settings.nats is None:
            opening = _own_sessions(settings, workers)
        else:
            from chipwatch.plant.nats_node import shared_sessions

            opening = shared_sessions(settings, settings.nats.get_secret_value(), workers)
        sessions, mqtt_duty = await stack.enter_async_context(opening)
        if settings.opcua is not None:
            from chipwatch.plant.opcua import opcua_server

            await stack.enter_async_context(opcua_server(sessions, settings.opcua.get_secret_value()))
        if settings.mqtt is not None:
            from chipwatch.plant.mqtt import mqtt_bridge

            await stack.enter_async_context(
                mqtt_bridge(sessions, settings.mqtt.get_secret_value(), mqtt_duty)
            )
        stack.push_async_callback(sessions.residents.close)  # saved before any broker is waited for
        yield sessions


@asynccontextmanager
async def _own_sessions(settings: Settings, workers: Workers) -> AsyncIterator[tuple[Sessions, Duty]]:
    store = SqliteStore(settings.data_dir, settings.retention)
    log.info("Sessions are kept in %s", settings.data_dir)
    try:
        yield Sessions(settings, store, LocalBus(), workers), SoleDuty(settings.data_dir / "mqtt.json")
    finally:
        await store.close()
