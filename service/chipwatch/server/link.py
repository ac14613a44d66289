"""uvicorn's WebSocket protocol, with the flow control that ASGI cannot express.

On its own, uvicorn pauses the socket after every message, lets a keep-alive time out while the pong
waits behind a fast producer's blocks, and never drops a connection whose peer has stopped reading.
"""

import asyncio
import logging
import socket
import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from starlette.websockets import WebSocket
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.http11 import Request
from websockets.protocol import State

from chipwatch.errors import ChipwatchError
from chipwatch.protocol.messages import refusal
from chipwatch.server.statuses import close_code

log = logging.getLogger(__name__)

_EXTENSION = "chipwatch.link"
_INBOX_BYTES = 2**18
_MESSAGE_OVERHEAD_BYTES = 100
_CLOSE_S = 1.0
_TICK_S = 2.0
_WHOLE_TEXT = 0x81


class Message(NamedTuple):
    is_text: bool
    data: bytes


def _text_frame(text: str) -> bytes:
    """RFC 6455, section 5.2, for a server without extensions. The library's general way is far slower."""
    data = text.encode()
    if (size := len(data)) < 126:
        return struct.pack("!BB", _WHOLE_TEXT, size) + data
    if size < 2**16:
        return struct.pack("!BBH", _WHOLE_TEXT, 126, size) + data
    return struct.pack("!BBQ", _WHOLE_TEXT, 127, size) + data


class Link(WebSocketsSansIOProtocol):
    """The handshake goes through ASGI. After it, a handler uses these methods instead."""

    def __init__(self, *args: Any, timeout_s: float, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.wake = asyncio.Event()  # set by a message, and by the end of the connection
        self.dismissed = False
        self._inbox: list[Message] = []
        self._inbox_bytes = 0
        self._absorb: Callable[[Message], bool] | None = None
        self._listening = True
        self._heard = asyncio.Event()
        self._tick_s = min(_TICK_S, timeout_s / 4)
        self._most_silent_ticks = timeout_s / self._tick_s
        self._silent_ticks = 0
        self._timer: asyncio.TimerHandle | None = None

    @staticmethod
    def of(websocket: WebSocket) -> "Link":
        link: Link = websocket.scope["extensions"][_EXTENSION]["link"]
        return link

    @property
    def is_open(self) -> bool:
        return self.conn.state is State.OPEN and not self.transport.is_closing()

    def limit_buffers(self, kernel_option: int, kernel_bytes: int, write_bytes: int) -> None:
        """Left alone, the kernel queues megabytes: minutes of stale messages."""
        if self.is_open:
            self.transport.set_write_buffer_limits(write_bytes)
            with suppress(OSError):
                self.transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, kernel_option, kernel_bytes
                )

    def ignore_input(self) -> None:
        self._listening = False
        self.conn.max_message_size = 2**16
        self._take()

    async def messages(self, absorb: Callable[[Message], bool]) -> list[Message]:
        """All that has arrived. Empty if `wake` was set, or the connection has ended.

        While this waits, `absorb` may deal with the next message at once. It returns whether it has.
        """
        if not self._inbox and self.is_open:
            self._absorb = absorb
            self.wake.clear()
            try:
                await self.wake.wait()
            finally:
                self._absorb = None
        return self._take()

    def write(self, texts: Iterable[str]) -> None:
        """Send messages in one system call, or drop them if the connection has ended."""
        if self.is_open:
            self.transport.write(b"".join(map(_text_frame, texts)))

    async def drain(self) -> None:
        """Wait while the peer is not reading."""
        await self.writable.wait()

    async def probe(self, timeout_s: float) -> bool:
        """Whether the peer answers a ping, or has sent something else."""
        self._heard.clear()
        self._ping()
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while self.is_open and not self._heard.is_set() and not self._held_back:
                    await self._heard.wait()
        return self.is_open and (self._heard.is_set() or self._held_back)

    def end(self, reason: ChipwatchError) -> None:
        """Say why, and close. Messages that were not taken yet are dropped."""
        self.dismissed = True
        self.write([refusal(reason)])
        if self.is_open:
            self.conn.send_close(close_code(reason.code), reason.code)
            self._flush()
        self._take()
        self._linger()

    @property
    def _held_back(self) -> bool:
        """A peer that we are not reading from cannot be blamed for silence."""
        return self.read_paused and self.writable.is_set()

    def _take(self) -> list[Message]:
        messages, self._inbox, self._inbox_bytes = self._inbox, [], 0
        if self.read_paused and not self.transport.is_closing():
            self.read_paused = False
            self.transport.resume_reading()
        return messages

    def _flush(self) -> None:
        if (data := b"".join(self.conn.data_to_send())) and not self.transport.is_closing():
            self.transport.write(data)

    def _ping(self) -> None:
        if self.is_open and self.writable.is_set():
            self.conn.send_ping(b"")
            self._flush()

    def _linger(self) -> None:
        """Read on for a moment: closing on unread data would reset the connection and lose the reason."""
        self.close_sent = True
        self.stop_keepalive()
        if self.close_timer is None and not self.disconnected:
            self.close_timer = self.loop.call_later(_CLOSE_S, self.transport.abort)
        self._release_waiters()

    def _release_waiters(self) -> None:
        for event in (self.wake, self.writable, self._heard):
            event.set()

    def _tick(self) -> None:
        """Counts ticks rather than seconds, so that a pause of this process is not the peer's fault."""
        self._silent_ticks = 0 if self._held_back else self._silent_ticks + 1
        if self._silent_ticks > self._most_silent_ticks:
            log.debug("Dropping a silent client at %s", self.client)
            self.transport.abort()
            return
        # A producer that waits for a slow block learns from these pings that the service lives.
        if self._listening or self._silent_ticks > self._most_silent_ticks / 4:
            self._ping()
        self.start_keepalive()

    # What follows overrides uvicorn.

    def start_keepalive(self) -> None:
        self._timer = self.loop.call_later(self._tick_s, self._tick)

    def stop_keepalive(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def handle_connect(self, event: Request) -> None:
        super().handle_connect(event)
        if not self.close_sent:
            self.scope["extensions"][_EXTENSION] = {"link": self}

    def data_received(self, data: bytes) -> None:
        self._silent_ticks = 0
        self._heard.set()
        super().data_received(data)

    def resume_writing(self) -> None:
        self._silent_ticks = 0  # a slow reader may be too far behind to see a ping, but it does read
        super().resume_writing()

    def send_receive_event_to_app(self) -> None:
        data, self.frames = b"".join(self.frames), []
        if self.close_sent or not self._listening:
            return
        message = Message(self.curr_msg_data_type == "text", data)
        if self._absorb is not None and not self._inbox and self._absorb(message):
            return
        self._inbox.append(message)
        self._inbox_bytes += len(data) + _MESSAGE_OVERHEAD_BYTES
        self.wake.set()
        if self._inbox_bytes > _INBOX_BYTES and not self.read_paused:
            self.read_paused = True
            self.transport.pause_reading()

    def handle_ping(self) -> None:
        if self.writable.is_set() or not self.is_open:
            self._flush()
        else:  # pongs for a peer that does not read would pile up
            self.conn.data_to_send()

    def handle_parser_exception(self) -> None:
        if not self.close_sent:
            self.handle_events()  # the whole messages that came before the bad one
        self._flush()
        self._linger()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._release_waiters()

    async def send(self, message: Any) -> None:
        await super().send(message)
        if self.transport.is_closing():  # or a client that left during the handshake is logged as our fault
            self.handshake_complete = True

    def shutdown(self) -> None:
        if self.handshake_complete and self.initial_response is None:
            self.end(ChipwatchError("stopping", "the service is stopping"))
        else:
            self.transport.abort()

    async def run_asgi(self) -> None:
        await super().run_asgi()
        if not self.disconnected and self.close_timer is None:  # closing waits for a peer that may never read
            self.close_timer = self.loop.call_later(_CLOSE_S, self.transport.abort)
        self.scope["extensions"].clear()  # a cycle would keep the buffers until the next collection
