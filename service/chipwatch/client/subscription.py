"""The subscriber's side of the socket: it reconnects, and misses no event."""

import asyncio
import json
import time
from collections import deque
from contextlib import suppress
from typing import Any, Self

from websockets.exceptions import ConnectionClosed

from chipwatch.client.errors import ServiceError, unreachable
from chipwatch.client.transport import Socket, Transport, back_off, session_path
from chipwatch.protocol.results import Estimate, Event

MAX_WAITING = 1024


class AsyncSubscription:
    """Iterates over estimates and events until it is closed or the session is deleted.

    A caller that falls behind by `MAX_WAITING` estimates skips to the newest; events are never skipped.
    """

    def __init__(
        self, transport: Transport, session_id: str, after: int | None, timeout_s: float | None
    ) -> None:
        self.connected = False
        self.dropped_estimates = 0
        self._transport = transport
        self._path = session_path(session_id)
        self._after = after
        self._timeout_s = timeout_s
        self._waiting: deque[str | Event] = deque()  # estimates are parsed only if they are taken
        self._waiting_estimates = 0
        self._changed = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._failure: Exception | None = None
        self._closed = False

    async def __aenter__(self) -> Self:
        """Nothing that is published after this returns is missed."""
        if self._task is None:
            count = json.loads(await self._transport.request("GET", self._path))["event_count"]
            self._after = count if self._after is None else min(self._after, count)
            address = self._transport.address
            self._task = asyncio.create_task(self._run(address, await self._connect(address)))
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._closed = True
        self._waiting.clear()
        self._changed.set()
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Estimate | Event:
        if self._task is None and not self._closed:
            await self.__aenter__()
        while not self._waiting:
            if self._failure is not None:
                raise self._failure
            if self._closed:
                raise StopAsyncIteration
            self._changed.clear()
            await self._changed.wait()
        message = self._waiting.popleft()
        if isinstance(message, Event):
            return message
        self._waiting_estimates -= 1
        return Estimate.model_validate_json(message)

    async def _connect(self, address: str) -> Socket:
        socket = await self._transport.connect(address, f"{self._path}/estimates?after={self._after}")
        self.connected = True
        return socket

    async def _run(self, address: str, socket: Socket) -> None:
        try:
            while True:
                error = await self._read(address, socket)
                lost, pauses = time.monotonic(), back_off()
                while True:
                    late = self._timeout_s is not None and time.monotonic() - lost > self._timeout_s
                    if late or not error.transient:
                        raise error
                    await self._transport.pause_after(address, error, pauses)
                    address = self._transport.address
                    try:
                        socket = await self._connect(address)
                        break
                    except ServiceError as again:
                        error = again
        except Exception as failure:
            if isinstance(failure, ServiceError) and failure.code in ("session_deleted", "session_not_found"):
                self._closed = True
            else:
                self._failure = failure
            self._changed.set()

    async def _read(self, address: str, socket: Socket) -> ServiceError:
        """Returns why the connection ended."""
        try:
            with suppress(ConnectionClosed):
                while True:
                    if error := self._take(await socket.recv(decode=True)):
                        return error
            return unreachable(address, "the connection was lost")
        finally:
            self.connected = False
            socket.transport.abort()

    def _take(self, text: str) -> ServiceError | None:
        message: Any = {"type": "estimate"} if text.startswith('{"type":"estimate"') else json.loads(text)
        if message["type"] == "error":
            return ServiceError(message["code"], message["message"])
        if message["type"] == "event":
            self._after = message["seq"]
            self._waiting.append(Event.model_validate(message))
        elif message["type"] == "estimate":
            if self._waiting_estimates >= MAX_WAITING:
                self.dropped_estimates += self._waiting_estimates
                self._waiting = deque(each for each in self._waiting if isinstance(each, Event))
                self._waiting_estimates = 0
            self._waiting.append(text)
            self._waiting_estimates += 1
        self._changed.set()
        return None
