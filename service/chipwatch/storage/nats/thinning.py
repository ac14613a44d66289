"""One step of thinning a session's history. It counts once the head that it returns is written."""

import asyncio

from chipwatch.storage.nats.head import FORMAT, Head
from chipwatch.storage.nats.log import Log
from chipwatch.storage.store import Limits, Row

_ROWS_A_STEP = 1024


async def thin(head: Head, estimates: Log, thinned: Log, limits: Limits, spared_rows: int) -> Head:
    """Thin the oldest whole chunks, but not the newest `spared_rows`."""
    found = await thinned.read(head.thinned, head.thinned.last_key, head.thinned.last_key + 1, 1, 1)
    last: Row | None = found[0] if found else None
    kept: list[Row] = []
    whole = head.estimates
    async for pointer in estimates.pointers(head.estimates):
        if (
            pointer.last_number > whole.count - spared_rows
            or whole.dropped - head.estimates.dropped >= _ROWS_A_STEP
        ):
            break
        kept += await asyncio.to_thread(
            limits.thin, kept[-1] if kept else last, await estimates.salvage(pointer)
        )
        whole = whole.without(pointer.last_number)
    spine = await thinned.append(head.thinned, kept)
    spine = spine.without(spine.count - limits.thinned_rows)
    return head if whole is head.estimates else head.changed(format=FORMAT, estimates=whole, thinned=spine)


def drop_oldest(head: Head) -> Head:
    spine = head.thinned
    return head.changed(thinned=spine.without(spine.dropped + min(spine.spare_rows, 64)))
