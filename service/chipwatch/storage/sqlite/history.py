"""The `history` table. Each function is a part of its caller's transaction.

A session's thinned chunks come first, and then its whole ones. Both are numbered by their rows, the thinned
from far below zero, so reading need not tell them apart.
"""

from collections.abc import Sequence
from sqlite3 import Connection

from chipwatch.storage import chunks
from chipwatch.storage.store import Extent, Limits, Row

_THINNED_FROM = -(2**62)
_CHUNKS_A_STEP = 4  # thinning holds the interpreter lock, for about a millisecond a chunk
_FROM = "FROM history WHERE session = ? AND last_number BETWEEN ? AND ?"
_WHOLE, _THINNED = (1, 2**62), (_THINNED_FROM, 0)


def append(db: Connection, session_id: str, rows: Sequence[Row]) -> None:
    query = "SELECT last_index, last_number FROM history WHERE session = ? ORDER BY last_index DESC LIMIT 1"
    last_index, number = db.execute(query, (session_id,)).fetchone() or (-1, 0)
    _insert(db, session_id, number, [row for row in rows if row.key > last_index])


def read(db: Connection, session_id: str, start: int, stop: int, step: int, limit: int) -> list[Row]:
    query = "SELECT chunk FROM history WHERE session = ? AND last_index >= ? ORDER BY last_index LIMIT 1"
    rows: list[Row] = []
    while start < stop and len(rows) < limit:
        found = db.execute(query, (session_id, start)).fetchone()
        if not (more := chunks.unpack(found[0], start, stop, step) if found else []):
            break
        rows += more
        start = more[-1].key + step
    return rows[:limit]


def extent(db: Connection, session_id: str) -> Extent:
    """In rows after the oldest chunk, so the newest of either kind is never given up."""

    def rows(numbers: tuple[int, int]) -> int:
        query = f"SELECT (SELECT max(last_number) {_FROM}) - (SELECT min(last_number) {_FROM})"
        return db.execute(query, (session_id, *numbers) * 2).fetchone()[0] or 0

    return Extent(rows(_WHOLE), rows(_THINNED))


def thin(db: Connection, session_id: str, limits: Limits, spared_rows: int) -> bool:
    """Thin a few of the oldest whole chunks. False if only the newest `spared_rows` were left."""
    (newest,) = db.execute(f"SELECT max(last_number) {_FROM}", (session_id, *_WHOLE)).fetchone()
    query = f"SELECT last_number, chunk {_FROM} ORDER BY last_number LIMIT {_CHUNKS_A_STEP}"
    if not (old := db.execute(query, (session_id, 1, (newest or 0) - spared_rows)).fetchall()):
        return False
    db.execute(f"DELETE {_FROM}", (session_id, 1, old[-1][0]))
    query = f"SELECT last_number, chunk {_FROM} ORDER BY last_number DESC LIMIT 1"
    last = db.execute(query, (session_id, *_THINNED)).fetchone()
    number, earlier = (last[0], chunks.salvage(last[1])) if last else (_THINNED_FROM, [])
    rows = [row for _, chunk in old for row in chunks.salvage(chunk)]
    if kept := limits.thin(earlier[-1] if earlier else None, rows):
        db.execute(f"DELETE {_FROM}", (session_id, number, number))  # to be filled up, which packs better
        _insert(db, session_id, number - len(earlier), earlier + kept)
        db.execute(f"DELETE {_FROM}", (session_id, _THINNED_FROM, number - max(limits.thinned_rows, 1)))
    return True


def drop_oldest(db: Connection, session_id: str) -> None:
    query = f"DELETE FROM history WHERE rowid = (SELECT rowid {_FROM} ORDER BY last_number LIMIT 1)"
    db.execute(query, (session_id, *_THINNED))


def _insert(db: Connection, session_id: str, number: int, rows: Sequence[Row]) -> None:
    for part in chunks.split(rows):
        number += len(part)
        db.execute(
            "INSERT INTO history VALUES (?, ?, ?, ?)", (session_id, part[-1].key, number, chunks.pack(part))
        )
