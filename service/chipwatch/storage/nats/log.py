"""A session's estimates, or its events, as an append-only tree of messages.

The leaves are chunks of rows. The tree's right edge, its spine, lives in the session's head, and so a
chunk counts only once a fenced write of the head refers to it. What a deposed node appends is never read.
"""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from pydantic import BaseModel, TypeAdapter

from chipwatch.storage import chunks
from chipwatch.storage.nats.streams import Stream
from chipwatch.storage.store import Row

FAN_OUT = 32


class Pointer(NamedTuple):
    """To a chunk, or to a page of pointers."""

    last_key: int
    last_number: int  # counts all rows ever appended
    seq: int


_PAGE = TypeAdapter(list[Pointer])


class Spine(BaseModel, frozen=True):
    levels: list[list[Pointer]] = []  # chunks at 0; above, ever older pages
    last_key: int = -1
    count: int = 0
    dropped: int = 0  # a chunk that ends at or before this number is beyond the retention

    def oldest_first(self) -> list[tuple[int, Pointer]]:
        return [(level, each) for level in reversed(range(len(self.levels))) for each in self.levels[level]]


class MissingError(Exception):
    """A message that the head refers to is gone. A newer head may have let go of it."""


class Log:
    def __init__(self, stream: Stream, key: str) -> None:
        self._stream = stream
        self._key = key

    async def append(self, spine: Spine, rows: Sequence[Row], retention: int) -> Spine:
        """The spine that includes `rows`. Those with a known key are left out."""
        rows = [row for row in rows if row.key > spine.last_key]
        if not rows:
            return spine
        packed = await asyncio.to_thread(lambda: [(part, chunks.pack(part)) for part in chunks.split(rows)])
        levels, count = [list(level) for level in spine.levels], spine.count
        for part, chunk in packed:
            count += len(part)
            await self._attach(
                levels, Pointer(part[-1].key, count, await self._stream.append(self._key, chunk))
            )
        dropped = max(spine.dropped, count - retention)
        levels = [[each for each in level if each.last_number > dropped] for level in levels]
        return Spine(levels=levels, last_key=rows[-1].key, count=count, dropped=dropped)

    async def _attach(self, levels: list[list[Pointer]], pointer: Pointer) -> None:
        for level in levels:
            level.append(pointer)
            if len(level) < FAN_OUT:
                return
            pointer = pointer._replace(seq=await self._stream.append(self._key, _PAGE.dump_json(level)))
            level.clear()
        levels.append([pointer])

    async def read(self, spine: Spine, start: int, stop: int, step: int, limit: int) -> list[Row]:
        rows: list[Row] = []
        waiting = spine.oldest_first()[::-1]
        while waiting and start < stop and len(rows) < limit:
            level, pointer = waiting.pop()
            if pointer.last_key < start or pointer.last_number <= spine.dropped:
                continue
            data = await self._get(pointer)
            if level:
                waiting += [(level - 1, each) for each in reversed(_PAGE.validate_json(data))]
                continue
            rows += chunks.unpack(data, start, stop, step)
            start = max(rows[-1].key + step if rows else start, pointer.last_key + 1)
        return rows[:limit]

    async def trim(self, spine: Spine) -> None:
        """Free what a committed spine has dropped. Pages follow their chunks, so those in use are spared."""
        level, pointer = spine.oldest_first()[0]
        for _ in range(level):
            page = _PAGE.validate_json(await self._get(pointer))
            pointer = next(each for each in page if each.last_number > spine.dropped)
        await self._stream.purge(self._key, before=pointer.seq)

    async def _get(self, pointer: Pointer) -> bytes:
        found = await self._stream.get(self._key, pointer.seq)
        if found is None:
            raise MissingError
        return found.data
