"""A session's estimates, or its events, as an append-only tree of messages.

The leaves are chunks of rows. The tree's right edge, its spine, lives in the session's head, and so a
chunk counts only once a fenced write of the head refers to it. What a deposed node appends is never read.
"""

import asyncio
from collections.abc import AsyncIterator, Sequence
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
    dropped: int = 0  # a chunk that ends at or before this number has been given up

    @property
    def spare_rows(self) -> int:
        """About how many rows can be given up, leaving the newest chunk."""
        return max(self.count - self.dropped - chunks.ROWS_PER_CHUNK, 0)

    def without(self, number: int) -> "Spine":
        """Gives up the chunks that end at or before this number."""
        dropped = max(self.dropped, number)
        levels = [[each for each in level if each.last_number > dropped] for level in self.levels]
        return self.model_copy(update={"levels": levels, "dropped": dropped})

    def oldest_first(self) -> list[tuple[int, Pointer]]:
        return [(level, each) for level in reversed(range(len(self.levels))) for each in self.levels[level]]


class MissingError(Exception):
    """A message that the head refers to is gone. A newer head may have let go of it."""


class Log:
    def __init__(self, stream: Stream, key: str) -> None:
        self._stream = stream
        self._key = key

    async def append(self, spine: Spine, rows: Sequence[Row]) -> Spine:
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
        return Spine(levels=levels, last_key=rows[-1].key, count=count, dropped=spine.dropped)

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

    async def pointers(self, spine: Spine) -> AsyncIterator[Pointer]:
        """To the chunks, oldest first."""
        waiting = spine.oldest_first()[::-1]
        while waiting:
            level, pointer = waiting.pop()
            if pointer.last_number <= spine.dropped:
                continue
            if level:
                page = _PAGE.validate_json(await self._get(pointer))
                waiting += [(level - 1, each) for each in reversed(page)]
            else:
                yield pointer

    async def salvage(self, pointer: Pointer) -> list[Row]:
        return chunks.salvage(await self._get(pointer))

    async def trim(self, spine: Spine) -> None:
        """Free what a committed spine has dropped. Pages follow their chunks, so those in use are spared."""
        async for pointer in self.pointers(spine):
            return await self._stream.purge(self._key, before=pointer.seq)

    async def _get(self, pointer: Pointer) -> bytes:
        found = await self._stream.get(self._key, pointer.seq)
        if found is None:
            raise MissingError
        return found.data
