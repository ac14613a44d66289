"""Puts a node together: its store, its bus and its sessions."""

import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from chipwatch.server.bus import LocalBus
from chipwatch.server.sessions import Sessions
from chipwatch.server.settings import Settings
from chipwatch.server.sqlite_store import SqliteStore
from chipwatch.server.workers import Workers


@asynccontextmanager
async def open_node(settings: Settings) -> AsyncIterator[Sessions]:
    """Leaving saves every session."""
    async with AsyncExitStack() as stack:
        store = SqliteStore(settings.data_dir, settings.retention)
        stack.push_async_callback(store.close)
        workers = Workers(min(max(os.cpu_count() or 1, 2), 8))
        stack.callback(workers.close)
        sessions = Sessions(settings, store, LocalBus(), workers)
        stack.push_async_callback(sessions.residents.close)
        yield sessions
