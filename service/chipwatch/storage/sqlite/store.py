"""The store of a single node."""

import asyncio
import itertools
import logging
import sqlite3
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from chipwatch.background import Trouble
from chipwatch.storage.sqlite import history
from chipwatch.storage.sqlite.file import FILE_NAME, checksum, connect, prepare, unusable
from chipwatch.storage.sqlite.reserve import Reserve
from chipwatch.storage.sqlite.upkeep import Upkeep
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

_RECORD = "id, config, created_at, status"
_DELETE_S = 3.0  # how long a deletion waits for its space to be returned; the rest follows by itself
_RETRY_S = 5.0  # for upkeep that had to wait


class _Lane:
    """A connection and the one thread that uses it."""

    def __init__(self, db: sqlite3.Connection, name: str) -> None:
        self.db = db
        self._thread = ThreadPoolExecutor(1, name)

    def submit(self, work: Callable[[sqlite3.Connection], T]) -> Future[T]:
        """Do `work` as one transaction."""
        return self._thread.submit(self._transact, work)

    async def run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        return await asyncio.wrap_future(self.submit(work))

    def _transact(self, work: Callable[[sqlite3.Connection], T]) -> T:
        try:
            with self.db:
                return work(self.db)
        except (sqlite3.Error, OSError) as error:
            cause = getattr(error, "strerror", None) or error
            raise StoreError("storage_failed", f"the store failed: {cause}") from error

    async def close(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self.db.close)
        self._thread.shutdown()


class SqliteStore:
    """Reads have a lane of their own, so that an export never delays a checkpoint.

    The folder is locked against other processes. Fences can therefore live in memory, and a producer
    can connect while the disk is full.
    """

    shared = False

    def __init__(self, folder: Path, limits: Limits) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._reserve = Reserve(folder, limits.max_bytes)
            self._reserve.release_if_disk_is_full()  # SQLite cannot even open the store without some room
        except OSError as error:
            raise unusable(folder, error) from None
        path, self._lock = prepare(folder)
        try:
            self._writer = _Lane(connect(path, self._reserve.size // 2), "store-write")
            self._reader = _Lane(connect(path, self._reserve.size // 2), "store-read")
            self._upkeep = Upkeep(self._writer.db, limits, self._reserve)
        except sqlite3.Error as error:
            self._lock.close()
            raise unusable(folder, error) from None
        with suppress(OSError):
            self._reserve.hold()
        self._folder = folder
        self._limits = limits
        self._fences: dict[str, int] = {}  # changed on the writer's thread only
        self._next_fence = itertools.count(1)
        self._closing = False
        self._changed = threading.Event()
        self._keeper = threading.Thread(target=self._keep_up, name="store-upkeep", daemon=True)
        self._keeper.start()

    def check_ready(self) -> None:
        pass

    async def size_bytes(self) -> int:
        def work(_: sqlite3.Connection) -> int:
            return self._reserve.size + sum(
                file.stat().st_size for file in self._folder.glob(f"{FILE_NAME}*")
            )

        return await self._reader.run(work)

    async def create(self, record: Record, checkpoint: bytes) -> bool:
        crc = checksum(record.config, record.status, checkpoint)
        values = (record.id, record.config, record.created_at, record.status, crc, checkpoint)

        def work(db: sqlite3.Connection) -> bool | None:
            if record.id in self._upkeep.deleted:  # it must inherit nothing from its namesake
                self._upkeep.free_some()
                return None
            if self._upkeep.stuck and self._upkeep.is_over_limit():
                raise over_limit()
            self._reserve.hold()
            return (
                db.execute("INSERT OR IGNORE INTO sessions VALUES (?, ?, ?, ?, ?, ?)", values).rowcount == 1
            )

        while (created := await self._writer.run(work)) is None:
            pass
        self._changed.set()
        return created

    async def record(self, session_id: str) -> Record | None:
        query = f"SELECT {_RECORD} FROM sessions WHERE id = ?"
        found = await self._reader.run(lambda db: db.execute(query, (session_id,)).fetchone())
        return Record(*found) if found else None

    async def records(self) -> list[Record]:
        query = f"SELECT {_RECORD} FROM sessions ORDER BY id"
        return await self._reader.run(lambda db: [Record(*found) for found in db.execute(query)])

    async def checkpoint(self, session_id: str) -> bytes | None:
        query = "SELECT checkpoint FROM sessions WHERE id = ?"
        found = await self._reader.run(lambda db: db.execute(query, (session_id,)).fetchone())
        return found[0] if found else None

    async def delete(self, session_id: str) -> bool:
        def work(db: sqlite3.Connection) -> bool:
            query = "DELETE FROM sessions WHERE id = ?"
            if not self._upkeep.with_room(lambda: db.execute(query, (session_id,)).rowcount):
                return False
            self._fences.pop(session_id, None)
            self._upkeep.deleted.add(session_id)
            return True

        if not await self._writer.run(work):
            return False
        deadline = time.monotonic() + _DELETE_S
        with suppress(StoreError):  # the session is gone all the same
            while time.monotonic() < deadline and await self._writer.run(lambda _: self._upkeep.free_some()):
                pass
        self._changed.set()
        return True

    async def claim(self, session_id: str, on_lost: Callable[[], None]) -> Claim:
        def work(db: sqlite3.Connection) -> Claim:
            query = f"SELECT {_RECORD}, checkpoint FROM sessions WHERE id = ?"
            found = db.execute(query, (session_id,)).fetchone()
            if not found:
                raise not_found(session_id)
            self._fences[session_id] = next(self._next_fence)
            return Claim(Record(*found[:-1]), found[-1], self._fences[session_id])

        return await self._writer.run(work)

    async def commit(self, claim: Claim, commit: Commit) -> None:
        session_id = claim.record.id

        def work(db: sqlite3.Connection) -> None:
            if self._fences.get(session_id) != claim.fence:
                raise FencedError(session_id)
            self._reserve.hold()
            query = "SELECT config FROM sessions WHERE id = ?"
            config = commit.config or db.execute(query, (session_id,)).fetchone()[0]
            crc = checksum(config, commit.status, commit.checkpoint)
            db.execute(
                "UPDATE sessions SET config = ?, status = ?, crc = ?, checkpoint = ? WHERE id = ?",
                (config, commit.status, crc, commit.checkpoint, session_id),
            )
            history.append(db, session_id, commit.estimates)
            self._append_events(db, session_id, commit)
            if history.extent(db, session_id).whole_rows > self._limits.retention + self._limits.slack:
                self._upkeep.overgrown.add(session_id)

        await self._writer.run(work)
        self._changed.set()

    def _append_events(self, db: sqlite3.Connection, session_id: str, commit: Commit) -> None:
        if commit.events:
            rows = [(session_id, *row) for row in commit.events]
            db.executemany("INSERT OR IGNORE INTO events VALUES (?, ?, ?)", rows)
            oldest = commit.events[-1].key - self._limits.retention
            db.execute("DELETE FROM events WHERE session = ? AND seq <= ?", (session_id, oldest))

    async def release(self, claim: Claim) -> None:
        def work(_: sqlite3.Connection) -> None:
            if self._fences.get(claim.record.id) == claim.fence:
                del self._fences[claim.record.id]

        await self._writer.run(work)

    async def history(self, session_id: str, start: int, stop: int, step: int, limit: int) -> list[Row]:
        return await self._reader.run(lambda db: history.read(db, session_id, start, stop, step, limit))

    async def events(self, session_id: str, after: int, limit: int) -> list[Row]:
        query = "SELECT seq, event FROM events WHERE session = ? AND seq > ? ORDER BY seq LIMIT ?"
        values = (session_id, after, limit)
        return await self._reader.run(lambda db: [Row(*found) for found in db.execute(query, values)])

    async def close(self) -> None:
        self._closing = True
        self._changed.set()
        await asyncio.to_thread(self._keeper.join)
        await self._reader.close()
        await self._writer.close()
        self._lock.close()

    def _keep_up(self) -> None:
        """One step at a time joins the writer's queue."""
        trouble = Trouble(log)
        while not self._closing:
            self._changed.clear()
            try:
                if self._writer.submit(lambda _: self._upkeep.step()).result():
                    continue
                if self._upkeep.stuck:
                    raise over_limit()
                trouble.clear()
            except Exception as error:
                trouble.report(f"The store cannot be kept small, because {error}")
            if not self._closing:
                self._changed.wait(_RETRY_S)
