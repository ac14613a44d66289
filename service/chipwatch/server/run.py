"""The service as a process: its socket, its log and its signals."""

import gc
import logging
import os
import signal
import socket
import ssl
import sys
from functools import partial

from chipwatch.errors import InputError
from chipwatch.server.node import Bridges, open_node
from chipwatch.server.settings import Settings, is_loopback

if sys.platform == "win32":
    from asyncio import run as run_loop
else:
    from uvloop import run as run_loop

log = logging.getLogger(__name__)


def run(settings: Settings, bridges: Bridges) -> None:
    """Serve until SIGINT or SIGTERM."""
    gc.disable()  # until all is imported: it would find next to nothing
    _start_log(settings)
    tls = _tls(settings)
    with _listen(settings) as listener:
        run_loop(_serve(settings, bridges, listener, tls))
    log.info("Stopped")


async def _serve(
    settings: Settings, bridges: Bridges, listener: socket.socket, tls: ssl.SSLContext | None
) -> None:
    async with open_node(settings, bridges) as sessions:
        from chipwatch.server.web import Server  # only now, while the workers load their kernels

        listen_again = partial(_listen, settings.model_copy(update={"port": listener.getsockname()[1]}))
        server, failure = Server(sessions, tls, listen_again), sessions.workers.failure
        for stop in (signal.SIGINT, signal.SIGTERM):  # uvicorn restores these while sessions are being saved
            signal.signal(stop, server.handle_exit)
        failure.add_done_callback(lambda _: server.handle_exit(0, None))
        gc.freeze()  # a full collection would otherwise walk every module, and stall every session
        gc.enable()
        _announce(settings, listener, tls is not None)
        await server.serve([listener])
        log.info("Stopping")
    if failure.done():
        raise failure.result()
    if server.failure is not None:
        raise server.failure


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
