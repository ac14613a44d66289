"""The service as a process: its socket, its log and its signals."""

import asyncio
import logging
import os
import signal
import socket
import ssl
import sys
from functools import partial
from typing import Any

import uvicorn

from chipwatch.errors import ChipwatchError, InputError
from chipwatch.protocol.frame import MAX_MESSAGE_BYTES
from chipwatch.server.app import create_app
from chipwatch.server.kernels import WarmUp
from chipwatch.server.link import Link
from chipwatch.server.node import open_node
from chipwatch.server.settings import Settings, is_loopback

log = logging.getLogger(__name__)

_GRACE_S = 1  # for requests under way; the checkpoints follow, and all is over within five seconds


class _Server(uvicorn.Server):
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


def run(settings: Settings) -> None:
    """Serve until SIGINT or SIGTERM."""
    _start_log(settings)
    tls = _tls(settings)
    with _listen(settings) as listener:
        warm_up = asyncio.run(_serve(settings, listener, tls))
    if warm_up.failure is not None:
        raise ChipwatchError("kernels_failed", f"the kernels could not be compiled: {warm_up.failure}")
    log.info("Stopped")
    if warm_up.is_alive():  # the compiler cannot be interrupted, and may crash if Python exits under it
        logging.shutdown()
        os._exit(0)


async def _serve(settings: Settings, listener: socket.socket, tls: ssl.SSLContext | None) -> WarmUp:
    async with open_node(settings) as sessions:
        link: Any = partial(Link, timeout_s=settings.client_timeout_s)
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
        server = _Server(config)
        for stop in (signal.SIGINT, signal.SIGTERM):  # uvicorn restores these while sessions are being saved
            signal.signal(stop, server.handle_exit)
        _announce(settings, listener, tls is not None)
        warm_up = WarmUp(sessions, on_failure=lambda: server.handle_exit(0, None))
        warm_up.start()
        await server.serve([listener])
        log.info("Stopping")
    return warm_up


def _start_log(settings: Settings) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", stream=sys.stderr)
    # Only our own: at the debug level the libraries log headers, and with them the tokens.
    logging.getLogger("chipwatch").setLevel(settings.log_level.upper())


def _tls(settings: Settings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        message = f"--tls-cert and --tls-key must be a PEM certificate and its unencrypted key ({error})"
        raise InputError("invalid_settings", message) from None
    return context


def _listen(settings: Settings) -> socket.socket:
    try:
        found = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        listener = socket.create_server(address, family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else error
        message = f"cannot listen on {settings.host}, port {settings.port}: {cause}"
        raise InputError("cannot_listen", message) from None
    # Inherited by every connection. asyncio does not set it for a socket that it did not make.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _announce(settings: Settings, listener: socket.socket, secure: bool) -> None:
    host, port = listener.getsockname()[:2]
    host = f"[{host}]" if ":" in host else host
    log.info("Listening on %s://%s:%d", "https" if secure else "http", host, port)
    if not is_loopback(settings.host) and settings.token is None:
        log.warning("There is no token: anybody who reaches this address may read and delete sessions")
    elif not is_loopback(settings.host) and not secure:
        log.warning("Without --tls-cert, the tokens cross the network in the clear")
