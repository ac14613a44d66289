"""The current state of every session, for a bridge to pass on.

It is read as REST reads it, so the two agree. Updates on the bus only tell which sessions to read.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from chipwatch.background import Tasks, Trouble
from chipwatch.errors import ChipwatchError
from chipwatch.protocol.api import SessionInfo
from chipwatch.server.sessions import Sessions
from chipwatch.storage.bus import Update

log = logging.getLogger(__name__)

_SCAN_S = 1.0
_SCANNED_A_SECOND = 50  # more sessions are scanned less often
_PASS_S = 0.02
_PASSED_A_SECOND = 10_000


@dataclass(frozen=True, slots=True)
class Reading:
    info: SessionInfo
    sampled_at: float | None  # Unix time of the newest sample's arrival
    fresh_until: float  # on the monotonic clock

    @property
    def stale(self) -> bool:
        """Also true of a reading that could not be renewed in time."""
        return time.monotonic() > self.fresh_until


class Board:
    """Sessions that have samples are read every `interval_s`, and at once after an event.

    A slower scan finds the rest: new and idle sessions, and those whose updates the bus has lost.
    """

    def __init__(self, sessions: Sessions, interval_s: float) -> None:
        self.readings: dict[str, Reading] = {}
        self.complete = False  # from the first scan on, a session without a reading does not exist
        self.changed = asyncio.Event()
        self._sessions = sessions
        self._interval_s = interval_s
        self._tasks = Tasks()
        self._asked_at: dict[str, float] = {}
        self._active: set[str] = set()
        self._reading: dict[str, bool] = {}  # true where it must be read once more
        self._trouble = Trouble(log)

    @property
    def pause_s(self) -> float:
        """Between a bridge's passes over the readings, so that changes share a pass."""
        return max(_PASS_S, len(self.readings) / _PASSED_A_SECOND)

    @asynccontextmanager
    async def following(self) -> AsyncIterator["Board"]:
        async with self._tasks, self._sessions.bus.listening(None, self._on_update):
            self._tasks.start(self._scan_for_ever())
            self._tasks.start(self._read_active_for_ever())
            yield self

    def _on_update(self, update: Update) -> None:
        if update.events or update.deleted:
            self._read_soon(update.session_id)
        else:
            self._active.add(update.session_id)

    async def _read_active_for_ever(self) -> None:
        while True:
            await asyncio.sleep(self._interval_s)
            active, self._active = self._active, set()
            for session_id in active:
                self._read_soon(session_id)
                await asyncio.sleep(0)

    def _read_soon(self, session_id: str) -> None:
        """Each in its own task: a node that does not answer must not delay the sessions of the others."""
        under_way = session_id in self._reading
        self._reading[session_id] = under_way
        if not under_way:
            self._tasks.start(self._read(session_id))

    async def _read(self, session_id: str) -> None:
        try:
            again = True
            while again:
                self._reading[session_id] = False
                asked_at = time.monotonic()
                try:
                    self._take(session_id, await self._sessions.info(session_id), asked_at)
                except ChipwatchError as error:  # anything else is left to the scan
                    if error.code == "session_not_found":
                        self._take(session_id, None, asked_at)
                again = self._reading[session_id]
        finally:
            del self._reading[session_id]

    async def _scan_for_ever(self) -> None:
        while True:
            try:
                await self._scan()
                self._trouble.clear()
            except Exception as error:
                self._trouble.report(f"The plant's bridges cannot read the sessions: {error}")
            await asyncio.sleep(max(_SCAN_S, len(self.readings) / _SCANNED_A_SECOND))

    async def _scan(self) -> None:
        asked_at = time.monotonic()
        found = {info.id: info for info in await self._sessions.infos()}
        for session_id in found.keys() | self.readings.keys():
            self._take(session_id, found.get(session_id), asked_at)
        self._asked_at = {key: at for key, at in self._asked_at.items() if at >= asked_at}
        self.complete = True
        self.changed.set()

    def _take(self, session_id: str, info: SessionInfo | None, asked_at: float) -> None:
        if asked_at < self._asked_at.get(session_id, asked_at):  # a later request was answered sooner
            return
        self._asked_at[session_id] = asked_at
        self.changed.set()
        if info is None:
            self.readings.pop(session_id, None)
            return
        self.readings[session_id] = reading = self._reading_of(info)
        if not reading.stale:
            self._active.add(session_id)

    def _reading_of(self, info: SessionInfo) -> Reading:
        if (age_s := info.last_sample_age_s) is None:
            return Reading(info, None, float("-inf"))
        old = self.readings.get(info.id)
        if old and (old.info.created_at, old.info.next_index) == (info.created_at, info.next_index):
            return Reading(info, old.sampled_at, old.fresh_until)
        # The interval is added, or a session would turn stale between two readings.
        fresh_s = self._sessions.settings.stale_after_s + self._interval_s - age_s
        return Reading(info, time.time() - age_s, time.monotonic() + fresh_s)
