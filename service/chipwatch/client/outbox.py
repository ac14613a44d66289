"""What a producer has sent and may have to send again. No I/O."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from chipwatch.errors import InputError
from chipwatch.protocol.block import MAX_INDEX, Block
from chipwatch.protocol.commands import Command
from chipwatch.protocol.frame import encode_frame
from chipwatch.protocol.messages import Flush

FRAME_SAMPLES = 10_000  # longer blocks are split, so that acknowledgements keep coming
_OVERHEAD_BYTES = 150


@dataclass(slots=True, eq=False)
class Entry:
    """A message. It is safe once `durable_index` reaches `safe_at`."""

    kind: Literal["block", "command", "flush"]
    payload: bytes | str
    safe_at: int = 0
    timely: bool = False  # a command whose index had not passed when it was made
    number: int = 0  # on the present connection

    @property
    def size(self) -> int:
        return len(self.payload) + _OVERHEAD_BYTES


def block_entries(
    index: int, fx: ArrayLike, fy: ArrayLike, fz: ArrayLike | None, angle_deg: ArrayLike | None
) -> Iterator[Entry]:
    """Checks the whole block before the first entry. The entries are copies: callers reuse their arrays."""
    named = {"fx": fx, "fy": fy, "fz": fz, "angle_deg": angle_deg}
    channels = {name: _channel(name, values) for name, values in named.items() if values is not None}
    if fx is None or fy is None:
        raise InputError("invalid_block", "fx and fy are both required")
    count = len(channels["fx"])
    for name, values in channels.items():
        if len(values) != count:
            raise InputError("invalid_block", f"{name}: has {len(values)} values, but fx has {count}")
    if not 0 <= index <= MAX_INDEX - count:
        raise InputError("invalid_block", f"index: must lie between 0 and {MAX_INDEX}")
    angle = channels.pop("angle_deg", None)
    for at in range(0, count, FRAME_SAMPLES):
        part = slice(at, at + FRAME_SAMPLES)
        forces = np.array([values[part] for values in channels.values()])
        block = Block(index + at, forces, None if angle is None else angle[part])
        yield Entry("block", encode_frame(block), block.index + len(block))


def _channel(name: str, values: ArrayLike) -> NDArray[Any]:
    """Masked values become NaN, and so count as invalid."""
    if isinstance(values, bytes | bytearray) or (isinstance(values, memoryview) and values.format in "Bc"):
        message = f"{name}: raw bytes do not say what numbers they hold; use numpy.frombuffer(data, dtype)"
        raise InputError("invalid_block", message)
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiubO":
            raise TypeError
        if array.dtype.kind != "f":
            array = array.astype(np.float64)
        if isinstance(values, np.ma.MaskedArray):
            array = np.where(np.ma.getmaskarray(values), np.nan, array)
    except (TypeError, ValueError):
        raise InputError("invalid_block", f"{name}: must be real numbers") from None
    if array.ndim > 1:
        raise InputError("invalid_block", f"{name}: must have one dimension, not the shape {array.shape}")
    return array if array.ndim else array.reshape(1)


def command_entry(command: Command, position: int) -> Entry:
    """A command is durable with the first sample that was sent after it."""
    timely = command.index is not None and command.index >= position
    return Entry("command", command.model_dump_json(exclude_none=True), position + 1, timely)


class Outbox:
    """Entries move from `unsent` through `unanswered` to `undurable`, and leave once they are safe."""

    def __init__(self) -> None:
        self.unsent: deque[Entry] = deque()
        self.unanswered: deque[Entry] = deque()
        self.undurable: deque[Entry] = deque()
        self.size = 0
        self.undurable_size = 0
        self.flushes = 0  # not answered yet
        self._number = 0

    def add(self, entry: Entry) -> None:
        self.unsent.append(entry)
        self.size += entry.size

    def add_flush(self) -> None:
        self.flushes += 1
        self.add(Entry("flush", Flush().model_dump_json()))

    def next_to_send(self) -> Entry:
        entry = self.unsent.popleft()
        self._number += 1
        entry.number = self._number
        self.unanswered.append(entry)
        return entry

    def acknowledged(self, durable_index: int) -> None:
        entry = self._answered("block")
        self._keep(entry)
        self._forget(durable_index)

    def flushed(self, durable_index: int, durable: bool) -> None:
        self.size -= self._answered("flush").size
        self.flushes -= 1
        self._forget(MAX_INDEX + 1 if durable else durable_index)

    def refused(self, number: int, too_late: bool) -> bool:
        """False if this was only a resend of a command so old that the service no longer recognises it."""
        while (entry := self.unanswered.popleft()).number < number:
            self._keep(entry)
        if too_late and entry.timely:
            self._keep(entry)
            return False
        self.size -= entry.size
        return True

    def rewind(self) -> None:
        """The connection is gone. The service ignores whatever it turns out to have already."""
        self.unsent = deque([*self.undurable, *self.unanswered, *self.unsent])
        self.undurable.clear()
        self.unanswered.clear()
        self.undurable_size = self._number = 0

    def drop_oldest_block(self, queue: deque[Entry]) -> Entry | None:
        """Commands stay: the samples after a gap are still cut under their conditions."""
        for position, entry in enumerate(queue):
            if entry.kind == "block":
                del queue[position]
                self.size -= entry.size
                if queue is self.undurable:
                    self.undurable_size -= entry.size
                return entry
        return None

    def _answered(self, kind: str) -> Entry:
        """An accepted command gets no answer of its own; the next answer vouches for it."""
        while (entry := self.unanswered.popleft()).kind != kind:
            self._keep(entry)
        return entry

    def _keep(self, entry: Entry) -> None:
        self.undurable.append(entry)
        self.undurable_size += entry.size

    def _forget(self, durable_index: int) -> None:
        while self.undurable and self.undurable[0].safe_at <= durable_index:
            size = self.undurable.popleft().size
            self.size -= size
            self.undurable_size -= size
