"""The binary frame: a 16-byte header, then one little-endian float32 array a channel."""

import struct

import numpy as np

from chipwatch.config import Frame
from chipwatch.errors import InputError
from chipwatch.protocol.block import MAX_INDEX, Block

MAX_BLOCK_SAMPLES = 500_000
MAX_MESSAGE_BYTES = 16 * 2**20

_HEADER = struct.Struct("<2sBBIQ")  # magic, version, flags, samples, index
_MAGIC = b"CW"
_VERSION = 1
_HAS_FZ = 1
_HAS_ANGLE = 2
_FLOAT32 = np.dtype("<f4")


def encode_frame(block: Block) -> bytes:
    """Values beyond the range of float32 become infinite, and so count as invalid."""
    flags = (_HAS_FZ if len(block.forces) == 3 else 0) | (0 if block.angle_deg is None else _HAS_ANGLE)
    parts = [_HEADER.pack(_MAGIC, _VERSION, flags, len(block), block.index)]
    with np.errstate(over="ignore", invalid="ignore"):
        parts.append(block.forces.astype(_FLOAT32, copy=False).tobytes())
        if block.angle_deg is not None:
            # An encoder's running total soon outgrows float32; its remainder does not.
            angle = block.angle_deg
            exact = angle.astype(_FLOAT32) == angle
            parts.append(np.where(exact, angle, np.fmod(angle, 360)).astype(_FLOAT32).tobytes())
    return b"".join(parts)


def decode_frame(data: bytes, frame: Frame) -> Block:
    """The block in `data`, whose first two channels are those of the session's `frame`."""
    if len(data) < _HEADER.size:
        raise _refusal(f"the header needs {_HEADER.size} bytes, but the frame has {len(data)}")
    magic, version, flags, count, index = _HEADER.unpack_from(data)
    if magic != _MAGIC:
        raise _refusal("magic: a binary frame starts with the letters CW; send JSON as text")
    if version != _VERSION:
        raise _refusal(f"version: this service reads version {_VERSION}, not {version}")
    if flags & ~(_HAS_FZ | _HAS_ANGLE):
        raise _refusal(f"flags: {flags:#04x} has unknown bits")
    if count > MAX_BLOCK_SAMPLES:
        raise _refusal(f"count: {count} samples, but a block holds at most {MAX_BLOCK_SAMPLES}")
    if index + count > MAX_INDEX:
        raise _refusal(f"index: the block ends beyond {MAX_INDEX}")
    forces = 3 if flags & _HAS_FZ else 2
    channels = forces + bool(flags & _HAS_ANGLE)
    size = _HEADER.size + _FLOAT32.itemsize * channels * count
    if len(data) != size:
        raise _refusal(f"count: {count} samples of {channels} channels need {size} bytes, not {len(data)}")
    values = np.ndarray((channels, count), _FLOAT32, data, _HEADER.size)
    if channels == forces:
        return Block(index, values, None, frame)
    return Block(index, values[:forces], values[forces], frame)


def _refusal(message: str) -> InputError:
    return InputError("invalid_frame", message)
