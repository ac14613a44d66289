"""The sessions that this node computes.

A session is loaded from its checkpoint when a producer or a command arrives, and unloaded once it is
saved and unused. So it is computed wherever its producer is, and an idle one costs no memory.
"""

import asyncio
import logging
import random
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from weakref import WeakValueDictionary

from chipwatch.errors import ChipwatchError
from chipwatch.server.compute.pool import Workers
from chipwatch.server.compute.worker import WorkerLostError
from chipwatch.server.counters import Counters
from chipwatch.server.engine import Engine
from chipwatch.server.session import Session
from chipwatch.storage.bus import Bus, Update
from chipwatch.storage.store import FencedError, Store, StoreError

log = logging.getLogger(__name__)

_CLOSE_S = 5.0


def deleted(session_id: str) -> ChipwatchError:
    return ChipwatchError("session_deleted", f"session {session_id} was deleted")


def stopping() -> ChipwatchError:
    return ChipwatchError("stopping", "the service is stopping")


class LoadedSessions:
    def __init__(self, store: Store, bus: Bus, workers: Workers, checkpoint_interval_s: float) -> None:
        self.by_id: dict[str, Session] = {}
        self.counters: defaultdict[str, Counters] = defaultdict(Counters)
        self._store = store
        self._bus = bus
        self._workers = workers
        self._interval_s = checkpoint_interval_s
        self._keepers: dict[str, asyncio.Task[None]] = {}
        self._gates: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._closing = False

    @asynccontextmanager
    async def hold(self, session_id: str) -> AsyncIterator[Session]:
        """Compute a session here for the duration. Raises `session_busy` if another node does."""
        async with self._gates.setdefault(session_id, asyncio.Lock()):
            session = self.by_id.get(session_id)
            if session is not None and session.ended is not None:
                await asyncio.wait([self._keepers[session_id]])
                session = None
            session = session or await self._load(session_id)
            session.users += 1
        try:
            yield session
        finally:
            session.leave()

    async def close(self) -> None:
        """Save and unload every session, but not for ever: a job or the store may be stuck."""
        self._closing = True
        for session in self.by_id.values():
            session.attention.set()
        if self._keepers:
            await asyncio.wait(self._keepers.values(), timeout=_CLOSE_S)
        for keeper in self._keepers.values():
            keeper.cancel()

    async def _load(self, session_id: str) -> Session:
        if self._closing:
            raise stopping()
        session: Session | None = None

        def on_lost() -> None:
            if session is not None:
                session.end(FencedError(session_id))

        def on_worker_lost() -> None:
            if session is not None:
                session.end(WorkerLostError())

        def on_update(update: Update) -> None:
            if update.deleted and session is not None:
                session.end(deleted(session_id))

        async with AsyncExitStack() as undo:
            claim = await self._store.claim(session_id, on_lost)
            undo.push_async_callback(self._store.release, claim)
            counters = self.counters[session_id]
            engine = Engine(claim.record, self._workers.least_used(), counters, on_worker_lost)
            undo.callback(engine.unload)
            await engine.load(claim.checkpoint)
            counters.failure = None
            session = Session(claim, engine, self._store, self._bus, counters)
            await undo.enter_async_context(self._bus.listening(session_id, on_update))
            await undo.enter_async_context(self._bus.answering(session_id, session.answer))
            self.by_id[session_id] = session
            keeper = self._keep(session, undo.pop_all())
            self._keepers[session_id] = asyncio.create_task(keeper, name=f"keep {session_id}")
        return session

    async def _keep(self, session: Session, undo: AsyncExitStack) -> None:
        """Save a session at intervals, then unload it."""
        try:
            async with undo:
                await self._save_until_unused(session)
        except StoreError as error:
            log.warning("Session %s was not released: %s", session.id, error)
        except Exception:
            log.exception("Session %s could not be saved", session.id)
        finally:
            if self._closing and session.dirty:
                log.warning("Session %s: samples from %d on are lost", session.id, session.durable_index)
            session.end(FencedError(session.id))
            del self.by_id[session.id], self._keepers[session.id]

    async def _save_until_unused(self, session: Session) -> None:
        # Sessions that connect together, as after a restart, would otherwise all save at the same moment.
        pause_s = self._interval_s * (1 + random.random())
        while session.ended is None:
            with suppress(TimeoutError):
                async with asyncio.timeout(pause_s):
                    await session.attention.wait()
            pause_s = self._interval_s
            session.attention.clear()
            last_chance = self._closing
            with suppress(ChipwatchError):  # the session has ended, and has told its producer why
                await session.save()
            if last_chance:
                session.end(stopping())
            elif not session.users and not session.dirty:
                session.end(FencedError(session.id))
