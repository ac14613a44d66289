"""The URLs of brokers and servers. They may hold credentials, so no message repeats one."""

import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from chipwatch.errors import InputError

_DEFAULT_PORTS = {
    "mqtt": {"mqtt": 1883, "mqtts": 8883},
    "opcua": {"opc.tcp": 4840},
    "nats": {"nats": 4222, "tls": 4222},
}
_ONLY_STRICT = re.compile(
    r"verify failed: .*(key usage extension|Key Identifier|not marked critical|invalid CA)", re.IGNORECASE
)


@dataclass(frozen=True, slots=True)
class Address:
    scheme: str
    host: str
    port: int
    username: str | None = field(default=None, repr=False)  # alone, it is a token
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


def parse(flag: str, url: str) -> Address:
    """Raises ValueError."""
    default_ports = _DEFAULT_PORTS[flag]
    forms = " or ".join(f"{scheme}://HOST[:PORT]" for scheme in default_ports)
    hint = ", with any of / ? # , % in a password percent-encoded" if "@" in url else ""
    refusal = ValueError(f"--{flag} must be {forms}{hint}")
    try:
        parts = urlsplit(url.strip())
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
        username, password = (
            None if text is None else unquote(text.encode(), errors="strict")
            for text in (parts.username, parts.password)
        )
    except ValueError:
        raise refusal from None
    rest = parts.path.strip("/") or parts.query or parts.fragment
    if parts.scheme not in default_ports or not re.fullmatch(r"[\w.:%-]+", host) or rest:
        raise refusal
    port = default_ports[parts.scheme] if port is None else port
    return Address(parts.scheme, host, port, username, password)


def parse_list(flag: str, urls: str) -> list[Address]:
    return [parse(flag, url) for url in urls.split(",")]


def trusting(ca: str | Path | None, lenient: bool) -> ssl.SSLContext:
    """Trusts `ca`, or else the system's authorities. Raises OSError.

    From 3.13 on, Python holds certificates strictly to RFC 5280, which most home-made authorities fail.
    `lenient` checks as Python did before: signature, dates and name.
    """
    context = ssl.create_default_context(cafile=ca)
    if lenient:
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def with_advice(failure: str, setting: str = "--lenient-ca") -> str:
    """Adds the way out, if it is only the strict checks that have refused a certificate."""
    if not _ONLY_STRICT.search(failure):
        return failure
    return f"{failure}; make the certificates anew with that extension, or accept them with {setting}"


def client_tls(
    flag: str, lenient: bool, ca: Path | None, cert: Path | None = None, key: Path | None = None
) -> ssl.SSLContext:
    """For the server that `--flag` names."""
    try:
        context = trusting(ca, lenient)
    except OSError as error:
        raise InputError("invalid_settings", f"--{flag}-ca must be a PEM certificate ({error})") from None
    if cert is not None:
        try:
            context.load_cert_chain(cert, key, password="")
        except OSError as error:
            message = f"--{flag}-cert and --{flag}-key must be a PEM certificate and its unencrypted key"
            raise InputError("invalid_settings", f"{message} ({error})") from None
    return context
