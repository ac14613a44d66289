"""The producer's side of the socket: it buffers, reconnects and resends."""

import asyncio
import json
import logging
import operator
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike
from pydantic import BaseModel, ValidationError
from websockets.exceptions import ConnectionClosed

from chipwatch.client.errors import ServiceError, unreachable
from chipwatch.client.outbox import Entry, Outbox, block_entries, command_entry
from chipwatch.client.transport import Socket, Transport, back_off, session_path
from chipwatch.errors import InputError, describe
from chipwatch.protocol.commands import CutChange, ToolChange

M = TypeVar("M", bound=BaseModel)
log = logging.getLogger(__name__)

BUFFER_BYTES = 64 * 2**20
AHEAD_BYTES = 4 * 2**20  # unacknowledged; at 50 kHz, enough to notice a silent service without blocking
_READY_S = 3.0  # for the greeting, however short the time-out: a silent producer may have to be ousted first


def validated(model: type[M], values: Any) -> M:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise InputError("invalid_request", describe(error)) from None


class Numbering:
    """Turns a caller's samples and commands into entries, on the caller's thread."""

    def __init__(self, next_index: int = 0) -> None:
        self.next_index = self._highest = next_index

    def blocks(
        self,
        fx: ArrayLike,
        fy: ArrayLike,
        fz: ArrayLike | None,
        angle_deg: ArrayLike | None,
        index: int | None,
    ) -> Iterator[Entry]:
        first = self.next_index if index is None else operator.index(index)
        for entry in block_entries(first, fx, fy, fz, angle_deg):
            yield entry
            self.next_index = entry.safe_at
            self._highest = max(self._highest, entry.safe_at)

    def command(self, model: type[CutChange] | type[ToolChange], index: int | None, **fields: Any) -> Entry:
        """It always carries its index, so that a resend after a crash lands on the same sample."""
        fields["index"] = self.next_index if index is None else operator.index(index)
        command: Any = validated(model, fields)
        return command_entry(command, self._highest)


class AsyncProducer:
    """Use `async with client.producer(id)`. Leaving waits until everything is acknowledged and saved."""

    def __init__(
        self, transport: Transport, session_id: str, buffer_bytes: int, wait_when_full: bool, timeout_s: float
    ) -> None:
        self.acknowledged_index = 0
        self.durable_index = 0
        self.dropped_blocks = 0
        self._transport = transport
        self._path = f"{session_path(session_id)}/samples?producer={secrets.token_hex(8)}"
        self._buffer_bytes = buffer_bytes
        self._ahead_bytes = min(AHEAD_BYTES, buffer_bytes // 2)
        self._wait_when_full = wait_when_full
        self._timeout_s = timeout_s
        self._numbering = Numbering()
        self._outbox = Outbox()
        self._socket: Socket | None = None
        self._outage: ServiceError | None = None
        self._answered_at = 0.0
        self._index_offset = 0
        self._store_failing = False
        self._refusal: ServiceError | None = None
        self._failure: Exception | None = None
        self._work = asyncio.Event()
        self._changed = asyncio.Event()

    @property
    def next_index(self) -> int:
        """The index that the next sample gets."""
        return self._numbering.next_index

    @property
    def connected(self) -> bool:
        return self._socket is not None

    async def __aenter__(self) -> Self:
        await self._connect_first()
        self._numbering = Numbering(self.acknowledged_index)
        self._task = asyncio.create_task(self._run())
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self._add_flush()
                await self._until(lambda: not self._outbox.flushes)
                if self._store_failing:
                    log.warning(
                        "The service has everything, but could not save it from sample %d on",
                        self.durable_index,
                    )
                if self._refusal is not None:
                    raise self._refusal
            elif self.connected:  # deliver what was acquired before the trouble, but do not hang
                self._add_flush()
                with suppress(ServiceError, TimeoutError):
                    await asyncio.wait_for(self._until(lambda: not self._outbox.flushes), 2)
        finally:
            self._task.cancel()
            await asyncio.wait([self._task])
            if self._socket is not None:
                await self._socket.close()
                self._socket = None
            self._failure = self._failure or ServiceError("closed", "the producer is closed")

    async def send(
        self,
        fx: ArrayLike,
        fy: ArrayLike,
        fz: ArrayLike | None = None,
        *,
        angle_deg: ArrayLike | None = None,
        index: int | None = None,
    ) -> None:
        """Queue a block; `fx` and `fy` are ft and fr in the edge frame. Waits only when far ahead."""
        for entry in self._numbering.blocks(fx, fy, fz, angle_deg, index):
            await self._make_room()
            self._add(entry)
        await self._report()

    async def change_cut(self, *, index: int | None = None, **conditions: Any) -> None:
        """New conditions from the next sample on, or from `index`."""
        await self._command(self._numbering.command(CutChange, index, **conditions))

    async def change_tool(self, *, index: int | None = None, **change: Any) -> None:
        await self._command(self._numbering.command(ToolChange, index, **change))

    async def flush(self) -> None:
        """Wait until the service has acknowledged everything so far."""
        outbox = self._outbox

        def done() -> bool:
            if not outbox.unsent and outbox.unanswered and outbox.unanswered[-1].kind == "command":
                self._add_flush()  # a command has no answer of its own
            return not outbox.unsent and not outbox.unanswered

        await self._until(done)
        await self._report()

    async def _command(self, entry: Entry) -> None:
        await self._make_room()
        self._add(entry)
        await self._report()

    def _add(self, entry: Entry) -> None:
        self._outbox.add(entry)
        self._work.set()

    def _add_flush(self) -> None:
        self._outbox.add_flush()
        self._work.set()

    @property
    def _troubled(self) -> bool:
        return self._failure is not None or self._refusal is not None

    async def _report(self) -> None:
        """Raise an earlier refusal only now: a block that was skipped for it would shift the rest."""
        await asyncio.sleep(0)
        if self._failure is not None:
            raise self._failure
        if self._refusal is not None:
            refusal, self._refusal = self._refusal, None
            raise refusal

    async def _make_room(self) -> None:
        await self._until(self._has_room)

    def _has_room(self) -> bool:
        outbox = self._outbox
        if self.connected and outbox.size - outbox.undurable_size > self._ahead_bytes:
            return False
        while outbox.size > self._buffer_bytes:
            if self.connected and not self._store_failing:
                if not outbox.flushes:
                    self._add_flush()
                return False
            if not self.connected and self._wait_when_full:
                return False
            if not outbox.drop_oldest_block(outbox.undurable if self.connected else outbox.unsent):
                return False
            if not self.connected:
                if not self.dropped_blocks:
                    log.warning("The buffer is full: the oldest samples are lost, and will count as a gap")
                self.dropped_blocks += 1
        return True

    async def _until(self, condition: Callable[[], bool]) -> None:
        """Gives up once the service has answered nothing for `timeout_s`, be it absent or stuck."""
        began = time.monotonic()
        while self._failure is None and not condition():
            left_s = max(began, self._answered_at) + self._timeout_s - time.monotonic()
            if left_s < 0:
                raise self._outage or self._silence(self._address)
            self._changed.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(min(left_s, 3600)):
                    await self._changed.wait()
        if self._failure is not None:
            raise self._failure

    def _silence(self, address: str) -> ServiceError:
        return unreachable(address, f"it has answered nothing for {self._timeout_s:g} s")

    async def _connect_first(self) -> None:
        """A wrong address fails at once; a service that is starting gets `timeout_s`."""
        deadline, pauses, absent = time.monotonic() + self._timeout_s, back_off(), 0
        while True:
            address = self._transport.address
            try:
                return await self._connect(address)
            except ServiceError as error:
                absent = absent + 1 if error.code == "unreachable" else 0
                if not error.transient or absent >= len(self._transport) or time.monotonic() > deadline:
                    raise
                await self._transport.pause_after(address, error, pauses)

    async def _connect(self, address: str) -> None:
        socket = await self._transport.connect(address, self._path)
        try:
            async with asyncio.timeout(max(self._timeout_s, _READY_S)):
                message = json.loads(await socket.recv())
            if message["type"] != "ready":
                raise ServiceError(message["code"], message["message"])
        except BaseException as error:
            socket.transport.abort()
            if isinstance(error, ConnectionClosed):
                raise unreachable(address, error) from None
            if isinstance(error, TimeoutError):
                raise self._silence(address) from None
            raise
        self.acknowledged_index, self._index_offset = message["next_index"], message.get("index_offset", 0)
        self._socket, self._address, self._outage = socket, address, None
        self._changed.set()

    async def _run(self) -> None:
        try:
            pauses = back_off()
            while True:
                address = self._address if self._socket else self._transport.address
                try:
                    if self._socket is None:
                        await self._connect(address)
                        log.info("Connected again, to %s", address)
                        pauses = back_off()
                    await self._exchange()
                except ServiceError as error:
                    if not error.transient:
                        raise
                    if self._outage is None:
                        log.warning("%s; buffering, and trying again", error)
                    self._outage = error
                    self._changed.set()
                    await self._transport.pause_after(address, error, pauses)
        except Exception as error:
            self._failure = error
            self._changed.set()

    async def _exchange(self) -> None:
        """Ends with the reason why the connection did."""
        socket = self._socket
        assert socket is not None
        sender = asyncio.create_task(self._send_all(socket))
        try:
            while True:
                self._on_reply(json.loads(await socket.recv()))
        except Exception as error:
            self._socket = None
            socket.transport.abort()
            self._outbox.rewind()
            if isinstance(error, ConnectionClosed):
                raise unreachable(self._address, "the connection was lost") from None
            raise
        finally:
            sender.cancel()

    async def _send_all(self, socket: Socket) -> None:
        with suppress(ConnectionClosed):
            while True:
                while self._outbox.unsent:
                    await socket.send(self._outbox.next_to_send().payload)
                self._work.clear()
                self._changed.set()
                await self._work.wait()

    def _on_reply(self, message: dict[str, Any]) -> None:
        if message["type"] == "error":
            error = ServiceError(message["code"], message["message"])
            if "message_number" not in message:
                raise error
            if self._outbox.refused(message["message_number"], too_late=error.code == "index_in_past"):
                self._refusal = self._refusal or error
        elif message["type"] in ("ack", "flushed"):
            durable_index, self._answered_at = message["durable_index"], time.monotonic()
            if (offset := message.get("index_offset", 0)) != self._index_offset:
                log.warning("The index has restarted or jumped: the session's now differs by %+d", offset)
                self._index_offset = offset
                self._add_flush()  # no durable_index will ever pass the blocks from before
            if message["type"] == "flushed":
                self._outbox.flushed(durable_index, message["durable"])
                self._store_failing = not message["durable"]
            else:
                self._outbox.acknowledged(durable_index)
                self._store_failing &= durable_index <= self.durable_index
            self.acknowledged_index, self.durable_index = message["next_index"], durable_index
        self._changed.set()
