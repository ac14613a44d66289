"""What the service and a worker send each other: lists of calls or of replies, pickled, with their length.

Only these two processes hold the pipes, so neither ever unpickles what a client sent.
"""

import pickle
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chipwatch.config import Frame
from chipwatch.protocol.block import Block

Call = tuple[int, int, str, tuple[Any, ...]]  # number, handle, name of the job, arguments
Reply = tuple[int, Any]  # the call's number, and its result or the exception to raise
PROGRESS = 0  # in place of a call's number: how far the warm-up is
BEAT_S = 1.0  # a worker writes at least an empty list this often, whatever its jobs do

_Array = tuple[tuple[int, ...], str, bytes]
FlatBlock = tuple[int, _Array, _Array | None, Frame]
_LENGTH = struct.Struct("<I")


class JobError(Exception):
    """A job raised what it should not. The message names the exception; a note holds its traceback."""


def pack(messages: list[Any]) -> bytes:
    data = pickle.dumps(messages, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(data)) + data


class Unpacker:
    def __init__(self) -> None:
        self._held = bytearray()

    def feed(self, data: bytes) -> list[Any]:
        """The messages that `data` completes."""
        held, messages = self._held, []
        held += data
        while len(held) >= _LENGTH.size and len(held) >= (end := _LENGTH.size + _LENGTH.unpack_from(held)[0]):
            messages += pickle.loads(held[_LENGTH.size : end])
            del held[:end]
        return messages


def flatten(block: Block) -> FlatBlock:
    """As plain values, which pickle much faster than arrays."""
    angle = None if block.angle_deg is None else _flat(block.angle_deg)
    return block.index, _flat(block.forces), angle, block.frame


def unflatten(flat: FlatBlock) -> Block:
    index, forces, angle, frame = flat
    return Block(index, np.ndarray(*forces), None if angle is None else np.ndarray(*angle), frame)


def _flat(array: NDArray[np.floating]) -> _Array:
    return array.shape, array.dtype.str, array.tobytes()
