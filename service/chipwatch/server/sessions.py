"""All sessions, wherever they are computed. The routes and the plant bridges work through this."""

import asyncio
import json
import logging
import time
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from typing import Any

from chipwatch.config import SessionConfig
from chipwatch.errors import ChipwatchError
from chipwatch.protocol.api import SessionInfo
from chipwatch.protocol.block import MAX_INDEX
from chipwatch.protocol.commands import Command, PredictRequest
from chipwatch.protocol.results import Notice, ToolStatus
from chipwatch.server.compute.pool import Workers
from chipwatch.server.configs import differing
from chipwatch.server.loaded import LoadedSessions
from chipwatch.server.request import Request, unwrap
from chipwatch.server.session import Session
from chipwatch.server.settings import Settings
from chipwatch.server.status import Status, StoredStatus
from chipwatch.storage.bus import Bus, Update
from chipwatch.storage.store import Record, Row, Store, not_found

log = logging.getLogger(__name__)

END = MAX_INDEX + 1
_LISTING_S = 2.5  # for a session to answer, before a list shows it as it was saved
_NOT_ANSWERING = Notice(
    code="not_answering", message="The session does not answer just now. This is its last saved estimate."
)


class Sessions:
    """Results that are only passed on are returned as JSON text."""

    def __init__(self, settings: Settings, store: Store, bus: Bus, workers: Workers) -> None:
        self.settings = settings
        self.bus = bus
        self.workers = workers
        self.loaded = LoadedSessions(store, bus, workers, settings.checkpoint_interval_s)
        self.subscribers = 0
        self.bridge_troubles: dict[str, str | None] = {}  # by bridge: what keeps it from delivering
        self.store = store
        self._creating = asyncio.Lock()

    def check_ready(self) -> None:
        self.store.check_ready()
        self.workers.check_ready()

    def troubles(self) -> list[str]:
        """What is wrong, short of making the service useless."""
        saving = [each.storage_problem for each in self.loaded.by_id.values() if each.storage_problem]
        found = [*saving[:1], self.workers.trouble, *self.bridge_troubles.values()]
        return [each for each in found if each]

    async def create(self, session_id: str, config: SessionConfig) -> bool:
        """False if the session exists with this very configuration, or was created with it."""
        self.check_ready()
        async with self._creating:
            if await self.store.record(session_id) is None:
                if len(await self.store.records()) >= (most := self.settings.max_sessions):
                    message = f"the limit of {most} sessions is reached: delete one, or raise --max-sessions"
                    raise ChipwatchError("too_many_sessions", message)
                text = config.model_dump_json()
                status, checkpoint = await self.workers.run("create", text)
                if await self.store.create(Record(session_id, text, time.time(), status), checkpoint):
                    log.info("Session %s created", session_id)
                    return True
            record = await self._record(session_id)
        # A sender that sets its session up at every start must not fail over a correction made meanwhile.
        first = StoredStatus.model_validate_json(record.status).created_with or record.config
        if (sections := differing(config, record.config)) and differing(config, first):
            message = f"session {session_id} exists with another configuration ({', '.join(sections)})"
            raise ChipwatchError("session_exists", message)
        return False

    async def delete(self, session_id: str) -> None:
        if not await self.store.delete(session_id):
            raise not_found(session_id)
        self.bus.publish(Update(session_id, 0, deleted=True))
        self.loaded.counters.pop(session_id, None)
        log.info("Session %s deleted", session_id)

    def hold(self, session_id: str) -> AbstractAsyncContextManager[Session]:
        self.check_ready()
        return self.loaded.hold(session_id)

    async def status(self, session_id: str) -> Status:
        """The current estimate and position, covering every acknowledged sample."""
        if (answer := await self._ask(session_id, Request(kind="status"))) is not None:
            return Status.model_validate_json(answer)
        return self._stored_status(await self._record(session_id))

    async def info(self, session_id: str) -> SessionInfo:
        return _info(await self._record(session_id), await self.status(session_id))

    async def infos(self) -> list[SessionInfo]:
        """One session's trouble must not hide the others."""

        async def one(record: Record) -> SessionInfo:
            try:
                async with asyncio.timeout(_LISTING_S):
                    answer = await self._ask(record.id, Request(kind="status"))
            except (ChipwatchError, TimeoutError):
                status = self._stored_status(record)
                status.estimate.warnings.append(_NOT_ANSWERING)
                return _info(record, status)
            return _info(
                record, Status.model_validate_json(answer) if answer else self._stored_status(record)
            )

        return await asyncio.gather(*map(one, await self.store.records()))

    async def command(self, session_id: str, command: Command) -> str:
        return await self._change(session_id, Request(kind="command", command=command))

    async def correct(self, session_id: str, patch: Mapping[str, Any]) -> None:
        await self._change(session_id, Request(kind="correct", patch=json.dumps(patch)))

    async def _change(self, session_id: str, request: Request) -> str:
        """Wherever the session is loaded, or else here."""
        if (answer := await self._ask(session_id, request)) is not None:
            return answer
        async with self.hold(session_id) as session:
            if (answer := await session.answer(request.model_dump_json())) is None:
                raise ChipwatchError("session_busy", f"session {session_id} has just moved; try again")
        return unwrap(answer)

    async def signal(self, session_id: str, seconds: float) -> str:
        """It is not stored, so an idle session has it only on the node that computed it."""
        if (answer := await self._ask(session_id, Request(kind="signal", seconds=seconds))) is not None:
            return answer
        await self._record(session_id)
        return self.loaded.counters[session_id].signal(seconds)

    async def profile(self, session_id: str) -> str:
        return await self._consult(session_id, Request(kind="profile"))

    async def lives(self, session_id: str) -> str:
        return await self._consult(session_id, Request(kind="lives"))

    async def predict(self, session_id: str, conditions: PredictRequest) -> str:
        return await self._consult(session_id, Request(kind="predict", request=conditions))

    async def history(self, session_id: str, start: int, stop: int, step: int, limit: int) -> list[Row]:
        """As `Store.history`, and including what a running session has published up to now."""
        await self._record(session_id)
        rows = await self.store.history(session_id, start, stop, step, limit)
        if len(rows) < limit:
            await self._ask(session_id, Request(kind="save"))
            start = rows[-1].key + step if rows else start
            rows += await self.store.history(session_id, start, stop, step, limit - len(rows))
        return rows

    async def thinning_step(self, session_id: str, start: int, stop: int, max_points: int) -> int:
        """The `step` that spreads at most `max_points` estimates over a range."""
        first = await self.history(session_id, start, stop, 1, 1)
        last = min(stop - 1, (await self.status(session_id)).estimate.index)
        return max(last - first[0].key, 0) // max_points + 1 if first else 1

    async def events(self, session_id: str, after: int, limit: int) -> list[Row]:
        """As `Store.events`, and including those that a failing store has not taken."""
        await self._record(session_id)
        # Asked first: an event saved in between is then found twice, rather than not at all.
        unsaved = json.loads(await self._ask(session_id, Request(kind="unsaved_events")) or "[]")
        rows = await self.store.events(session_id, after, limit)
        after = rows[-1].key if rows else after
        return (rows + [Row(seq, text) for seq, text in unsaved if seq > after])[:limit]

    async def _consult(self, session_id: str, request: Request) -> str:
        if (answer := await self._ask(session_id, request)) is not None:
            return answer
        self.check_ready()
        record = await self._record(session_id)
        checkpoint = await self.store.checkpoint(session_id)
        if checkpoint is None:
            raise not_found(session_id)
        return str(
            await self.workers.run("consult_stored", record.config, checkpoint, record.status, request)
        )

    async def _ask(self, session_id: str, request: Request) -> str | None:
        answer = await self.bus.ask(session_id, request.model_dump_json(exclude_none=True))
        return None if answer is None else unwrap(answer)

    async def _record(self, session_id: str) -> Record:
        record = await self.store.record(session_id)
        if record is None:
            raise not_found(session_id)
        return record

    def _stored_status(self, record: Record) -> Status:
        status = Status.model_validate_json(record.status)
        counters = self.loaded.counters[record.id]
        status.estimate.warnings += counters.warnings
        status.last_sample_age_s = counters.clock.age_s(status.last_sample_at)
        return status


def _info(record: Record, status: Status) -> SessionInfo:
    config, wear = SessionConfig.model_validate_json(record.config), status.estimate.wear
    return SessionInfo(
        id=record.id,
        config=config,
        tools=status.tools or [ToolStatus(tool_id=None, tool=config.tool, in_use=True, wear=wear)],
        limits=config.monitoring.limits(taught=wear is not None and wear.life_used_percent is not None),
        created_at=record.created_at,
        cut=status.cut,
        producer_connected=status.producer_connected,
        last_sample_age_s=status.last_sample_age_s,
        next_index=status.estimate.index,
        durable_index=status.durable_index,
        index_offset=status.index_offset,
        event_count=status.event_count,
        estimate=status.estimate,
    )
