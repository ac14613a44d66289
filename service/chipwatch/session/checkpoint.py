"""The checkpoint format.

    "CWCP" | version, u16 | CRC-32 of the rest, u32 | length of the JSON, u32 | JSON | float64 arrays

all little-endian. The JSON holds `durable`, `transient` and the `algorithm` that the latter belongs to.
The same algorithm resumes bit for bit. Another keeps the durable part, and locks again.
"""

import json
import struct
import zlib
from functools import cache

from chipwatch.config import SessionConfig
from chipwatch.errors import CheckpointError
from chipwatch.numerics.state import RECORDS, Stateful, decode, encode
from chipwatch.session import durable, migrations
from chipwatch.session.durable import Durable, Stream
from chipwatch.session.identification import Identification

VERSION = 2
_ALGORITHM = 1  # raise it when transient state changes its size or meaning; a change of names shows by itself
_MAGIC = b"CWCP"
_HEADER = struct.Struct("<4sHII")


@cache
def algorithm() -> str:
    stages = sorted(each.STATE for each in Stateful.__subclasses__())
    records = sorted((name, [*record.__annotations__]) for name, record in RECORDS.items())
    return f"{_ALGORITHM}-{zlib.crc32(repr((stages, records)).encode()):08x}"


def dumps(stream: Stream, session: Identification) -> bytes:
    arrays = bytearray()
    kept = durable.summarise(stream, session).model_dump_json()
    transient = json.dumps(encode(session, arrays), separators=(",", ":"))
    tree = f'{{"durable":{kept},"algorithm":"{algorithm()}","transient":{transient}}}'.encode()
    body = tree + arrays
    return _HEADER.pack(_MAGIC, VERSION, zlib.crc32(body), len(tree)) + body


def loads(config: SessionConfig, data: bytes) -> tuple[Stream, Identification]:
    if len(data) < _HEADER.size or data[:4] != _MAGIC:
        raise CheckpointError("damaged_checkpoint", "this is not a Chipwatch checkpoint")
    (_, version, checksum, length), body = _HEADER.unpack_from(data), data[_HEADER.size :]
    if version > VERSION:
        raise CheckpointError(
            "newer_checkpoint", f"the checkpoint has format {version}; this Chipwatch reads up to {VERSION}"
        )
    if zlib.crc32(body) != checksum:
        raise CheckpointError("damaged_checkpoint", "the checkpoint is damaged: its checksum is wrong")
    try:
        tree, arrays = json.loads(body[:length]), body[length:]
        if version == 1:
            tree = {"durable": migrations.from_format_1(config, decode(tree, arrays)), "algorithm": None}
        kept = Durable.model_validate(tree["durable"])
        session = durable.rebuild(config, kept)
        if tree["algorithm"] == algorithm():
            session.resume(decode(tree["transient"], arrays))
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise CheckpointError(
            "damaged_checkpoint", f"the checkpoint does not suit the session: {error!r}"
        ) from error
    return kept.stream, session
