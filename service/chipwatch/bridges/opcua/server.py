"""The OPC UA server: its endpoint, and who may do what."""

import asyncio
import hmac
import logging
import socket
import warnings
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.crypto.permission_rules import SimpleRoleRuleset, User, UserRole
from asyncua.server.server import Server
from asyncua.server.user_managers import UserManager
from asyncua.ua.object_ids import ObjectIds
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from chipwatch.addresses import Address, parse
from chipwatch.background import SideLoop, Tasks, wait_for
from chipwatch.bridges.board import Board
from chipwatch.bridges.opcua.deadband import mend_deadbands
from chipwatch.bridges.opcua.space import NAMESPACE, Space, node_id
from chipwatch.errors import InputError
from chipwatch.server.sessions import Sessions
from chipwatch.server.settings import Settings, is_loopback

log = logging.getLogger(__name__)

_STALE_CHECK_S = 0.25
_STOP_S = 0.25
_ENCRYPTED = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]
_CHANGES = [
    node_id(ObjectIds.WriteRequest_Encoding_DefaultBinary),
    node_id(ObjectIds.CallRequest_Encoding_DefaultBinary),
]


class _ReadOnly(SimpleRoleRuleset):
    def check_validity(self, user: User, action_type_id: ua.NodeId, body: Any) -> bool:
        return action_type_id not in _CHANGES and bool(super().check_validity(user, action_type_id, body))  # type: ignore[no-untyped-call]


class _Readers(UserManager):
    """Nobody is an administrator. Where the service has tokens, either is the password of any user name."""

    def __init__(self, settings: Settings) -> None:
        tokens = (settings.token, settings.read_token)
        self._tokens = [token.get_secret_value().encode() for token in tokens if token is not None]
        self._encrypted = settings.opcua_cert is not None

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> User | None:
        if self._encrypted and not certificate:  # the library keeps a plain channel open, for discovery
            return None
        given = (password or "").encode()
        if self._tokens and not any(hmac.compare_digest(given, token) for token in self._tokens):
            return None
        return User(UserRole.User)


@asynccontextmanager
async def opcua_server(sessions: Sessions, url: str) -> AsyncIterator[None]:
    settings = sessions.settings
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it logs each refused request, with its content
    # The library raises this when it removes a node that has subscribers.
    warnings.filterwarnings("ignore", "coroutine .*datachange_callback", RuntimeWarning)
    async with SideLoop.running("opcua") as side:
        server, space = await side.call(_start(settings, parse("opcua", url)))
        try:
            async with Board(sessions, settings.opcua_interval_s).following() as board, Tasks() as tasks:
                tasks.start(_show_for_ever(board, space, side))
                yield
        finally:  # it closes the sockets first, and then waits for its clock to tick
            await asyncio.wait([stopping := side.call(server.stop())], timeout=_STOP_S)
            stopping.cancel()


async def _show_for_ever(board: Board, space: Space, side: SideLoop) -> None:
    while True:
        await wait_for(board.changed, _STALE_CHECK_S)
        try:
            await side.call(space.show(dict(board.readings)))
        except Exception:  # to stop here would leave old values Good
            log.exception("OPC UA: a session could not be shown")
        await asyncio.sleep(board.pause_s)


async def _start(settings: Settings, address: Address) -> tuple[Server, Space]:
    server = Server(user_manager=_Readers(settings))
    server.name = "Chipwatch"
    server.product_uri = "urn:chipwatch:product"
    server.application_type = ua.ApplicationType.Server
    server.set_endpoint(str(address))
    uri = f"urn:{socket.gethostname()}:chipwatch"
    if settings.opcua_cert is not None:
        uri = _load_identity(server, settings.opcua_cert, settings.opcua_key or settings.opcua_cert)
    policies = _ENCRYPTED if settings.opcua_cert else [ua.SecurityPolicyType.NoSecurity]
    server.set_security_policy(policies, _ReadOnly())  # type: ignore[no-untyped-call]
    server.set_identity_tokens([ua.UserNameIdentityToken if settings.token else ua.AnonymousIdentityToken])
    await server.init()
    mend_deadbands(server)
    await server.set_application_uri(uri)
    if uri == NAMESPACE:  # namespace 1 is named after the application, and the sessions are promised in 2
        namespaces = await server.get_namespace_array()
        await server.nodes.namespace_array.write_value([namespaces[0], f"{uri}:server"])
    await server.set_build_info(
        server.product_uri, server.name, server.name, version("chipwatch"), "0", datetime.now(UTC)
    )
    space = await Space.create(server)
    try:
        await server.start()
    except OSError as error:
        raise InputError("cannot_listen", f"cannot listen on {address}: {error.strerror}") from None
    assert server.bserver is not None
    log.info("OPC UA: serving %s", replace(address, port=server.bserver.port))
    if settings.token and not settings.opcua_cert and not is_loopback(address.host):
        log.warning("Without --opcua-cert, the tokens cross the network in the clear")
    elif not settings.token and not is_loopback(address.host):
        log.warning("There is no token: anybody who reaches the OPC UA address may read the sessions")
    return server, space


def _load_identity(server: Server, cert_file: Path, key_file: Path) -> str:
    """Returns the application's URI, which clients compare with the certificate's."""
    try:
        certificate = x509.load_pem_x509_certificate(cert_file.read_bytes())
        key = serialization.load_pem_private_key(key_file.read_bytes(), None)
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        uris = names.get_values_for_type(x509.UniformResourceIdentifier)
        if not uris or not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
            raise ValueError
    except (OSError, ValueError, TypeError, x509.ExtensionNotFound):
        message = (
            "--opcua-cert and --opcua-key must be a PEM certificate with a URI among its "
            "subject alternative names, and its unencrypted RSA key"
        )
        raise InputError("invalid_settings", message) from None
    server.iserver.certificate, server.iserver.private_key = certificate, key
    return uris[0]
