"""Removing deleted sessions, thinning history and giving space back, in steps between the checkpoints."""

import sqlite3
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from chipwatch.storage.sqlite import history
from chipwatch.storage.sqlite.file import PAGE_BYTES
from chipwatch.storage.sqlite.reserve import Reserve
from chipwatch.storage.store import Limits

T = TypeVar("T")

_PAGES_A_CHUNK = 10  # about
_EVENTS_A_PAGE = 16


class Upkeep:
    """Used on the writer's thread only. Rows without a session are those of an unfinished deletion."""

    def __init__(self, db: sqlite3.Connection, limits: Limits, reserve: Reserve) -> None:
        self.overgrown: set[str] = set()  # sessions beyond the retention
        self.deleted = _orphans(db, "history") | _orphans(db, "events")
        self.stuck = False  # over the limit, with no history left to give up
        self._db = db
        self._limits = limits
        self._reserve = reserve
        self._step_pages = max(reserve.size // 4 // PAGE_BYTES, _PAGES_A_CHUNK)
        self._shrinking = True  # until the file has no free page

    def step(self) -> bool:
        """False if there was nothing to do."""
        return self.free_some() or self._thin_some() or self._keep_to_limit()

    def free_some(self) -> bool:
        """The part of a step that gives space back."""
        return self.with_room(self._shrink) or self.with_room(self._remove_some)

    def with_room(self, work: Callable[[], T]) -> T:
        """A transaction that frees space, and may therefore use the reserve."""
        try:
            with self._db:
                return work()
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
                raise
        self._reserve.release()
        self._empty_log("TRUNCATE")
        with self._db:
            return work()

    def _remove_some(self) -> bool:
        """The newest first: they lie at the end of the file, and would have to be moved."""
        if not self.deleted:
            return False
        session_id = min(self.deleted)
        removed = 0
        for table, key, count in (
            ("history", "last_index", self._step_pages // _PAGES_A_CHUNK),
            ("events", "seq", self._step_pages * _EVENTS_A_PAGE),
        ):
            newest = f"SELECT {key} FROM {table} WHERE session = ?1 ORDER BY {key} DESC LIMIT {count}"
            query = f"DELETE FROM {table} WHERE session = ?1 AND {key} IN ({newest})"
            removed = removed or self._db.execute(query, (session_id,)).rowcount
        if not removed:
            self.deleted.remove(session_id)
        self._shrinking = True
        return True

    def _shrink(self) -> bool:
        """A few free pages are left for the next commits, unless a session was deleted."""
        free_pages = self._pragma("freelist_count")
        if not self._shrinking and free_pages <= self._step_pages:
            return False
        if not self._empty_log(
            "PASSIVE"
        ):  # a backup is reading, and all that is moved would pile up in the log
            return False
        if free_pages:
            self._db.executescript(f"PRAGMA incremental_vacuum({self._step_pages})")
        if self._pragma("freelist_count") < free_pages:
            return True
        self._shrinking = not self.deleted and not self._empty_log("TRUNCATE")
        return False

    def _thin_some(self) -> bool:
        if not self.overgrown:
            return False
        session_id = self.overgrown.pop()
        with self._db:
            if history.thin(self._db, session_id, self._limits, self._limits.retention):
                self.overgrown.add(session_id)
        return True

    def is_over_limit(self) -> bool:
        """The limit is for the folder, which also holds the reserve, the log and some free pages."""
        used = PAGE_BYTES * (self._pragma("page_count") - self._pragma("freelist_count"))
        return self._limits.max_bytes is not None and used > self._limits.max_bytes - 2 * self._reserve.size

    def _keep_to_limit(self) -> bool:
        self.stuck = False
        if not self.is_over_limit():
            return False
        ids = [row[0] for row in self._db.execute("SELECT id FROM sessions")]
        extents = {session_id: history.extent(self._db, session_id) for session_id in ids}
        if not any(extent.weight for extent in extents.values()):
            self.stuck = True
            return False
        session_id = max(extents, key=lambda key: extents[key].weight)
        with self._db:
            if extents[session_id].should_thin:
                history.thin(self._db, session_id, self._limits, spared_rows=1)
            else:
                history.drop_oldest(self._db, session_id)
        return True

    def _empty_log(self, mode: str) -> bool:
        """False if a reader still needs it. It waits for none."""
        waiting_ms = self._pragma("busy_timeout")
        self._pragma("busy_timeout = 0")
        try:
            with suppress(sqlite3.OperationalError):  # on a full disk, shrinking is what lets it succeed
                busy, frames, moved = self._db.execute(f"PRAGMA wal_checkpoint({mode})").fetchone()
                return not busy and frames == moved
            return True
        finally:
            self._pragma(f"busy_timeout = {waiting_ms}")

    def _pragma(self, text: str) -> int:
        return int(self._db.execute(f"PRAGMA {text}").fetchone()[0])


def _orphans(db: sqlite3.Connection, table: str) -> set[str]:
    """Skips from session to session along the index, rather than reading it all."""
    names = [""]
    while found := db.execute(f"SELECT min(session) FROM {table} WHERE session > ?", names[-1:]).fetchone()[
        0
    ]:
        names.append(found)
    return set(names[1:]) - {row[0] for row in db.execute("SELECT id FROM sessions")}
