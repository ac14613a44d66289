"""The producer's socket: blocks and commands in, acknowledgements out.

Nothing is queued here. The next messages are read once the last are done, so TCP slows a producer
that is too fast.
"""

import asyncio
import logging
import socket
import time

from chipwatch.errors import ChipwatchError, InputError
from chipwatch.protocol import messages
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import Command
from chipwatch.protocol.frame import decode_frame
from chipwatch.server.gathering import continues, merged
from chipwatch.server.link import Link, Message
from chipwatch.server.session import Session
from chipwatch.server.sessions import Sessions

log = logging.getLogger(__name__)

PROBE_S = 2.0
_WAIT_S = 0.03  # the longest that a gathered block waits for the one that completes an estimate
_MAX_RUN_BLOCKS = 256
_LOGGED_REFUSALS = 5


async def serve_producer(link: Link, sessions: Sessions, session_id: str, name: str | None) -> None:
    link.limit_buffers(socket.SO_RCVBUF, 2**18, write_bytes=2**20)
    async with sessions.hold(session_id) as session:
        producer = Producer(link, session, name)
        await session.admit(producer)
        log.info("Session %s: producer connected at sample %d", session_id, session.next_index)
        try:
            await asyncio.create_task(producer.run())  # or each block would resume every middleware too
        finally:
            session.producer = None
            producer.finished.set()
            log.info("Session %s: producer left at sample %d", session_id, session.next_index)


class Producer:
    def __init__(self, link: Link, session: Session, name: str | None) -> None:
        self.name = name
        self.finished = asyncio.Event()
        self._link = link
        self._session = session
        self._number = 0  # of the last message read
        self._run: list[Block] = []  # consecutive blocks, to be computed as one
        self._block_samples = 0  # of the last
        self._deadline: asyncio.TimerHandle | None = None
        self._replies: list[str] = []
        self._unsaved_command = False
        self._refusals = 0

    @property
    def _next_index(self) -> int:
        """As the sender counts."""
        return self._session.next_index - self._session.index_offset

    @property
    def _durable_index(self) -> int:
        return max(self._session.durable_index - self._session.index_offset, 0)

    async def is_alive(self) -> bool:
        if await self._link.probe(PROBE_S):
            return True
        if self._link.is_open:  # otherwise it has said goodbye, and its last blocks still count
            self.dismiss(ChipwatchError("superseded", "another producer took over from this silent one"))
        return False

    def dismiss(self, reason: ChipwatchError) -> None:
        self._link.end(reason)

    async def run(self) -> None:
        link, session = self._link, self._session
        link.write([messages.ready(self._next_index, session.index_offset)])
        while True:
            batch = await link.messages(self._gather)
            if self._deadline is not None:
                self._deadline.cancel()
                self._deadline = None
            if batch:
                await self._answer(batch)
            if session.is_behind:
                await session.catch_up()
            if not batch and not link.is_open:
                return

    def _gather(self, message: Message) -> bool:
        """Acknowledge a block that the session gathers, which spares waking the task as well."""
        session, link = self._session, self._link
        if self._block_samples >= session.room or not link.writable.is_set():  # it would be decoded twice
            return False
        block = self._decoded(message)
        if not isinstance(block, Block) or not session.gather(block):
            return False
        link.write([messages.ack(self._next_index, self._durable_index, session.index_offset)])
        self._number += 1
        session.counters.blocks += 1
        if self._deadline is None:
            self._deadline = link.loop.call_later(_WAIT_S, link.wake.set)
        return True

    def _decoded(self, message: Message) -> Block | Command | messages.Flush | InputError:
        decode = messages.decode_message if message.is_text else decode_frame
        try:
            return decode(message.data, self._session.config.signal.frame)
        except InputError as error:
            return error

    async def _answer(self, batch: list[Message]) -> None:
        started = time.perf_counter()
        for message in batch:
            if self._link.dismissed:
                return
            await self._take(message)
        await self._compute_run()
        if self._unsaved_command:  # once for all the commands of a batch
            await self._session.secure()
            self._unsaved_command = False
        await self._reply()
        self._session.counters.lag_s = time.perf_counter() - started

    async def _take(self, message: Message) -> None:
        item = self._decoded(message)
        if self._run and not (isinstance(item, Block) and self._continues_run(item)):
            await self._compute_run()
            await self._reply()
        self._number += 1
        if isinstance(item, Block):
            self._run.append(item)
            self._block_samples = len(item)
        elif isinstance(item, InputError):
            self._refuse(item, self._number)
            await asyncio.sleep(0)  # nothing else here yields, should the refusals come in a flood
        elif isinstance(item, messages.Flush):
            durable = await self._session.secure()
            offset = self._session.index_offset
            self._replies.append(messages.flushed(self._next_index, self._durable_index, durable, offset))
        else:
            await self._command(item)

    def _continues_run(self, block: Block) -> bool:
        first, last = self._run[0], self._run[-1]
        return (
            continues(last, block)
            and len(first) > 0
            and block.index + len(block) - first.index <= self._session.stride
            and len(self._run) < _MAX_RUN_BLOCKS
        )

    async def _command(self, command: Command) -> None:
        try:
            await self._session.command(command, from_sender=True)
            self._unsaved_command = True
        except InputError as error:
            self._refuse(error, self._number)

    async def _compute_run(self) -> None:
        run, self._run = self._run, []
        if run:
            await self._compute(run, self._number - len(run) + 1)

    async def _compute(self, run: list[Block], number: int) -> None:
        session = self._session
        next_index, durable_index, offset = self._next_index, self._durable_index, session.index_offset
        try:
            await self._push(merged(run))
        except InputError as error:
            if len(run) == 1:
                self._refuse(error, number)
            else:  # each block gets the answer that it would have had alone
                for its_number, block in enumerate(run, number):
                    await self._compute([block], its_number)
            return
        session.counters.blocks += len(run)
        if session.index_offset != offset:  # the count has started anew
            next_index, durable_index, offset = (
                0,
                min(self._durable_index, run[0].index),
                session.index_offset,
            )
        reached = self._next_index
        for block in run:
            if len(block):
                next_index = max(next_index, min(block.index + len(block), reached))
            self._replies.append(messages.ack(next_index, durable_index, offset))

    async def _push(self, block: Block) -> None:
        """A long block goes in pieces, so that the other sessions get their turns."""
        at, count = 0, len(block)
        while at < count:
            if self._link.dismissed:
                raise ChipwatchError("superseded", "this connection has ended")
            stop = at + self._session.stride
            await self._session.push(block if at == 0 and stop >= count else _piece(block, at, stop))
            at = stop

    def _refuse(self, error: InputError, number: int) -> None:
        self._replies.append(messages.refusal(error, number))
        self._session.counters.refused += 1
        self._refusals += 1
        if self._refusals <= _LOGGED_REFUSALS:
            log.warning("Session %s: refused a message: %.300r", self._session.id, error.message)

    async def _reply(self) -> None:
        """An acknowledgement vouches for the commands before it, so it waits until they are saved."""
        if not self._unsaved_command:
            self._link.write(self._replies)
            self._replies.clear()
            await self._link.drain()


def _piece(block: Block, start: int, stop: int) -> Block:
    angle = None if block.angle_deg is None else block.angle_deg[start:stop]
    return Block(block.index + start, block.forces[:, start:stop], angle, block.frame)
