"""HTTP and WebSocket connections to whichever of a service's addresses answers."""

import asyncio
import os
import random
import re
import ssl
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import httpx
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from chipwatch.addresses import trusting
from chipwatch.client.errors import ServiceError, from_response, unreachable
from chipwatch.errors import InputError
from chipwatch.protocol.api import SESSION_ID, SESSION_ID_RULE

_CONNECT_S = 3.0
_SILENT_S = 5
_ANSWER_S = 60.0


def session_path(session_id: str) -> str:
    if not re.fullmatch(SESSION_ID, session_id):
        raise InputError("invalid_request", f"a session's id must be {SESSION_ID_RULE}")
    return f"/v1/sessions/{session_id}"


def back_off() -> Iterator[float]:
    """Pauses between attempts. Jitter keeps a shop's machines from all returning at once."""
    pause = 0.05
    while True:
        yield pause * random.uniform(0.5, 1)
        pause = min(2 * pause, 1.0)


class Socket(ClientConnection):
    """Gives up on a silent service. Any byte is a sign of life, since a pong may queue behind data."""

    _silent_s = 0

    def data_received(self, data: bytes) -> None:
        self._silent_s = 0
        super().data_received(data)

    def watch(self) -> None:
        """Counts ticks rather than seconds, so that a pause of this process is not the service's fault."""
        if self.transport.is_closing():
            return
        self._silent_s += 1
        if self._silent_s > _SILENT_S:
            self.transport.abort()
            return
        if self._silent_s > 1 and self.close_code is None and self.protocol.close_sent is None:
            self.protocol.send_ping(b"")
            self.send_data()
        self.loop.call_later(1, self.watch)


class Transport:
    def __init__(
        self, url: str | Sequence[str], token: str | None, ca_file: str | Path | None, lenient_ca: bool
    ) -> None:
        urls = url.split(",") if isinstance(url, str) else url
        self._addresses = [_address(each) for each in urls]
        if not self._addresses:
            raise InputError("invalid_url", "no address of a service was given")
        if token and not re.fullmatch(r"[!-~]+", token):
            raise InputError("invalid_token", "a token is printable ASCII, without spaces")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._tls = None
        if any(address.startswith("https") for address in self._addresses):
            try:
                wished = os.environ.get("CHIPWATCH_LENIENT_CA", "").lower() in ("1", "true", "yes", "on")
                self._tls = trusting(ca_file, lenient_ca or wished)
            except OSError as error:
                raise InputError(
                    "invalid_ca_file", f"cannot read certificates from {ca_file}: {error}"
                ) from None

    @property
    def address(self) -> str:
        """The one to try first."""
        return self._addresses[0]

    def move_on(self, address: str) -> None:
        self._addresses.remove(address)
        self._addresses.append(address)

    @cached_property
    def _http(self) -> httpx.AsyncClient:
        # A PC's web proxy cannot reach the shop's network, so the environment is not consulted.
        # An idle connection is dropped before the service's own five seconds are up.
        return httpx.AsyncClient(
            headers=self._headers,
            verify=self._tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
            trust_env=False,
            limits=httpx.Limits(keepalive_expiry=2),
        )

    async def request(self, method: str, path: str, answer_s: float | None = None, **options: Any) -> bytes:
        """Tries each address once. A POST that may have arrived is never repeated."""
        answer_s = answer_s or (_ANSWER_S if len(self._addresses) == 1 else _SILENT_S)
        timeout = httpx.Timeout(answer_s, connect=min(_CONNECT_S, answer_s))
        for address in list(self._addresses):
            try:
                response = await self._http.request(method, address + path, timeout=timeout, **options)
            except httpx.TransportError as cause:
                error = unreachable(address, cause)
                if method == "POST" and not isinstance(cause, httpx.ConnectError | httpx.ConnectTimeout):
                    self.move_on(address)
                    break
            else:
                if response.is_success:
                    return response.content
                error = from_response(address, response.status_code, response.content)
                if not error.transient:
                    break
            self.move_on(address)
        raise error

    async def connect(self, address: str, path: str) -> Socket:
        try:
            socket = await connect(
                "ws" + address.removeprefix("http") + path,
                additional_headers=self._headers,
                ssl=self._tls if address.startswith("https") else None,
                proxy=None,
                compression=None,
                open_timeout=_CONNECT_S,
                close_timeout=1,
                ping_interval=None,
                max_queue=256,
                create_connection=Socket,
            )
        except InvalidStatus as error:
            raise from_response(address, error.response.status_code, bytes(error.response.body)) from None
        except (OSError, EOFError, WebSocketException) as error:
            raise unreachable(address, error) from None
        assert isinstance(socket, Socket)
        socket.watch()
        return socket

    async def pause_after(self, address: str, error: ServiceError, pauses: Iterator[float]) -> None:
        """A node that waits for a dead node's lease to end is the right one to try again."""
        if error.code != "session_busy":
            self.move_on(address)
        await asyncio.sleep(next(pauses))

    def __len__(self) -> int:
        return len(self._addresses)

    async def close(self) -> None:
        if "_http" in self.__dict__:
            await self._http.aclose()


def _address(url: str) -> str:
    url = url.strip()
    try:
        parsed = httpx.URL(url if "://" in url else f"http://{url}")
    except httpx.InvalidURL:
        parsed = httpx.URL()
    scheme = {"http": "http", "ws": "http", "https": "https", "wss": "https"}.get(parsed.scheme)
    extras = parsed.userinfo or parsed.query or parsed.fragment
    if scheme is None or not parsed.host or extras or not 0 < (parsed.port or 80) < 2**16:
        raise InputError("invalid_url", "the service's address must look like http://127.0.0.1:8000")
    return str(parsed.copy_with(scheme=scheme)).rstrip("/")
