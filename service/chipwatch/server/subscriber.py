"""A subscriber's socket. It has a task and a bounded mailbox of its own, so it holds up nobody."""

import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable

from chipwatch.errors import ChipwatchError
from chipwatch.server.link import Link
from chipwatch.server.loaded import deleted
from chipwatch.server.sessions import Sessions
from chipwatch.storage.bus import Update

MAX_WAITING = 1024  # messages; their text is shared by all subscribers
STALE_S = 0.25  # after being blocked for this long, a subscriber skips to the newest estimate
_EVENTS_A_PAGE = 100


async def serve_subscriber(
    link: Link, sessions: Sessions, session_id: str, after: int | None, accept: Callable[[], Awaitable[None]]
) -> None:
    """The handshake completes once the subscription stands, so nothing published after it is missed."""
    if sessions.subscribers >= (most := sessions.settings.max_subscribers):
        raise ChipwatchError("too_many_subscribers", f"the limit of {most} subscribers is reached")
    link.ignore_input()
    subscriber = Subscriber(link, sessions, session_id)
    sessions.subscribers += 1
    try:
        async with sessions.bus.listening(session_id, subscriber.post):
            await subscriber.open(after)
            await accept()
            link.limit_buffers(socket.SO_SNDBUF, 2**15, write_bytes=2**15)
            await subscriber.run()
    finally:
        sessions.subscribers -= 1


class Subscriber:
    def __init__(self, link: Link, sessions: Sessions, session_id: str) -> None:
        self._link = link
        self._sessions = sessions
        self._id = session_id
        self._mailbox: deque[Update] = deque()
        self._waiting = 0
        self._seq = 0  # of the last event sent
        self._deleted = False
        self._idle = False  # all that was posted has been written

    def post(self, update: Update) -> None:
        if self._idle and self._follows(update) and self._link.writable.is_set() and not update.deleted:
            self._seq = update.event_count  # waking the task would cost as much as the writing
            self._link.write([*update.events, *update.estimates])
            return
        self._idle = False
        if self._waiting > MAX_WAITING:
            self._skip_to_newest()
        if update.deleted:
            self._deleted = True
        else:
            self._mailbox.append(update)
            self._waiting += len(update.estimates) + len(update.events)
        self._link.wake.set()

    async def open(self, after: int | None) -> None:
        """Start with the events after `after`, and the current estimate unless a push has overtaken it."""
        status = await self._sessions.status(self._id)
        self._seq = status.event_count if after is None else min(after, status.event_count)
        if not self._mailbox:
            current = [status.estimate.model_dump_json()] if status.estimate.index else []
            self.post(Update(self._id, status.event_count, estimates=current))

    async def run(self) -> None:
        link = self._link
        while link.is_open:
            if self._mailbox:
                update = self._mailbox.popleft()
                self._waiting -= len(update.estimates) + len(update.events)
                await self._send(update)
            elif self._deleted:
                raise deleted(self._id)
            else:
                self._idle = True
                link.wake.clear()
                await link.wake.wait()

    def _follows(self, update: Update) -> bool:
        """No event lies between the last one sent and this update."""
        return update.event_count - len(update.events) == self._seq

    async def _send(self, update: Update) -> None:
        if self._follows(update):
            self._seq = update.event_count
            await self._write([*update.events, *update.estimates])
            return
        while self._seq < update.event_count and self._link.is_open:
            limit = min(update.event_count - self._seq, _EVENTS_A_PAGE)
            rows = await self._sessions.events(self._id, self._seq, limit)
            self._seq = rows[-1].key if rows else update.event_count
            await self._write([row.text for row in rows])
        await self._write(list(update.estimates))

    async def _write(self, texts: list[str]) -> None:
        self._link.write(texts)
        if not self._link.writable.is_set():
            blocked = time.monotonic()
            await self._link.drain()
            if time.monotonic() - blocked > STALE_S:
                self._skip_to_newest()

    def _skip_to_newest(self) -> None:
        """Keep one estimate. The events are fetched from the store when their turn comes."""
        if not self._mailbox:
            return
        estimates = [text for update in self._mailbox for text in update.estimates]
        if not self._deleted:
            self._sessions.loaded.counters[self._id].dropped_estimates += len(estimates[:-1])
        newest = Update(self._id, self._mailbox[-1].event_count, estimates=estimates[-1:])
        self._mailbox = deque([newest])
        self._waiting = len(newest.estimates)
