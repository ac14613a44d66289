"""One connection to the MQTT broker. The client lives on a side loop."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

import aiomqtt

from chipwatch.addresses import client_tls, parse, with_advice
from chipwatch.background import SideLoop
from chipwatch.errors import ChipwatchError
from chipwatch.server.settings import Settings

log = logging.getLogger(__name__)

KEEPALIVE_S = 10
_TIMEOUT_S = 5.0
_GOODBYE_S = 0.25
_UNSUPPORTED_VERSION = 0x84
_ONLINE, _OFFLINE = '{"online":true}', '{"online":false}'

_unheard = logging.Logger("aiomqtt", logging.CRITICAL + 1)  # it would log every attempt, and the user name


class BrokerError(ChipwatchError):
    def __init__(self, cause: BaseException) -> None:
        super().__init__("broker_failed", with_advice(str(cause) or type(cause).__name__))


class Message(NamedTuple):
    topic: str  # below the prefix
    payload: str
    qos: int
    retain: bool


class _Client(aiomqtt.Client):
    """aiomqtt takes any answer to a message for a success. In MQTT 5 it may be a refusal."""

    refusal: str | None = None

    def _on_publish(self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any) -> None:
        if reason_code.is_failure:
            self.refusal = str(reason_code)
        super()._on_publish(client, userdata, mid, reason_code, properties)


class Connection:
    def __init__(self, side: SideLoop, client: _Client, prefix: str) -> None:
        self.refused: dict[str, str] = {}  # by topic below the prefix: why, until the broker takes it
        self._side = side
        self._client = client
        self._prefix = prefix
        self.ended = side.call(self._watch())

    async def publish(self, messages: Sequence[Message]) -> bool:
        """Waits for the answers to those at QoS 1. False if one was a refusal. Raises BrokerError."""
        if messages and not self.ended.done():
            sending = self._side.call(self._publish(messages))
            try:
                either: list[asyncio.Future[Any]] = [sending, self.ended]
                await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            finally:
                sending.cancel()
            if not sending.cancelled():
                return self._note(messages, sending.result())
        if self.ended.done():
            raise BrokerError(ConnectionError("the connection was lost"))
        return True

    async def announce(self) -> None:
        await self.publish([Message("status", _ONLINE, 1, True)])

    def _note(self, messages: Sequence[Message], refusal: str | None) -> bool:
        for topic in {message.topic for message in messages}:
            if refusal is None:
                self.refused.pop(topic, None)
            else:
                self.refused[topic] = refusal
        return refusal is None

    async def _publish(self, messages: Sequence[Message]) -> str | None:
        self._client.refusal = None
        sends = [
            self._client.publish(f"{self._prefix}/{topic}", payload, qos, retain)
            for topic, payload, qos, retain in messages
        ]
        for outcome in await asyncio.gather(*sends, return_exceptions=True):
            if outcome is not None:
                raise BrokerError(outcome)
        return self._client.refusal

    async def _watch(self) -> None:
        with suppress(aiomqtt.MqttError):
            async for _ in self._client.messages:
                pass


class Broker:
    def __init__(self, settings: Settings, url: str, side: SideLoop) -> None:
        self.address = parse("mqtt", url)
        self._side = side
        self._prefix = settings.mqtt_prefix
        self._status = f"{self._prefix}/status"
        files = settings.mqtt_ca, settings.mqtt_cert, settings.mqtt_key
        self._tls = (
            client_tls("mqtt", settings.lenient_ca, *files) if self.address.scheme == "mqtts" else None
        )
        self._may_use_5 = settings.mqtt_version == "5"

    @asynccontextmanager
    async def connected(self, client_id: str) -> AsyncIterator[Connection]:
        """The status topic says online for the duration. Raises BrokerError."""
        client = await self._side.call(self._open(client_id))
        connection = Connection(self._side, client, self._prefix)
        try:
            await connection.announce()
            yield connection
        finally:
            connection.ended.cancel()
            await self._side.call(self._close(client))

    async def _open(self, client_id: str) -> _Client:
        try:
            if self._may_use_5:
                try:
                    return await self._open_as(aiomqtt.ProtocolVersion.V5, client_id)
                except aiomqtt.MqttCodeError as error:
                    if error.rc != _UNSUPPORTED_VERSION:
                        raise
            client = await self._open_as(aiomqtt.ProtocolVersion.V311, client_id)
        except (aiomqtt.MqttError, OSError, ValueError) as error:
            raise BrokerError(error) from None
        log.warning("MQTT: in version 3.1.1, a broker that refuses our topics does not say so")
        return client

    async def _open_as(self, version: aiomqtt.ProtocolVersion, client_id: str) -> _Client:
        client = _Client(
            self.address.host,
            self.address.port,
            username=self.address.username,
            password=self.address.password,
            identifier=client_id,
            protocol=version,
            will=aiomqtt.Will(self._status, _OFFLINE, qos=1, retain=True),
            keepalive=KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            tls_context=self._tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_unheard,
        )
        try:
            return await client.__aenter__()
        except (aiomqtt.MqttError, OSError, ValueError):
            await self._close(client)  # a slow broker may yet accept it
            raise

    async def _close(self, client: aiomqtt.Client) -> None:
        """A proper disconnection discards the will, so the status goes out ahead of it."""
        with suppress(aiomqtt.MqttError, OSError):
            await client.publish(self._status, _OFFLINE, qos=1, retain=True, timeout=_GOODBYE_S)
        client.timeout = _GOODBYE_S
        with suppress(aiomqtt.MqttError, OSError):
            await client.__aexit__(None, None, None)
