"""An OPC UA server, with a map from node ids to quantities. Its nodes are read, and never written."""

import asyncio
import logging
import os
from collections.abc import Generator
from contextlib import suppress
from datetime import UTC

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto import uacrypto
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.uaerrors._base import UaError
from cryptography import x509

from chipwatch.acquisition.controls.control import MM_PER_MIN, POLL_S, TIMEOUT_S, Reading, reading
from chipwatch.acquisition.link import LinkError
from chipwatch.acquisition.settings import ControlSettings, Quantity
from chipwatch.errors import ChipwatchError, InputError

PASSWORD_VARIABLE = "CHIPWATCH_CONTROL_PASSWORD"
PRESETS: dict[str, dict[Quantity, str]] = {
    "sinumerik": {
        "speed": "ns=2;s=/Channel/Spindle/actSpeed",
        "feed": "ns=2;s=/Channel/State/actFeedRateIpo",
        "tool": "ns=2;s=/Channel/State/actTNumber",
    }
}

_SESSION_MS = 30_000  # a control has few sessions, and a lost one keeps its place for so long
_NO_SUCH_NODE = {"BadNodeIdUnknown", "BadNodeIdInvalid", "BadNotReadable", "BadAttributeIdInvalid"}
_NOT_LET_IN = {"BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid"}


class OpcUa:
    def __init__(self, url: str, settings: ControlSettings) -> None:
        self.name = f"OPC UA {url}"
        self._url = url
        self._settings = settings
        self._feed_factor = MM_PER_MIN[settings.feed_unit or "mm/min"]
        named = PRESETS.get(settings.preset or "", {}) | settings.items
        self._nodes = {name: _node_id(name, named.get(name)) for name in settings.quantities}
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it logs tracebacks for a lost link

    def polls(self) -> Generator[list[Reading], None, None]:
        with asyncio.Runner() as runner:
            client = Client(self._url, TIMEOUT_S)
            try:
                runner.run(self._connect(client))
                last: dict[Quantity, float | str | None] = {}
                while True:
                    readings = runner.run(self._read(client))
                    yield [r for r in readings if r.quantity not in last or r.value != last[r.quantity]]
                    last = {each.quantity: each.value for each in readings}
                    runner.run(asyncio.sleep(POLL_S))  # in the loop, which keeps the channel alive
            except ChipwatchError:
                raise
            except Exception as error:  # the library raises all kinds, and none is our fault
                if (kind := type(error).__name__) in _NOT_LET_IN:
                    advice = f"Check control.user and {PASSWORD_VARIABLE}"
                    raise InputError("invalid_config", f"the control refused us ({kind}). {advice}") from None
                raise LinkError(str(error) or f"no answer within {TIMEOUT_S:g} s") from None
            finally:
                with suppress(Exception):
                    runner.run(asyncio.wait_for(client.disconnect(), TIMEOUT_S / 4))

    async def _connect(self, client: Client) -> None:
        settings = self._settings
        client.name = client.description = "Chipwatch"
        client.session_timeout = _SESSION_MS
        if settings.user is not None:
            client.set_user(settings.user)
            client.set_password(os.environ.get(PASSWORD_VARIABLE, ""))
        if settings.certificate is not None and settings.private_key is not None:
            try:
                certificate = await uacrypto.load_certificate(settings.certificate)
                names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
                client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
                await uacrypto.load_private_key(settings.private_key)
                if settings.server_certificate is not None:
                    await uacrypto.load_certificate(settings.server_certificate)
            except (OSError, ValueError, TypeError, IndexError, x509.ExtensionNotFound) as error:
                raise InputError(
                    "invalid_config",
                    "control.certificate needs a URI among its subject alternative names, and private_key "
                    f"must be unencrypted; each file is .pem or .der ({error})",
                ) from None
            server = settings.server_certificate
            await client.set_security(
                SecurityPolicyBasic256Sha256,
                settings.certificate,
                settings.private_key,
                server_certificate=None if server is None else str(server),
            )
        await client.connect()

    async def _read(self, client: Client) -> list[Reading]:
        request = ua.ReadParameters(
            TimestampsToReturn=ua.TimestampsToReturn.Both,
            NodesToRead=[ua.ReadValueId(node, AttributeIds.Value) for node in self._nodes.values()],
        )
        answers = await client.uaclient.read(request)
        return [self._reading(name, answer) for name, answer in zip(self._nodes, answers, strict=True)]

    def _reading(self, quantity: Quantity, answer: ua.DataValue) -> Reading:
        status = answer.StatusCode
        if status is not None and status.name in _NO_SUCH_NODE | _NOT_LET_IN:
            node = self._nodes[quantity].to_string()
            message = f"the control cannot give {node} ({status.name}). Check control.items.{quantity}"
            raise InputError("invalid_config", message)
        if answer.Value is None or (status is not None and not status.is_good()):
            return Reading(quantity, None)
        value = answer.Value.Value
        if isinstance(value, list) and len(value) == 1:
            value = value[0]
        moment = answer.SourceTimestamp or answer.ServerTimestamp
        stamp_s = moment.replace(tzinfo=UTC).timestamp() if moment else None
        return reading(quantity, value, stamp_s, self._feed_factor)


def _node_id(quantity: Quantity, text: str | None) -> ua.NodeId:
    key = f"control.items.{quantity}"
    if text is None:
        raise InputError("invalid_config", f'set {key} to a node id or "none", or choose a control.preset')
    try:
        return ua.NodeId.from_string(text)
    except (UaError, ValueError):
        raise InputError("invalid_config", f'{key} is no node id, such as "ns=2;s=Speed"') from None
