"""Out of the service, into the plant. Each bridge imports its library only when its setting is given."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from chipwatch.server.sessions import Sessions
from chipwatch.storage.leader import Leader


@asynccontextmanager
async def open_bridges(sessions: Sessions, mqtt_leader: Leader) -> AsyncIterator[None]:
    async with AsyncExitStack() as stack:
        if (url := sessions.settings.opcua) is not None:
            from chipwatch.bridges.opcua.server import opcua_server

            await stack.enter_async_context(opcua_server(sessions, url.get_secret_value()))
        if (url := sessions.settings.mqtt) is not None:
            from chipwatch.bridges.mqtt.bridge import mqtt_bridge

            await stack.enter_async_context(mqtt_bridge(sessions, url.get_secret_value(), mqtt_leader))
        yield
