"""History is stored in compressed chunks of consecutive estimates, at a fraction of its size."""

import math
import zlib
from collections.abc import Iterable, Iterator, Sequence

from chipwatch.storage.store import Row, StoreError

ROWS_PER_CHUNK = 64  # a thinned query unpacks a whole chunk for each row that it returns


def split(rows: Sequence[Row]) -> Iterator[Sequence[Row]]:
    for at in range(0, len(rows), ROWS_PER_CHUNK):
        yield rows[at : at + ROWS_PER_CHUNK]


def pack(rows: Iterable[Row]) -> bytes:
    """zlib, over one line a row: the key, a space and the text."""
    # Filtered, it passes over the chance matches among digits, which saves a fifth.
    packer = zlib.compressobj(4, strategy=zlib.Z_FILTERED)
    return packer.compress("\n".join([f"{key} {text}" for key, text in rows]).encode()) + packer.flush()


def unpack(chunk: bytes, start: int = 0, stop: float = math.inf, step: int = 1) -> list[Row]:
    """The rows with start <= key < stop, each `step` or more after the last."""
    try:
        lines = zlib.decompress(chunk).split(b"\n")
    except zlib.error as error:
        raise StoreError("store_damaged", f"a part of the stored history is damaged: {error}") from None
    rows = []
    for line in lines:
        space = line.index(b" ")
        key = int(line[:space])
        if start <= key < stop:
            rows.append(Row(key, line[space + 1 :].decode()))
            start = key + step
    return rows


def salvage(chunk: bytes) -> list[Row]:
    """For thinning, which a damaged chunk must not stop for good."""
    try:
        return unpack(chunk)
    except StoreError:
        return []
