"""A small HTTP server on a thread, for the amplifier and the agent."""

import threading
from abc import ABC, abstractmethod
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any, Self

from chipwatch.errors import InputError

_MOST_BYTES = 1 << 16


class _Server(ThreadingHTTPServer):
    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # without the look-up of the host's name, which can take long

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up is no news."""


class WebDevice(ABC):
    """Serves while it is entered. Port 0 takes a free one."""

    content_type: str

    def __init__(self, host: str, port: int) -> None:
        self.host = host
        self.port = port

    @abstractmethod
    def answer(self, method: str, target: str, body: bytes) -> tuple[int, bytes]:
        """The status and the body."""

    def __enter__(self) -> Self:
        device = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                size = min(max(int(self.headers.get("Content-Length", 0)), 0), _MOST_BYTES)
                status, body = device.answer(self.command, self.path, self.rfile.read(size))
                self.send_response(status)
                self.send_header("Content-Type", device.content_type)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

            def do_POST(self) -> None:
                self.do_GET()

            def log_message(self, *_: Any) -> None:
                pass

        try:
            self._server = _Server((self.host, self.port), Handler)
        except OSError as error:
            message = f"cannot listen on {self.host}:{self.port}: {error.strerror}"
            raise InputError("cannot_listen", message) from None
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()
