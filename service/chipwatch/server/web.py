"""uvicorn, set up for this service."""

import asyncio
import socket
import ssl
from functools import partial
from typing import Any

import uvicorn

from chipwatch.protocol.frame import MAX_MESSAGE_BYTES
from chipwatch.server.app import create_app
from chipwatch.server.link import Link
from chipwatch.server.sessions import Sessions

_GRACE_S = 1  # for requests under way; the checkpoints follow, and all is over within five seconds


class Server(uvicorn.Server):
    def __init__(self, sessions: Sessions, tls: ssl.SSLContext | None) -> None:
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
            timeout_graceful_shutdown=_GRACE_S + 1,
        )
        config.load()
        config.ssl = tls
        super().__init__(config)

    def handle_exit(self, sig: int, frame: Any) -> None:
        """uvicorn would raise the signal again, and end the process before the sessions are saved."""
        self.should_exit = True

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """uvicorn waits for a client that neither sends nor reads; cutting it off ends its request."""

        def cut_off() -> None:
            for connection in list(self.server_state.connections):
                connection.transport.abort()

        asyncio.get_running_loop().call_later(_GRACE_S, cut_off)
        await super().shutdown(sockets)
