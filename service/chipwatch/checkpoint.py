"""The checkpoint format.

    "CWCP" | version, u16 | CRC-32 of the rest, u32 | length of the JSON, u32 | JSON | float64 arrays

all little-endian. The JSON is the tree of every `Stateful` object's `STATE` attributes; an array stands in
it as {"@": [offset, shape]}. Renaming or reshaping such an attribute therefore changes the format: raise
`VERSION` and convert the older tree in `loads`.
"""

import json
import math
import struct
import zlib
from typing import Any, ClassVar

import numpy as np

from chipwatch.errors import CheckpointError

VERSION = 1
_MAGIC = b"CWCP"
_HEADER = struct.Struct("<4sHII")


class Stateful:
    """An object that its configuration and its `STATE` attributes determine.

    Those hold JSON values, float64 arrays, lists of them, or other `Stateful` objects.
    """

    STATE: ClassVar[tuple[str, ...]] = ()

    def capture(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self.STATE}
        return {name: v.capture() if isinstance(v, Stateful) else v for name, v in values.items()}

    def resume(self, state: dict[str, Any]) -> None:
        for name in self.STATE:
            current = getattr(self, name)
            if isinstance(current, Stateful):
                current.resume(state[name])
            else:
                setattr(self, name, state[name])


def dumps(state: dict[str, Any]) -> bytes:
    arrays = bytearray()

    def stash(array: Any) -> dict[str, Any]:
        if not isinstance(array, np.ndarray) or array.dtype != np.float64:
            raise TypeError(f"a checkpoint cannot hold {array!r}")
        offset = len(arrays)
        arrays.extend(array.astype("<f8", copy=False).tobytes())
        return {"@": [offset, array.shape]}

    tree = json.dumps(state, default=stash, separators=(",", ":")).encode()
    body = tree + arrays
    return _HEADER.pack(_MAGIC, VERSION, zlib.crc32(body), len(tree)) + body


def loads(data: bytes) -> dict[str, Any]:
    if len(data) < _HEADER.size or data[:4] != _MAGIC:
        raise CheckpointError("damaged_checkpoint", "this is not a Chipwatch checkpoint")
    _, version, checksum, length = _HEADER.unpack_from(data)
    if version > VERSION:
        raise CheckpointError(
            "newer_checkpoint", f"the checkpoint has format {version}; this Chipwatch reads up to {VERSION}"
        )
    body = data[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise CheckpointError("damaged_checkpoint", "the checkpoint is damaged: its checksum is wrong")

    def fetch(node: dict[str, Any]) -> Any:
        if "@" not in node:
            return node
        offset, shape = node["@"]
        return np.frombuffer(body, "<f8", math.prod(shape), length + offset).reshape(shape).astype(np.float64)

    try:
        state: dict[str, Any] = json.loads(body[:length], object_hook=fetch)
    except ValueError as error:
        raise CheckpointError("damaged_checkpoint", f"the checkpoint is damaged: {error}") from error
    return state
