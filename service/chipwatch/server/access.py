"""Who may ask what: Host, Origin, tokens and the size of a body. Runs before any route."""

import base64
import hmac
import ipaddress
import re
import socket

from pydantic import SecretStr
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from chipwatch.errors import ChipwatchError
from chipwatch.server.settings import Settings, is_loopback
from chipwatch.server.statuses import error_response

SUBPROTOCOL = "chipwatch"
MAX_BODY_BYTES = 2**16

_TOKEN_SUBPROTOCOL = "bearer."  # a browser cannot set a WebSocket's headers, and URLs end up in logs
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([^:\[\]]+))(?::[0-9]*)?")
_READS = re.compile(
    r"(GET|HEAD) .*|POST /v1/sessions/[^/]+/predict|WS /v1/sessions/[^/]+/estimates", re.DOTALL
)


class Access:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._settings = settings
        self._hosts = {
            "localhost",
            socket.gethostname().lower(),
            settings.host.lower(),
            *settings.allowed_hosts,
        }
        # On a network the service has names that it cannot know, and its token keeps strangers out.
        self._any_host = "*" in settings.allowed_hosts or (
            settings.token is not None and not is_loopback(settings.host) and not settings.allowed_hosts
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if scope["type"] != "lifespan":
                headers = Headers(scope=scope)
                self._check_site(headers)
                self._check_token(scope, headers)
            if scope["type"] == "http":
                receive = await _buffered(receive)
        except ChipwatchError as error:
            await error_response(error)(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    def _check_site(self, headers: Headers) -> None:
        """A foreign page shows in Origin; or in Host, if it has pointed its own name at this machine."""
        host = headers.get("host", "localhost").lower()
        match = _HOST.fullmatch(host)
        name = (match[1] or match[2]).removesuffix(".") if match else host
        if not (self._any_host or name in self._hosts or _is_address(name)):
            message = f"Host: {name!a} is not a name of this service; add it to --allowed-hosts"
            raise ChipwatchError("foreign_host", message)
        origin = headers.get("origin")
        own = (f"http://{host}", f"https://{host}")
        if origin is not None and origin.lower() not in (*own, *self._settings.allowed_origins):
            message = f"Origin: pages of {origin!a} may not use this service; see --allowed-origins"
            raise ChipwatchError("foreign_origin", message)

    def _check_token(self, scope: Scope, headers: Headers) -> None:
        path: str = scope["path"]
        if self._settings.token is None or not path.startswith(("/v1", "/metrics")):
            return
        token = _token(scope, headers)
        if _matches(token, self._settings.token):
            return
        if not _matches(token, self._settings.read_token):
            message = "the token is wrong" if token else "this service needs a token (Authorization: Bearer)"
            raise ChipwatchError("unauthorized", message)
        if not _READS.fullmatch(f"{scope.get('method', 'WS')} {path}"):
            raise ChipwatchError("read_only", "this token may only read")


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _token(scope: Scope, headers: Headers) -> bytes:
    scheme, _, token = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return token.strip().encode()
    for offer in scope.get("subprotocols", ()):
        if offer.startswith(_TOKEN_SUBPROTOCOL):
            try:
                return base64.urlsafe_b64decode(offer.removeprefix(_TOKEN_SUBPROTOCOL) + "==")
            except ValueError:
                break
    return b""


def _matches(token: bytes, secret: SecretStr | None) -> bool:
    return secret is not None and hmac.compare_digest(token, secret.get_secret_value().encode())


async def _buffered(receive: Receive) -> Receive:
    """Read the body up to its limit, and return a `receive` that plays it back."""
    body = b""
    while (message := await receive())["type"] == "http.request":
        body += message.get("body", b"")
        if len(body) > MAX_BODY_BYTES:
            raise ChipwatchError("too_large", f"a request's body is limited to {MAX_BODY_BYTES} bytes")
        if not message.get("more_body"):
            message = {"type": "http.request", "body": body}
            break
    waiting = [message]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay
