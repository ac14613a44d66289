"""What talking to any device takes: its address, bounded answers, and trying again."""

import logging
import time
from importlib.util import find_spec
from typing import Any
from urllib.parse import SplitResult, urlsplit

import httpx

from chipwatch.errors import ChipwatchError, InputError

log = logging.getLogger(__name__)

RETRY_S = 1.0
_REMINDER_S = 60.0


class LinkError(ChipwatchError):
    """A device or a control is gone, or made no sense. It may come back."""

    def __init__(self, message: str) -> None:
        super().__init__("link_lost", message)


class Outage:
    """Says when a link goes, why, and when it is back, without a line for every attempt."""

    def __init__(self, name: str, consequence: str) -> None:
        self._name = name
        self._consequence = consequence
        self._said_at: float | None = None

    def failed(self, error: ChipwatchError) -> None:
        if self._said_at is None or time.monotonic() - self._said_at > _REMINDER_S:
            self._said_at = time.monotonic()
            log.warning("%s: %s. %s Trying again.", self._name, str(error).rstrip("."), self._consequence)

    def ended(self) -> None:
        if self._said_at is not None:
            self._said_at = None
            log.info("%s is back.", self._name)


def require(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        advice = f"Install Chipwatch with its `{extra}` extra, or: pip install {module}"
        raise InputError("missing_extra", f"{purpose} needs {module}. {advice}")


def split_url(url: str, schemes: tuple[str, ...], what: str) -> SplitResult:
    """The refusal does not repeat the URL, which may hold a password."""
    try:
        parts = urlsplit(url.strip())
        host = (parts.hostname or "").encode("idna")
        plain = parts.username is None and not parts.query and not parts.fragment and url.isprintable()
        if parts.scheme in schemes and host and b" " not in host and parts.port != 0 and plain:
            return parts
    except ValueError:
        pass
    forms = " or ".join(f"{scheme}://HOST[:PORT]" for scheme in schemes)
    raise InputError("invalid_option", f"{what} must be {forms}, with no user or password in it")


class Http:
    """Asks one address: it takes no proxy from the environment, and follows no redirect."""

    def __init__(self, base_url: str, timeout_s: float, most_bytes: int) -> None:
        headers = {"Accept-Encoding": "identity"}  # so that the limit is one on what is parsed
        self._client = httpx.Client(base_url=base_url, timeout=timeout_s, trust_env=False, headers=headers)
        self._timeout_s = timeout_s
        self._most_bytes = most_bytes

    def close(self) -> None:
        self._client.close()

    def ask(self, method: str, path: str, **options: Any) -> tuple[int, bytes]:
        """The status and the body."""
        body = bytearray()
        deadline = time.monotonic() + 2 * self._timeout_s  # an answer may trickle for ever
        try:
            with self._client.stream(method, path, **options) as response:
                for part in response.iter_raw():
                    body += part
                    if len(body) > self._most_bytes:
                        raise LinkError(f"its answer to {path} is over {self._most_bytes >> 20} MB")
                    if time.monotonic() > deadline:
                        raise LinkError(f"its answer to {path} does not end")
        except httpx.TimeoutException:
            raise LinkError(f"no answer within {self._timeout_s:g} s") from None
        except httpx.HTTPError as error:
            raise LinkError(str(error) or "the connection was lost") from None
        return response.status_code, bytes(body)
