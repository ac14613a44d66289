"""The SQLite file: its format, and how it is created, checked and locked."""

import os
import sqlite3
import zlib
from contextlib import closing
from pathlib import Path

from chipwatch.storage.store import StoreError

FILE_NAME = "chipwatch.sqlite3"
FORMAT_VERSION = 1
PAGE_BYTES = 4096
_APPLICATION_ID = 0x43485057  # "CHPW"
_FULL_CHECK_BYTES = 256 * 2**20  # beyond this, reading all history would delay the start by seconds

_SCHEMA = f"""
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
BEGIN;
CREATE TABLE sessions (
    id TEXT PRIMARY KEY,
    config TEXT NOT NULL,
    created_at REAL NOT NULL,
    status TEXT NOT NULL,
    crc INTEGER NOT NULL,           -- of config, status and checkpoint
    checkpoint BLOB NOT NULL
);
CREATE TABLE history (
    session TEXT NOT NULL,
    last_index INTEGER NOT NULL,
    last_number INTEGER NOT NULL,   -- counts the session's estimates, for the limits; negative if thinned
    chunk BLOB NOT NULL
);
CREATE UNIQUE INDEX history_by_index ON history (session, last_index);
CREATE UNIQUE INDEX history_by_number ON history (session, last_number);
CREATE TABLE events (
    session TEXT NOT NULL,
    seq INTEGER NOT NULL,
    event TEXT NOT NULL,
    PRIMARY KEY (session, seq)
) WITHOUT ROWID;
COMMIT;
"""


def checksum(config: str, status: str, checkpoint: bytes) -> int:
    return zlib.crc32(checkpoint, zlib.crc32((config + status).encode()))


def prepare(folder: Path) -> tuple[Path, sqlite3.Connection]:
    """Check or create the store in `folder`. Returns its path, and a lock that lasts until closed."""
    path = folder.resolve() / FILE_NAME
    try:
        if path.exists():
            _check(path)
        folder.mkdir(parents=True, exist_ok=True)
        lock = _lock(path)
        if not path.exists():
            _create(path)
    except (OSError, sqlite3.Error) as error:
        raise unusable(folder, error) from None
    return path, lock


def unusable(folder: Path, error: Exception) -> StoreError:
    return StoreError("storage_failed", f"cannot keep a store in {folder} ({error}); see --data-dir")


def connect(path: Path, log_bytes: int) -> sqlite3.Connection:
    """The write-ahead log is emptied whenever it has reached `log_bytes`."""
    db = sqlite3.connect(path, check_same_thread=False, timeout=2)
    db.execute("PRAGMA journal_mode = WAL")
    db.execute("PRAGMA synchronous = FULL")  # durable_index must hold through a power cut too
    db.execute("PRAGMA fullfsync = ON")  # on macOS, a plain sync stops at the drive's cache
    db.execute("PRAGMA secure_delete = OFF")  # Debian's default writes all that is deleted once more
    db.execute(f"PRAGMA wal_autocheckpoint = {log_bytes // PAGE_BYTES}")
    db.execute(f"PRAGMA journal_size_limit = {log_bytes + log_bytes // 4}")
    db.execute("PRAGMA temp_store = MEMORY")
    return db


def _create(path: Path) -> None:
    """Build it under another name, so that a file of this name is always a whole store."""
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft)) as db:
        db.executescript(_SCHEMA)
    os.replace(draft, path)


def _lock(path: Path) -> sqlite3.Connection:
    """SQLite's own file lock works on every platform, and ends with the process."""
    lock = sqlite3.connect(path.with_suffix(".lock"), timeout=1, check_same_thread=False)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        lock.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise StoreError(
            "store_in_use", f"another chipwatch service is using {path.parent}; give each its own --data-dir"
        ) from None
    return lock


def _check(path: Path) -> None:
    """Refuse a newer or damaged store, without writing to it."""
    if path.stat().st_size == 0:  # SQLite would take it for a new one, and delete its log
        raise _damaged(path, "it is empty")
    # Even a read-only connection creates a log, unless told that the file cannot change.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    with closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as db:
        try:
            _check_contents(db, path)
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_IOERR):
                raise
            raise _damaged(path, str(error)) from None
        except UnicodeDecodeError:
            raise _damaged(path, "its schema is not text") from None


def _check_contents(db: sqlite3.Connection, path: Path) -> None:
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if db.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,) or version < 1:
        raise _damaged(path, "it is not a Chipwatch store")
    if version > FORMAT_VERSION:
        raise StoreError(
            "store_newer",
            f"{path} was written by a newer Chipwatch (format {version}; this one reads up to "
            f"{FORMAT_VERSION}). It was left untouched: upgrade, or choose another --data-dir",
        )
    small = path.stat().st_size <= _FULL_CHECK_BYTES
    for scope in ("1",) if small else ("sessions", "events"):
        (verdict,) = db.execute(f"PRAGMA quick_check({scope})").fetchone()
        if verdict != "ok":
            raise _damaged(path, verdict.splitlines()[-1])
    db.execute("SELECT session, last_index, last_number, chunk FROM history LIMIT 0")
    db.execute("SELECT session, seq, event FROM events LIMIT 0")
    for name, config, status, checkpoint, crc in db.execute(
        "SELECT id, config, status, checkpoint, crc FROM sessions"
    ):
        typed = isinstance(config, str) and isinstance(status, str) and isinstance(checkpoint, bytes)
        if not typed or checksum(config, status, checkpoint) != crc:
            raise _damaged(path, f"session {name!r} fails its checksum")


def _damaged(path: Path, reason: str) -> StoreError:
    return StoreError(
        "store_damaged",
        f"{path} is damaged ({reason}). "
        "It was left untouched: restore a backup, or choose another --data-dir",
    )
