"""One connection to the MQTT broker. The client lives on a side loop."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

import aiomqtt

from chipwatch.addresses import client_tls, parse
from chipwatch.background import SideLoop
from chipwatch.errors import ChipwatchError
from chipwatch.server.settings import Settings

KEEPALIVE_S = 10
_TIMEOUT_S = 5.0
_GOODBYE_S = 0.25
_ONLINE, _OFFLINE = '{"online":true}', '{"online":false}'

_unheard = logging.Logger("aiomqtt", logging.CRITICAL + 1)  # it would log every attempt, and the user name


class BrokerError(ChipwatchError):
    def __init__(self, cause: BaseException) -> None:
        super().__init__("broker_failed", str(cause) or type(cause).__name__)


class Message(NamedTuple):
    topic: str  # below the prefix
    payload: str
    qos: int
    retain: bool


class Connection:
    def __init__(self, side: SideLoop, client: aiomqtt.Client, prefix: str) -> None:
        self._side = side
        self._client = client
        self._prefix = prefix
        self.ended = side.call(self._watch())

    async def publish(self, messages: Sequence[Message]) -> None:
        """Returns once the broker has acknowledged those at QoS 1. Raises BrokerError."""
        if messages and not self.ended.done():
            sending = self._side.call(self._publish(messages))
            try:
                await asyncio.wait([sending, self.ended], return_when=asyncio.FIRST_COMPLETED)
            finally:
                sending.cancel()
            if not sending.cancelled():
                return sending.result()
        if self.ended.done():
            raise BrokerError(ConnectionError("the connection was lost"))

    async def _publish(self, messages: Sequence[Message]) -> None:
        sends = [
            self._client.publish(f"{self._prefix}/{topic}", payload, qos, retain)
            for topic, payload, qos, retain in messages
        ]
        for outcome in await asyncio.gather(*sends, return_exceptions=True):
            if outcome is not None:
                raise BrokerError(outcome)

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
        self._tls = client_tls("mqtt", *files) if self.address.scheme == "mqtts" else None

    @asynccontextmanager
    async def connected(self, client_id: str) -> AsyncIterator[Connection]:
        """The status topic says online for the duration. Raises BrokerError."""
        client = await self._side.call(self._open(client_id))
        connection = Connection(self._side, client, self._prefix)
        try:
            await connection.publish([Message("status", _ONLINE, 1, True)])
            yield connection
        finally:
            connection.ended.cancel()
            await self._side.call(self._close(client))

    async def _open(self, client_id: str) -> aiomqtt.Client:
        client = aiomqtt.Client(
            self.address.host,
            self.address.port,
            username=self.address.username,
            password=self.address.password,
            identifier=client_id,
            will=aiomqtt.Will(self._status, _OFFLINE, qos=1, retain=True),
            keepalive=KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            tls_context=self._tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_unheard,
        )
        try:
            return await client.__aenter__()
        except (aiomqtt.MqttError, OSError, ValueError) as error:
            await self._close(client)  # a slow broker may yet accept it
            raise BrokerError(error) from None

    async def _close(self, client: aiomqtt.Client) -> None:
        """A proper disconnection discards the will, so the status goes out ahead of it."""
        with suppress(aiomqtt.MqttError, OSError):
            await client.publish(self._status, _OFFLINE, qos=1, retain=True, timeout=_GOODBYE_S)
        client.timeout = _GOODBYE_S
        with suppress(aiomqtt.MqttError, OSError):
            await client.__aexit__(None, None, None)
