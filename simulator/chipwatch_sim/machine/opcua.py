"""An OPC UA server with the three nodes in which a Sinumerik tells speed, feed and tool."""

import asyncio
import logging
import threading
from collections.abc import Coroutine
from datetime import UTC, datetime
from typing import Any, Self

from asyncua import ua
from asyncua.server.server import Server

from chipwatch.errors import InputError
from chipwatch_sim.control import Report

SPEED = "ns=2;s=/Channel/Spindle/actSpeed"
FEED = "ns=2;s=/Channel/State/actFeedRateIpo"
TOOL = "ns=2;s=/Channel/State/actTNumber"


class Sinumerik:
    """Serves while it is entered, to anybody and without encryption. Port 0 takes a free one."""

    def __init__(self, host: str, port: int) -> None:
        self.host = host
        self.port = port
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)

    def __enter__(self) -> Self:
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        try:
            self._run(self._start())
        except OSError as error:
            self._loop.call_soon_threadsafe(self._loop.stop)
            message = f"cannot listen on {self.host}:{self.port}: {error.strerror}"
            raise InputError("cannot_listen", message) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._run(self._server.stop())
        self._loop.call_soon_threadsafe(self._loop.stop)

    def publish(self, report: Report, stamp_s: float) -> None:
        values = {SPEED: float(report.spindle_rpm), FEED: float(report.feed_mm_per_min), TOOL: report.tool}
        for node, value in values.items():
            self.write(node, ua.DataValue(ua.Variant(value), SourceTimestamp=_time(stamp_s)))

    def write(self, node: str, value: ua.DataValue) -> None:
        self._run(self._server.write_attribute_value(ua.NodeId.from_string(node), value))

    def secure(self, server: Server) -> None:
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])

    def _run(self, step: Coroutine[Any, Any, Any]) -> None:
        asyncio.run_coroutine_threadsafe(step, self._loop).result()

    async def _start(self) -> None:
        server = self._server = Server()
        server.set_endpoint(f"opc.tcp://{self.host}:{self.port}")
        self.secure(server)
        await server.init()
        await server.register_namespace("SinumerikVarProvider")
        for node, value in ((SPEED, 0.0), (FEED, 0.0), (TOOL, 0)):
            name = ua.QualifiedName(node.rpartition("/")[2], 2)
            await server.nodes.objects.add_variable(ua.NodeId.from_string(node), name, value)
        await server.start()
        assert server.bserver is not None
        self.port = server.bserver.port


def _time(stamp_s: float) -> Any:
    return datetime.fromtimestamp(stamp_s, UTC)
