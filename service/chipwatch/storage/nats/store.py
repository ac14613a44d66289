"""The store that several nodes share, in JetStream.

A commit appends its chunks and checkpoint, and then swaps the session's head, which refers to them.
Safety rests on that compare-and-set alone. A lease only tells other nodes when to take over.
"""

import asyncio
import logging
import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from chipwatch.background import Tasks
from chipwatch.errors import ChipwatchError
from chipwatch.protocol.block import MAX_INDEX
from chipwatch.storage.nats.head import Head, damaged, head_key
from chipwatch.storage.nats.lease import Lease
from chipwatch.storage.nats.link import Link, failure
from chipwatch.storage.nats.log import Log, MissingError
from chipwatch.storage.nats.streams import CHECKPOINTS, HISTORY, STATE, Layout, Stream
from chipwatch.storage.store import Claim, Commit, FencedError, Record, Row, StoreError, not_found

T = TypeVar("T")
log = logging.getLogger(__name__)

_ATTEMPTS = 20  # against a head that keeps changing
_READ_AT_ONCE = 32
_TRIM_SHARE = 64  # dropped rows are freed once they come to this fraction of the retention


class _Current(NamedTuple):
    head: Head
    revision: int


@dataclass(slots=True)
class _Holding:
    fence: int
    current: _Current
    lease: Lease
    on_lost: Callable[[], None]
    writing: asyncio.Lock = field(default_factory=asyncio.Lock)
    trimmed: dict[str, int] = field(default_factory=dict)


def _busy(session_id: str) -> ChipwatchError:
    return ChipwatchError("session_busy", f"session {session_id} is computed on another node")


class NatsStore:
    """Closing it closes the link."""

    def __init__(self, link: Link, layout: Layout, retention: int) -> None:
        self._link = link
        self._layout = layout
        self._retention = retention
        self._state = Stream(link, STATE)
        self._checkpoints = Stream(link, CHECKPOINTS)
        self._history = Stream(link, HISTORY)
        self._held: dict[str, _Holding] = {}
        self._tasks = Tasks()

    def holds(self, session_id: str) -> bool:
        """Whether no other node can have taken the session."""
        holding = self._held.get(session_id)
        return holding is not None and holding.lease.fresh

    async def create(self, record: Record, checkpoint: bytes) -> bool:
        if await self._current(head_key(record.id)) is not None:
            return False
        life = secrets.token_hex(6)
        head = Head(
            id=record.id, life=life, config=record.config, created_at=record.created_at, status=record.status
        )
        if await self._swap(head.changed(checkpoint=await self._put_checkpoint(head, checkpoint)), 0):
            return True
        await self._purge(head)
        return False

    async def record(self, session_id: str) -> Record | None:
        current = await self._current(head_key(session_id))
        return current.head.record if current else None

    async def records(self) -> list[Record]:
        keys, found = await self._state.keys("head.*"), []
        for at in range(0, len(keys), _READ_AT_ONCE):
            found += await asyncio.gather(*map(self._current, keys[at : at + _READ_AT_ONCE]))
        return sorted((each.head.record for each in found if each), key=lambda record: record.id)

    async def checkpoint(self, session_id: str) -> bytes | None:
        return await self._read(session_id, self._get_checkpoint)

    async def history(self, session_id: str, start: int, stop: int, step: int, limit: int) -> list[Row]:
        def read(head: Head) -> Awaitable[list[Row]]:
            return self._log(head, "estimates").read(head.estimates, start, stop, step, limit)

        return await self._read(session_id, read) or []

    async def events(self, session_id: str, after: int, limit: int) -> list[Row]:
        def read(head: Head) -> Awaitable[list[Row]]:
            return self._log(head, "events").read(head.events, after + 1, MAX_INDEX + 1, 1, limit)

        return await self._read(session_id, read) or []

    async def delete(self, session_id: str) -> bool:
        for _ in range(_ATTEMPTS):
            if (current := await self._current(head_key(session_id))) is None:
                return False
            if tombstone := await self._swap(current.head.changed(deleted=True), current.revision):
                with suppress(StoreError):  # whoever next reads the head finishes this
                    await self._bury(tombstone)
                return True
        raise failure(f"session {session_id} keeps changing")

    async def claim(self, session_id: str, on_lost: Callable[[], None]) -> Claim:
        current = await self._current(head_key(session_id))
        if current is None:
            raise not_found(session_id)
        if current.head.owner is not None and await self._lease(current.head.owner).exists():
            raise _busy(session_id)
        fence = secrets.randbits(52)
        lease = self._lease(fence)
        await lease.renew()
        current = await self._swap(current.head.changed(owner=fence), current.revision)
        if current is None:
            raise _busy(session_id)
        try:
            checkpoint = await self._get_checkpoint(current.head)
        except MissingError:
            await lease.revoke()
            if await self._current(head_key(session_id)) != current:
                raise _busy(session_id) from None
            raise damaged(f"the checkpoint of session {session_id} is missing") from None
        if (earlier := self._held.get(session_id)) is not None:
            self._lose(earlier)
        holding = self._held[session_id] = _Holding(fence, current, lease, on_lost)
        self._tasks.start(self._keep(holding))
        return Claim(current.head.record, checkpoint, fence)

    async def commit(self, claim: Claim, commit: Commit) -> None:
        holding = self._held.get(claim.record.id)
        if holding is None or holding.fence != claim.fence:
            raise FencedError(claim.record.id)
        async with holding.writing:
            head = await self._rewrite(holding, lambda head: self._extended(head, commit))
            with suppress(StoreError, MissingError):  # the commit stands, and the next one frees this too
                await self._free(holding, head)

    async def release(self, claim: Claim) -> None:
        """The head goes on naming this claim, which means nothing without its lease."""
        holding = self._held.get(claim.record.id)
        if holding is not None and holding.fence == claim.fence:
            del self._held[claim.record.id]
            async with holding.writing:
                await holding.lease.revoke()

    async def close(self) -> None:
        await self._tasks.stop()
        await self._link.close()

    async def _extended(self, head: Head, commit: Commit) -> Head:
        estimates = await self._log(head, "estimates").append(
            head.estimates, commit.estimates, self._retention
        )
        events = await self._log(head, "events").append(head.events, commit.events, self._retention)
        parts = await self._put_checkpoint(head, commit.checkpoint)
        return head.changed(status=commit.status, checkpoint=parts, estimates=estimates, events=events)

    async def _rewrite(self, holding: _Holding, change: Callable[[Head], Awaitable[Head]]) -> Head:
        """The fenced write. A revision that has moved on may also be our own, whose answer was lost."""
        session_id = holding.current.head.id
        for _ in range(_ATTEMPTS):
            head, revision = holding.current
            if written := await self._swap(await change(head), revision):
                holding.current = written
                return written.head
            current = await self._current(head_key(session_id))
            if current is None or current.head.owner != holding.fence:
                holding.lease.doubt()
                if current is None or current.head.life != head.life:
                    await self._purge(head)  # what was appended after the deletion
                raise FencedError(session_id)
            holding.current = current
        raise failure(f"session {session_id} keeps changing")

    async def _free(self, holding: _Holding, head: Head) -> None:
        """Only what is older than a committed head, so it is safe however late it arrives."""
        await self._checkpoints.purge(head.key, before=head.checkpoint[0])
        for kind, spine in (("estimates", head.estimates), ("events", head.events)):
            if spine.dropped - holding.trimmed.get(kind, 0) > self._retention // _TRIM_SHARE:
                await self._log(head, kind).trim(spine)
                holding.trimmed[kind] = spine.dropped

    async def _keep(self, holding: _Holding) -> None:
        """While NATS is out of reach the session goes on: only a head with another owner ends it."""

        async def unchanged(head: Head) -> Head:
            return head

        def held() -> bool:
            return self._held.get(holding.current.head.id) is holding

        lease, lapsed = holding.lease, False
        while True:
            await lease.rest()
            if not held():
                return
            try:
                if lapsed := lapsed or not await lease.renew():
                    # A node that saw the lease missing is about to swap the head: one of us must fail.
                    async with holding.writing:
                        if held():
                            await lease.seize()
                            await self._rewrite(holding, unchanged)
                            lapsed = not await lease.renew()
            except StoreError:
                pass
            except FencedError:
                if held():
                    self._lose(holding)

    def _lose(self, holding: _Holding) -> None:
        log.warning("Session %s was taken over or deleted elsewhere", holding.current.head.id)
        del self._held[holding.current.head.id]
        holding.on_lost()

    async def _read(self, session_id: str, read: Callable[[Head], Awaitable[T]]) -> T | None:
        """The owner may free a message between our reading the head and reading that."""
        last = None
        for _ in range(_ATTEMPTS):
            if (current := await self._current(head_key(session_id))) is None:
                return None
            if current == last:
                break
            with suppress(MissingError):
                return await read(current.head)
            last = current
        raise damaged(f"a part of session {session_id} is missing")

    async def _current(self, key: str) -> _Current | None:
        if (found := await self._state.get(key)) is None:
            return None
        current = _Current(Head.parse(key, found.data), found.seq)
        if current.head.deleted:
            await self._bury(current)
            return None
        return current

    async def _swap(self, head: Head, last: int) -> _Current | None:
        revision = await self._state.replace(head_key(head.id), head.model_dump_json().encode(), last)
        return _Current(head, revision) if revision else None

    async def _bury(self, tombstone: _Current) -> None:
        head = tombstone.head
        await self._purge(head)
        if head.owner is not None:  # its next renewal then finds the head gone
            await self._lease(head.owner).revoke()
        await self._state.purge(head_key(head.id), before=tombstone.revision + 1)

    async def _purge(self, head: Head) -> None:
        await self._checkpoints.purge(head.key)
        await self._history.purge(f"{head.key}.*")

    async def _put_checkpoint(self, head: Head, data: bytes) -> list[int]:
        size = self._link.part_bytes
        starts = range(0, max(len(data), 1), size)
        return [await self._checkpoints.append(head.key, data[at : at + size]) for at in starts]

    async def _get_checkpoint(self, head: Head) -> bytes:
        parts = []
        for seq in head.checkpoint:
            if (part := await self._checkpoints.get(head.key, seq)) is None:
                raise MissingError
            parts.append(part.data)
        return b"".join(parts)

    def _log(self, head: Head, kind: str) -> Log:
        return Log(self._history, f"{head.key}.{kind}")

    def _lease(self, fence: int) -> Lease:
        return Lease(self._link, self._layout, f"claim.{fence}")
