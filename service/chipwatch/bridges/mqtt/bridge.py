"""The MQTT bridge: what is published, and when."""

import asyncio
import hashlib
import json
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from chipwatch.background import SideLoop, Tasks, Trouble, wait_for
from chipwatch.bridges.board import Board, Reading
from chipwatch.bridges.mqtt.broker import Broker, BrokerError, Connection, Message
from chipwatch.bridges.mqtt.ledger import Ledger
from chipwatch.errors import ChipwatchError
from chipwatch.protocol.results import Estimate
from chipwatch.server.sessions import Sessions
from chipwatch.storage.leader import Leader

log = logging.getLogger(__name__)

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 5.0
_EVENTS_A_PAGE = 20  # as many as the client has in flight
_RETRY_S = 2.0
_RETAINED = ("estimate", "status")


@asynccontextmanager
async def mqtt_bridge(sessions: Sessions, url: str, leader: Leader) -> AsyncIterator[None]:
    """Never waits for the broker."""
    async with SideLoop.running("mqtt") as side, Tasks() as tasks:
        bridge = _Bridge(sessions, Broker(sessions.settings, url, side), leader)
        tasks.start(leader.lead(bridge.work))
        yield


class _Bridge:
    def __init__(self, sessions: Sessions, broker: Broker, leader: Leader) -> None:
        self._sessions = sessions
        self._broker = broker
        self._leader = leader
        self._started_at = time.time()
        self._trouble = Trouble(log)

    async def work(self) -> None:
        try:
            await self._keep_publishing()
        finally:  # another node leads now
            self._sessions.bridge_troubles.pop("mqtt", None)

    def _report(self, problem: str | None) -> None:
        message = problem and f"MQTT: {self._broker.address}: {problem}. Events wait; trying again"
        self._sessions.bridge_troubles["mqtt"] = message
        if message:
            self._trouble.report(message)
        else:
            self._trouble.clear()

    async def _keep_publishing(self) -> None:
        ledger = await self._load_ledger()
        # The same on every node and after a restart. The broker then ends a dead predecessor's
        # connection, and its will cannot arrive after our `online`.
        name = f"{ledger.identity} {self._sessions.settings.mqtt_prefix}"
        client_id = "chipwatch" + hashlib.sha256(name.encode()).hexdigest()[:14]
        pause_s = _FIRST_PAUSE_S
        while True:
            await ledger.save()
            began = time.monotonic()
            try:
                async with self._broker.connected(client_id) as connection:
                    log.info("MQTT: connected to %s", self._broker.address)
                    await _Publisher(self._sessions, connection, ledger, self._report).run()
            except BrokerError as error:
                self._report(str(error))
            except Exception:
                log.exception("MQTT: the bridge failed, and starts again")
            lasted = time.monotonic() - began > 2 * _LONGEST_PAUSE_S
            pause_s = _FIRST_PAUSE_S if lasted else min(1.5 * pause_s, _LONGEST_PAUSE_S)
            await asyncio.sleep(pause_s)

    async def _load_ledger(self) -> Ledger:
        while True:
            try:
                return await Ledger.load(self._leader, self._sessions, self._started_at)
            except ChipwatchError as error:
                self._report(f"nothing is published, because {error}")
                await asyncio.sleep(1)


class _Publisher:
    """Lasts for one connection. It starts with all that is retained, which the broker may have lost."""

    def __init__(
        self, sessions: Sessions, connection: Connection, ledger: Ledger, report: Callable[[str | None], None]
    ) -> None:
        self._report = report
        self._retry_at = 0.0  # of what the broker has refused
        self._sessions = sessions
        self._connection = connection
        self._ledger = ledger
        self._interval_s = sessions.settings.mqtt_interval_s
        self._board = Board(sessions, min(self._interval_s, 1.0))
        self._estimates: dict[str, Estimate] = {}  # as the broker retains them
        self._statuses: dict[str, object] = {}
        self._due_at = 0.0

    async def run(self) -> None:
        board = self._board
        self._connection.ended.add_done_callback(lambda _: board.changed.set())
        async with board.following():
            while True:
                await wait_for(
                    board.changed, min(self._due_at - time.monotonic(), 1) if board.complete else 1
                )
                await self._connection.publish([])  # raises if the connection has ended
                if board.complete:
                    await self._pass(dict(board.readings))
                await asyncio.sleep(board.pause_s)

    async def _pass(self, readings: dict[str, Reading]) -> None:
        entries = {key: self._ledger.entry(reading.info) for key, reading in readings.items()}
        await self._ledger.save()
        barred = await self._barred_topics()
        for session_id in self._ledger.entries.keys() - readings.keys():
            await self._clear(session_id)
        for session_id, entry in entries.items():
            missing = readings[session_id].info.event_count - entry.seq
            if missing and _topic(session_id, "events") not in barred:
                entry.seq = await self._send_events(session_id, entry.seq, missing)
        await self._ledger.save()
        news = self._new_estimates(readings) if self._is_due() else []
        await self._connection.publish(news + self._new_statuses(readings))
        self._report(self._refusal())

    async def _barred_topics(self) -> set[str]:
        """Those that the broker has refused, unless it is time to try them again."""
        refused = self._connection.refused
        if not refused or time.monotonic() < self._retry_at:
            return set(refused)
        self._retry_at = time.monotonic() + _RETRY_S
        if "status" in refused:
            await self._connection.announce()
        self._estimates.clear()  # at QoS 0, which has no answer, they may have been refused as well
        self._statuses.clear()
        return set()

    def _refusal(self) -> str | None:
        if not (refused := self._connection.refused):
            return None
        topic = f"{self._sessions.settings.mqtt_prefix}/{min(refused)}"
        return f"the broker refuses the topic {topic} ({refused[min(refused)]}); see its access control list"

    def _is_due(self) -> bool:
        if (now := time.monotonic()) < self._due_at:
            return False
        late = now - self._due_at > self._interval_s
        self._due_at = (now if late else self._due_at) + self._interval_s
        return True

    async def _clear(self, session_id: str) -> None:
        topics = [_topic(session_id, leaf) for leaf in _RETAINED]
        await self._connection.publish([Message(topic, "", 1, True) for topic in topics])
        for leaf in (*_RETAINED, "events"):
            self._connection.refused.pop(_topic(session_id, leaf), None)
        del self._ledger.entries[session_id]
        self._estimates.pop(session_id, None)
        self._statuses.pop(session_id, None)

    async def _send_events(self, session_id: str, after: int, missing: int) -> int:
        """One page a pass, so that a long backlog delays no other session. Returns the last `seq` sent."""
        try:
            rows = await self._sessions.events(session_id, after, min(missing, _EVENTS_A_PAGE))
        except ChipwatchError:  # deleted just now, or the store fails; a later pass sees which
            return after
        topic = _topic(session_id, "events")
        if not await self._connection.publish([Message(topic, row.text, 1, False) for row in rows]):
            return after
        if 0 < len(rows) < missing:
            self._board.changed.set()
        return rows[-1].key if rows else after

    def _new_estimates(self, readings: dict[str, Reading]) -> list[Message]:
        """At QoS 1 they would fill an absent subscriber's queue, and displace its events."""
        news = []
        for session_id, reading in readings.items():
            if self._estimates.get(session_id) != (estimate := reading.info.estimate):
                self._estimates[session_id] = estimate
                news.append(Message(_topic(session_id, "estimate"), estimate.model_dump_json(), 0, True))
        return news

    def _new_statuses(self, readings: dict[str, Reading]) -> list[Message]:
        news = []
        for session_id, reading in readings.items():
            stale = reading.stale
            status = {
                "name": reading.info.config.name,
                "created_at": reading.info.created_at,
                "stale": stale,
                "stale_since": reading.sampled_at if stale else None,
            }
            if self._statuses.get(session_id) != status:
                self._statuses[session_id] = status
                news.append(Message(_topic(session_id, "status"), json.dumps(status), 0, True))
        return news


def _topic(session_id: str, leaf: str) -> str:
    """An id has none of the characters that mean something in a topic."""
    return f"sessions/{session_id}/{leaf}"
