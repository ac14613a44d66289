"""The store of a single node."""

import asyncio
import itertools
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from chipwatch.storage import chunks
from chipwatch.storage.sqlite.file import checksum, connect, prepare, unusable
from chipwatch.storage.store import Claim, Commit, FencedError, Record, Row, StoreError, not_found

T = TypeVar("T")

_RECORD = "id, config, created_at, status"


class _Lane:
    """A connection and the one thread that uses it."""

    def __init__(self, path: Path, name: str) -> None:
        self._db = connect(path)
        self._thread = ThreadPoolExecutor(1, name)

    async def run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """Do `work` as one transaction."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._transact, work)

    def _transact(self, work: Callable[[sqlite3.Connection], T]) -> T:
        try:
            with self._db:
                return work(self._db)
        except sqlite3.Error as error:
            raise StoreError("storage_failed", f"the store failed: {error}") from error

    async def close(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._db.close)
        self._thread.shutdown()


class SqliteStore:
    """Reads have a lane of their own, so that an export never delays a checkpoint.

    The folder is locked against other processes. Fences can therefore live in memory, and a producer
    can connect while the disk is full.
    """

    def __init__(self, folder: Path, retention: int) -> None:
        path, self._lock = prepare(folder)
        try:
            self._writer = _Lane(path, "store-write")
            self._reader = _Lane(path, "store-read")
        except sqlite3.Error as error:
            self._lock.close()
            raise unusable(folder, error) from None
        self._retention = retention
        self._fences: dict[str, int] = {}  # changed on the writer's thread only
        self._next_fence = itertools.count(1)

    async def create(self, record: Record, checkpoint: bytes) -> bool:
        crc = checksum(record.config, record.status, checkpoint)
        values = (record.id, record.config, record.created_at, record.status, crc, checkpoint)
        query = "INSERT OR IGNORE INTO sessions VALUES (?, ?, ?, ?, ?, ?)"
        return await self._writer.run(lambda db: db.execute(query, values).rowcount == 1)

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
            db.execute("DELETE FROM history WHERE session = ?", (session_id,))
            db.execute("DELETE FROM events WHERE session = ?", (session_id,))
            found = db.execute("DELETE FROM sessions WHERE id = ?", (session_id,)).rowcount == 1
            db.commit()
            self._fences.pop(session_id, None)
            with suppress(sqlite3.OperationalError):  # on a full disk the free pages are reused instead
                db.executescript("PRAGMA incremental_vacuum(4096)")
            return found

        return await self._writer.run(work)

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
            crc = checksum(claim.record.config, commit.status, commit.checkpoint)
            db.execute(
                "UPDATE sessions SET status = ?, crc = ?, checkpoint = ? WHERE id = ?",
                (commit.status, crc, commit.checkpoint, session_id),
            )
            self._append_estimates(db, session_id, commit)
            self._append_events(db, session_id, commit)

        await self._writer.run(work)

    def _append_estimates(self, db: sqlite3.Connection, session_id: str, commit: Commit) -> None:
        query = "SELECT last_index, last_number FROM history WHERE session = ? ORDER BY last_index DESC"
        last_index, number = db.execute(f"{query} LIMIT 1", (session_id,)).fetchone() or (-1, 0)
        for rows in chunks.split([row for row in commit.estimates if row.key > last_index]):
            number += len(rows)
            values = (session_id, rows[-1].key, number, chunks.pack(rows))
            db.execute("INSERT INTO history VALUES (?, ?, ?, ?)", values)
        query = "DELETE FROM history WHERE session = ? AND last_number <= ?"
        db.execute(query, (session_id, number - self._retention))

    def _append_events(self, db: sqlite3.Connection, session_id: str, commit: Commit) -> None:
        if commit.events:
            rows = [(session_id, *row) for row in commit.events]
            db.executemany("INSERT OR IGNORE INTO events VALUES (?, ?, ?)", rows)
            oldest = commit.events[-1].key - self._retention
            db.execute("DELETE FROM events WHERE session = ? AND seq <= ?", (session_id, oldest))

    async def release(self, claim: Claim) -> None:
        def work(_: sqlite3.Connection) -> None:
            if self._fences.get(claim.record.id) == claim.fence:
                del self._fences[claim.record.id]

        await self._writer.run(work)

    async def history(self, session_id: str, start: int, stop: int, step: int, limit: int) -> list[Row]:
        query = (
            "SELECT last_index, chunk FROM history WHERE session = ? AND last_index >= ? "
            "ORDER BY last_index LIMIT 1"
        )

        def work(db: sqlite3.Connection) -> list[Row]:
            rows: list[Row] = []
            at = start
            while at < stop and len(rows) < limit:
                found = db.execute(query, (session_id, at)).fetchone()
                more = chunks.unpack(found[1], at, stop, step) if found else []
                if not more:
                    break
                rows += more
                at = more[-1].key + step
            return rows[:limit]

        return await self._reader.run(work)

    async def events(self, session_id: str, after: int, limit: int) -> list[Row]:
        query = "SELECT seq, event FROM events WHERE session = ? AND seq > ? ORDER BY seq LIMIT ?"
        values = (session_id, after, limit)
        return await self._reader.run(lambda db: [Row(*found) for found in db.execute(query, values)])

    async def close(self) -> None:
        await self._reader.close()
        await self._writer.close()
        self._lock.close()
