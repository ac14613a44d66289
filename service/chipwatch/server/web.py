"""uvicorn, set up for this service."""

import asyncio
import logging
import os
import socket
import ssl
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import uvicorn

from chipwatch.errors import ChipwatchError
from chipwatch.protocol.frame import MAX_MESSAGE_BYTES
from chipwatch.server.app import create_app
from chipwatch.server.link import Link
from chipwatch.server.sessions import Sessions

log = logging.getLogger(__name__)

_TICK_S = 1.0
_GRACE_S = 1  # for requests under way; the checkpoints follow, and all is over within five seconds
_LAST_REQUEST_S = 5  # by then a silent worker has been ended
_LAST_S = 9.0  # unless something hangs, such as the disk. Docker waits for ten.


class Server(uvicorn.Server):
    def __init__(
        self, sessions: Sessions, tls: ssl.SSLContext | None, listen: Callable[[], socket.socket]
    ) -> None:
        self.failure: ChipwatchError | None = None
        self._workers = sessions.workers
        self._listen = listen
        self._loop, self._exiting = asyncio.get_running_loop(), asyncio.Event()
        link: Any = partial(Link, timeout_s=sessions.settings.client_timeout_s)
        config = uvicorn.Config(
            create_app(sessions),
            ws=link,
            ws_max_size=MAX_MESSAGE_BYTES,
            ws_per_message_deflate=False,
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            timeout_graceful_shutdown=_LAST_REQUEST_S,
        )
        config.load()
        config.ssl = tls
        super().__init__(config)

    def handle_exit(self, sig: int, frame: Any) -> None:
        """uvicorn would raise the signal again, and end the process before the sessions are saved."""
        if not self.should_exit:
            timer = threading.Timer(_LAST_S, _give_up)
            timer.daemon = True
            timer.start()
            if not self._loop.is_closed():
                self._loop.call_soon_threadsafe(self._exiting.set)
        self.should_exit = True

    async def main_loop(self) -> None:
        """uvicorn's own wakes ten times a second, only to see whether it should end."""
        while not await self.on_tick(0):
            with suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    await self._exiting.wait()

    async def on_tick(self, counter: int) -> bool:
        """On Windows, asyncio closes the listening socket after one failed accept (CPython issue 93821)."""
        if not any(each.fileno() >= 0 for server in self.servers for each in server.sockets):
            log.warning("The listening socket was closed, and is opened again")
            try:
                await self.startup([self._listen()])
            except ChipwatchError as error:  # better to end, and be restarted, than to live on deaf
                self.failure = error
                self.handle_exit(0, None)
        return await super().on_tick(counter)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """uvicorn waits for every request, be it stuck at its client or at a worker."""

        def cut_off() -> None:
            for connection in list(self.server_state.connections):
                connection.transport.abort()

        self._workers.hurry()
        asyncio.get_running_loop().call_later(_GRACE_S, cut_off)
        await super().shutdown(sockets)


def _give_up() -> None:
    """As safe as a crash. Not through the log, whose lock may be held by what hangs."""
    try:
        os.write(2, b"Stopping takes too long, so the service ends without saving more\n")
    finally:
        os._exit(1)
