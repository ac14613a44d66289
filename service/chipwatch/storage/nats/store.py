"""The store that several nodes share, in JetStream.

A commit appends its chunks and checkpoint, and then swaps the session's head, which refers to them.
Safety rests on that compare-and-set alone. A lease only tells other nodes when to take over.
"""

import asyncio
import logging
import secrets
from collections.abc import Awaitable, Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from chipwatch.background import Tasks, Trouble, wait_for
from chipwatch.errors import ChipwatchError
from chipwatch.protocol.block import MAX_INDEX
from chipwatch.storage.nats import thinning
from chipwatch.storage.nats.head import Head, damaged, head_key
from chipwatch.storage.nats.lease import Lease
from chipwatch.storage.nats.link import Link, failure
from chipwatch.storage.nats.log import Log, MissingError
from chipwatch.storage.nats.streams import CHECKPOINTS, HISTORY, STATE, Layout, Stream
from chipwatch.storage.store import (
    Claim,
    Commit,
    FencedError,
    Limits,
    Record,
    Row,
    StoreError,
    not_found,
    over_limit,
)

T = TypeVar("T")
log = logging.getLogger(__name__)

_ATTEMPTS = 20  # against a head that keeps changing
_READ_AT_ONCE = 32
_SIZE_CHECK_S = 1.0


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


def _busy(session_id: str) -> ChipwatchError:
    return ChipwatchError("session_busy", f"session {session_id} is computed on another node")


class NatsStore:
    """Closing it closes the link."""

    shared = True

    def __init__(self, link: Link, layout: Layout, limits: Limits) -> None:
        self._link = link
        self._layout = layout
        self._limits = limits
        self._state = Stream(link, STATE)
        self._checkpoints = Stream(link, CHECKPOINTS)
        self._history = Stream(link, HISTORY)
        self._held: dict[str, _Holding] = {}
        self._overgrown: set[str] = set()  # sessions beyond the retention
        self._stuck = False  # over the limit, with no history left to give up
        self._changed = asyncio.Event()
        self._tasks = Tasks()
        self._tasks.start(self._keep_up())

    def check_ready(self) -> None:
        """A later outage leaves the node ready: its sessions go on, as they do on a full disk."""
        if not self._link.connections:
            raise ChipwatchError("not_ready", f"the service is not ready yet: {self._link.problem}")

    async def size_bytes(self) -> int:
        return sum([await each.size_bytes() for each in (self._state, self._checkpoints, self._history)])

    async def is_claimed(self, session_id: str) -> bool:
        """By any node."""
        found = await self._state.get(key := head_key(session_id))
        owner = Head.parse(key, found.data).owner if found else None
        return owner is not None and await self._lease(owner).exists()

    def holds(self, session_id: str) -> bool:
        """Whether no other node can have taken the session."""
        holding = self._held.get(session_id)
        return holding is not None and holding.lease.fresh

    async def create(self, record: Record, checkpoint: bytes) -> bool:
        if await self._current(head_key(record.id)) is not None:
            return False
        if self._stuck and await self._is_over_limit():
            raise over_limit()
        life = secrets.token_hex(6)
        head = Head(
            id=record.id, life=life, config=record.config, created_at=record.created_at, status=record.status
        )
        if await self._swap(head.changed(checkpoint=await self._put_checkpoint(head, checkpoint)), 0):
            return True
        await self._purge(head.key)
        return False

    async def record(self, session_id: str) -> Record | None:
        current = await self._current(head_key(session_id))
        return current.head.record if current else None

    async def records(self) -> list[Record]:
        return sorted((each.head.record for each in await self._all()), key=lambda record: record.id)

    async def _all(self) -> list[_Current]:
        keys, found = await self._state.keys("head.*"), []
        for at in range(0, len(keys), _READ_AT_ONCE):
            found += await asyncio.gather(*map(self._current, keys[at : at + _READ_AT_ONCE]))
        return [each for each in found if each]

    async def checkpoint(self, session_id: str) -> bytes | None:
        return await self._read(session_id, self._get_checkpoint)

    async def history(self, session_id: str, start: int, stop: int, step: int, limit: int) -> list[Row]:
        async def read(head: Head) -> list[Row]:
            rows = await self._log(head, "thinned").read(head.thinned, start, stop, step, limit)
            rest = rows[-1].key + step if rows else start
            return rows + await self._log(head, "estimates").read(
                head.estimates, rest, stop, step, limit - len(rows)
            )

        return await self._read(session_id, read) or []

    async def events(self, session_id: str, after: int, limit: int) -> list[Row]:
        def read(head: Head) -> Awaitable[list[Row]]:
            return self._log(head, "events").read(head.events, after + 1, MAX_INDEX + 1, 1, limit)

        return await self._read(session_id, read) or []

    async def delete(self, session_id: str) -> bool:
        for _ in range(_ATTEMPTS):
            if (current := await self._current(head_key(session_id))) is None:
                return False
            try:
                tombstone = await self._swap(current.head.changed(deleted=True), current.revision)
            except StoreError:
                # A full JetStream takes no message, and may not even say so, but it still removes them.
                await self._link.settle()
                await self._bury(await self._current(head_key(session_id)) or current)
                return True
            if tombstone:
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
            try:
                head = await self._rewrite(holding, lambda head: self._extended(head, commit))
            except StoreError:  # a full store, perhaps, in which the session was deleted meanwhile
                with suppress(StoreError):
                    await self._purge_if_deleted(holding.current.head)
                raise
            with suppress(StoreError, MissingError):  # the commit stands, and the next one frees this too
                # Only what is older than a committed head, so it is safe however late it arrives.
                await self._checkpoints.purge(head.key, before=head.checkpoint[0])
                if commit.events and head.events.dropped:
                    await self._log(head, "events").trim(head.events)
        # Thinned rows are appended as they come, and so should come in some number.
        if head.estimates.count - head.estimates.dropped > self._limits.retention + 8 * self._limits.slack:
            self._overgrown.add(head.id)
            self._changed.set()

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
        estimates = await self._log(head, "estimates").append(head.estimates, commit.estimates)
        events = await self._log(head, "events").append(head.events, commit.events)
        return head.changed(
            config=commit.config or head.config,
            status=commit.status,
            checkpoint=await self._put_checkpoint(head, commit.checkpoint),
            estimates=estimates,
            events=events.without(events.count - self._limits.retention),
        )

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
                await self._purge_if_deleted(head)
                raise FencedError(session_id)
            holding.current = current
        raise failure(f"session {session_id} keeps changing")

    async def _keep_up(self) -> None:
        """Apply the limits. Any node may, since it changes nothing that a session's owner relies on."""
        trouble, swept = Trouble(log), 0
        while True:
            await wait_for(self._changed, _SIZE_CHECK_S)
            try:
                if swept != (connections := self._link.connections):
                    await self._purge_orphans()
                    swept = connections
                while self._overgrown:
                    if await self._reduce(session_id := self._overgrown.pop(), self._limits.retention):
                        self._overgrown.add(session_id)
                await self._keep_to_limit()
                trouble.clear()
            except (StoreError, MissingError) as error:
                if self._link.connections:
                    trouble.report(
                        f"The store cannot be kept small, because {str(error) or 'a part is missing'}"
                    )

    async def _keep_to_limit(self) -> None:
        extents = None
        while await self._is_over_limit():
            extents = extents or {each.head.id: each.head.extent for each in await self._all()}
            session_id = max(extents, key=lambda key: extents[key].weight, default=None)
            if session_id is None or not extents[session_id].weight:
                self._stuck = True
                raise over_limit()
            if (head := await self._reduce(session_id, None)) is None:
                return
            extents[session_id] = head.extent
        self._stuck = False

    async def _is_over_limit(self) -> bool:
        return self._limits.max_bytes is not None and await self.size_bytes() > self._limits.max_bytes

    async def _reduce(self, session_id: str, spared_rows: int | None) -> Head | None:
        """One step towards the retention, or with None towards less. Returns the head if it changed."""
        holding = self._held.get(session_id)
        async with holding.writing if holding else nullcontext():
            if (current := await self._current(head_key(session_id))) is None:
                return None
            old = current.head
            estimates, thinned = self._log(old, "estimates"), self._log(old, "thinned")
            if spared_rows or old.extent.should_thin:
                head = await thinning.thin(old, estimates, thinned, self._limits, spared_rows or 1)
            else:
                head = thinning.drop_oldest(old)
            if head == old or (written := await self._swap(head, current.revision)) is None:
                return None
            if holding and holding.current == current:
                holding.current = written
        await estimates.trim(head.estimates)
        if head.thinned.dropped:
            await thinned.trim(head.thinned)
        return head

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
        """The head goes last, so that a deletion which is cut short can be finished."""
        head = tombstone.head
        await self._purge(head.key)
        if head.owner is not None:  # its next renewal then finds the head gone
            await self._lease(head.owner).revoke()
        await self._state.purge(head_key(head.id), before=tombstone.revision + 1)

    async def _purge_if_deleted(self, head: Head) -> None:
        """What was appended after the deletion."""
        current = await self._current(head_key(head.id))
        if current is None or current.head.life != head.life:
            await self._purge(head.key)

    async def _purge_orphans(self) -> None:
        """On a disk that has run full, NATS confirms a purge and keeps the messages, until its restart."""
        stems = {key.rsplit(".", 1)[0] for key in await self._history.keys("*.*.*")}
        for stem in stems - {each.head.key for each in await self._all()}:  # a head precedes its history
            await self._purge(stem)

    async def _purge(self, stem: str) -> None:
        await self._checkpoints.purge(stem)
        for kind in ("estimates", "thinned", "events"):
            await self._history.purge_in_steps(f"{stem}.{kind}")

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
