"""Tells a sender that resends from one whose counter has restarted or jumped.

A resend has the values that its indices had before. So the values of some samples are remembered: many near
the start of the count and near its end, and ever fewer in between. A sender that has restarted goes on after
a gap, and from then on its indices lie an offset below the session's.
"""

import zlib
from bisect import bisect_left
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from chipwatch.errors import InputError
from chipwatch.protocol.block import MAX_GAP_S, MAX_INDEX, Block
from chipwatch.protocol.commands import Command
from chipwatch.protocol.results import Notice

# All in signal time, but for the pause.
_RESTART_GAP_S = 1.0  # how much a restart is taken to have lost; the tool's angle cannot be carried across it
_WARNING_S = 60.0
_RESEND_S = 600.0  # before what was called durable: acknowledgements get lost with their connection
_LATE_S = 1.0  # a block this little behind may have been overtaken, or be part of an ordinary resend
_STRAY_S = 0.5  # a stream that leaps ahead is refused for so long, in case it is a corrupt index
_UNSEEN_S = 60.0  # a long block comes in pieces, and none follows one that was refused
_NOTICEABLE_S = 0.01  # of refused samples
_PAUSE_S = 600.0  # after so long a silence, as on a new connection, a leap is taken at once
_PREVIOUS_S = 3600.0  # how long blocks from before a restart may still be resent

_FIRST_MARKS = 8  # one sample alone may agree by chance
_MOST_MARKS = 160
_MARK_SPACING = 1 / 3  # of the distance to the nearer end of the count
_KEPT_COMMANDS = 32


class Count(BaseModel):
    """One run of the sender's counter, in its own indices."""

    offset: int = 0  # the session's index less the sender's
    first: int = 0
    end: int = 0  # once it is over
    marks: list[tuple[int, int]] = []  # index, and a checksum of that sample
    gap: tuple[int, int] = (0, 0)  # the latest
    durable: list[int] = []  # the last few values of `durable_index`, from any of which a resend may start
    commands: list[int] = []  # checksums of the latest

    def agrees(self, block: Block) -> bool | None:
        """None if none of its samples is remembered."""
        start, stop = (
            bisect_left(self.marks, (index, 0)) for index in (block.index, block.index + len(block))
        )
        marks = self.marks[start:stop]
        return all(_checksum(block, index) == checksum for index, checksum in marks) if marks else None

    def may_be_resent(self, index: int, end: int, rate_hz: float) -> bool:
        return max(self.first, min(self.durable, default=end) - _RESEND_S * rate_hz) <= index < end

    def remember(self, block: Block, start: int, durable_index: int) -> None:
        """Of a block whose samples are new from `start` on."""
        count = max(_FIRST_MARKS - len(self.marks), 1)
        for index in range(start, min(start + count, block.index + len(block))):
            self.marks.append((index, _checksum(block, index)))
        if len(self.marks) > _MOST_MARKS:
            kept = self.marks[:_FIRST_MARKS]
            for index, checksum in self.marks[_FIRST_MARKS:]:
                if index - kept[-1][0] >= _MARK_SPACING * min(index - kept[0][0], start - index):
                    kept.append((index, checksum))
            self.marks = kept
        if self.durable[-1:] != [durable_index - self.offset]:
            self.durable = [*self.durable[-3:], durable_index - self.offset]


class Numbering(BaseModel):
    """Stored with each checkpoint."""

    count: Count = Count()
    previous: Count | None = None


class Placed(NamedTuple):
    block: Block  # under the session's indices
    offset: int


class Sender:
    """`place` a block, push it, and then say that it was `taken`."""

    def __init__(self, numbering: Numbering, rate_hz: float) -> None:
        self.numbering = numbering
        self._rate_hz = rate_hz
        self.connect()

    def connect(self) -> None:
        self.complaint: Notice | None = None  # of samples that are being ignored or refused just now
        self._opening = True  # this connection has brought nothing new yet
        self._passed = range(0)  # the latest run of samples that were ignored or refused
        self._untimely: list[Command] = []  # since the last new sample; they may be meant for a new count

    @property
    def offset(self) -> int:
        return self.numbering.count.offset

    def place(self, block: Block, next_index: int, silent_s: float) -> Placed | None:
        """None for samples that the session has already. Raises InputError."""
        ahead = block.index - (expected := next_index - self.offset)
        if ahead and self._is_from_before_the_restart(block, ahead):
            self._pass(block)
            return None
        if ahead > MAX_GAP_S * self._rate_hz:
            self._check_leap(block, expected, silent_s)
        elif ahead >= 0 or self._is_resend(block, expected):
            if ahead + len(block) <= 0:
                self._note_repeat(block, expected)
                return None
            return _placed(block, self.offset)
        lost = len(self._passed) if self._follows_passed(block) else 0
        gap = (
            min(lost, round(_RESEND_S * self._rate_hz)) + round(_RESTART_GAP_S * self._rate_hz)
            if next_index
            else 0
        )
        return _placed(block, next_index + gap - block.index)

    def commands_for(self, placed: Placed) -> list[Command]:
        """Those that came ahead of a new count's first block, and were meant for that count."""
        if placed.offset == self.offset:
            return []
        moved = [_moved(command, placed.offset) for command in self._untimely]
        return [
            each for each in moved if 0 <= (each.index or 0) - placed.block.index <= MAX_GAP_S * self._rate_hz
        ]

    def taken(self, block: Block, placed: Placed, next_index: int, durable_index: int) -> None:
        """`next_index` is the session's from before the block."""
        numbering, expected = self.numbering, next_index - self.offset
        if placed.offset != self.offset:
            numbering.count.end = expected
            numbering.previous, numbering.count = (
                numbering.count,
                Count(offset=placed.offset, first=block.index),
            )
            expected = block.index
        elif not next_index:
            numbering.count.first = block.index
        elif block.index > expected:
            numbering.count.gap = (expected, block.index)
        elif numbering.previous and block.index - numbering.count.first > _PREVIOUS_S * self._rate_hz:
            numbering.previous = None
        numbering.count.remember(block, max(block.index, expected), durable_index)
        self.complaint, self._opening, self._passed, self._untimely = None, False, range(0), []

    def command(self, command: Command, next_index: int) -> Command | None:
        """Under the session's indices. None for a resend from before the restart."""
        if command.index is None:
            return command
        count, previous = self.numbering.count, self.numbering.previous
        checksum = zlib.crc32(command.model_dump_json().encode())
        ahead = command.index + count.offset - next_index
        stale = self._opening and previous is not None and checksum in previous.commands and ahead != 0
        if stale or not 0 <= ahead <= MAX_GAP_S * self._rate_hz:
            self._untimely = [*self._untimely[1 - _KEPT_COMMANDS :], command]
        if stale:
            return None
        count.commands = [*count.commands[1 - _KEPT_COMMANDS :], checksum]
        return _moved(command, count.offset)

    def refused(self, command: Command) -> None:
        """A refused message changes nothing, now or later."""
        self._untimely = [each for each in self._untimely if each is not command]

    def warning(self, index: int) -> Notice | None:
        """For the estimate at this index of the session."""
        count, previous = self.numbering.count, self.numbering.previous
        if previous is None or not 0 <= index - count.offset - count.first <= _WARNING_S * self._rate_hz:
            return None
        message = (
            f"The sender's index went from {previous.end} to {count.first}, so it has restarted or jumped. "
            f"The stream goes on at sample {count.first + count.offset}; what lay between is lost."
        )
        return Notice(code="sender_restarted", message=message)

    def _is_from_before_the_restart(self, block: Block, ahead: int) -> bool:
        count, previous = self.numbering.count, self.numbering.previous
        if previous is None or not self._opening:
            return False
        if (agrees := previous.agrees(block)) is not None:
            return agrees and (ahead > 0 or not count.agrees(block))
        return ahead > 0 and previous.may_be_resent(block.index, previous.end, self._rate_hz)

    def _is_resend(self, block: Block, expected: int) -> bool:
        count = self.numbering.count
        if (agrees := count.agrees(block)) is not None:
            return agrees
        if expected - block.index <= _LATE_S * self._rate_hz:
            return True
        if block.index in range(*count.gap):
            return False
        return self._follows_passed(block) or count.may_be_resent(block.index, expected, self._rate_hz)

    def _check_leap(self, block: Block, expected: int, silent_s: float) -> None:
        if self._passed and 0 < block.index - self._passed.stop <= _UNSEEN_S * self._rate_hz:
            self._passed = range(self._passed.start, block.index)
        refused = block.index - self._passed.start if self._follows_passed(block) else 0
        if self._opening or silent_s > _PAUSE_S or refused >= _STRAY_S * self._rate_hz:
            return
        self._pass(block)
        message = (
            f"index {block.index} leaves a gap of over {MAX_GAP_S / 3600:g} hours after {expected}. "
            f"If it is right, send on or connect again: the stream then goes on from there"
        )
        if len(self._passed) >= _NOTICEABLE_S * self._rate_hz:
            self.complaint = Notice(
                code="samples_refused", message=f"Samples are refused, because {message}."
            )
        raise InputError("gap_too_long", message)

    def _note_repeat(self, block: Block, expected: int) -> None:
        self._pass(block)
        self.complaint = None
        if expected - self._passed.stop > _LATE_S * self._rate_hz:
            message = (
                f"The sender has gone back to index {self._passed.start}. Its samples are taken for "
                f"repeats, and ignored, until it reaches {expected}."
            )
            self.complaint = Notice(code="samples_repeated", message=message)

    def _follows_passed(self, block: Block) -> bool:
        return bool(self._passed) and self._passed.start <= block.index <= self._passed.stop

    def _pass(self, block: Block) -> None:
        start = self._passed.start if self._follows_passed(block) else block.index
        self._passed = range(start, block.index + len(block))


def _placed(block: Block, offset: int) -> Placed:
    return Placed(replace(block, index=block.index + offset) if offset else block, offset)


def _moved(command: Command, offset: int) -> Command:
    index = min(max((command.index or 0) + offset, 0), MAX_INDEX)
    return command.model_copy(update={"index": index})


def _checksum(block: Block, index: int) -> int:
    """As float32, so that a resend may change from JSON to binary."""
    values = block.forces[:2, index - block.index]
    if values.dtype != np.float32:
        with np.errstate(over="ignore", invalid="ignore"):
            values = values.astype(np.float32)
    return zlib.crc32(values.tobytes())
