"""Who may ask what: Host, Origin, tokens and the size of a body. Runs before any route."""

import base64
import hmac
import ipaddress
import logging
import re
import socket

from pydantic import SecretStr
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from chipwatch.errors import ChipwatchError
from chipwatch.server.page import dropped
from chipwatch.server.settings import PATH_PREFIX, Settings, is_loopback
from chipwatch.server.statuses import error_response

log = logging.getLogger(__name__)

SUBPROTOCOL = "chipwatch"
MAX_BODY_BYTES = 2**16
_LOGGED_ADVICE = 20  # different lines, since strangers choose what they name

_TOKEN_SUBPROTOCOL = "bearer."  # a browser cannot set a WebSocket's headers, and URLs end up in logs
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([^:\[\]]+))(?::[0-9]*)?")
_OF_PROXIES = ("forwarded", "x-forwarded-for", "x-forwarded-host", "via")
_BELOW_A_PATH = re.compile(r"(?!/v1/|/page/|/docs/)(/.+?)/(v1/sessions.*|page/.*|docs|readyz|healthz|)")
_READS = re.compile(
    r"(GET|HEAD) .*|POST /v1/sessions/[^/]+/predict|WS /v1/sessions/[^/]+/estimates", re.DOTALL
)


class Access:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._settings = settings
        self._advised: set[str] = set()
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
                root, path = self._divide_path(scope, headers)
                scope = {**scope, "root_path": root, "path": root + path}
                self._check_site(path, headers)
                self._check_token(scope, path, headers)
            if scope["type"] == "http" and path != dropped.PATH:  # which keeps to a limit of its own
                receive = await _buffered(receive)
        except ChipwatchError as error:
            await error_response(error)(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    def _divide_path(self, scope: Scope, headers: Headers) -> tuple[str, str]:
        """Into what a proxy adds, which it may or may not pass on, and the service's own path."""
        path: str = scope["path"]
        if root := self._settings.root_path:
            return root, path.removeprefix(root) if path.startswith(f"{root}/") else path
        root = headers.get("x-forwarded-prefix", "").rstrip("/")
        if root and re.fullmatch(PATH_PREFIX, root):
            return root, path
        proxied = scope.get("http_version") == "1.0" or any(name in headers for name in _OF_PROXIES)
        if proxied and (scope.get("method"), path) == ("POST", "/v1/sessions"):  # whose answer names a path
            self._advise("A proxy seems to be in front. If it adds a path, give that as --root-path")
        elif below := _BELOW_A_PATH.fullmatch(path):
            self._advise(f"Requests come below {below[1]!a}. If a proxy adds that, give it as --root-path")
        return "", path

    def _advise(self, message: str) -> None:
        """Whoever is refused may be a browser, which shows nobody the answer."""
        if message not in self._advised and len(self._advised) < _LOGGED_ADVICE:
            self._advised.add(message)
            log.warning("%.500s", message)

    def _check_site(self, path: str, headers: Headers) -> None:
        """A foreign page shows in Origin; or in Host, if it has pointed its own name at this machine."""
        host = headers.get("host", "localhost").lower()
        match = _HOST.fullmatch(host)
        name = (match[1] or match[2]).removesuffix(".") if match else host
        if not (self._any_host or name in self._hosts or _is_address(name)):
            message = f"Host: {name!a} is not a name of this service; add it to --allowed-hosts"
            self._advise(f"Refused a request. {message}")
            raise ChipwatchError("foreign_host", message)
        origin = headers.get("origin")
        own = (f"http://{host}", f"https://{host}")
        if path.startswith("/page/") and path != "/page/access":  # so that the page loads, and can say why
            return
        if origin is not None and origin.lower() not in (*own, *self._settings.allowed_origins):
            message = f"Origin: pages of {origin!a} may not use this service; add it to --allowed-origins"
            self._advise(
                f"Refused a request. {message} if it is a proxy's address, or have that pass Host on"
            )
            raise ChipwatchError("foreign_origin", message)

    def _check_token(self, scope: Scope, path: str, headers: Headers) -> None:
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
