"""The fan-out between nodes, on plain NATS subjects. What stays within a node never waits for NATS."""

import asyncio
import json
import time
import zlib
from collections import Counter, deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial

from nats.aio.client import Client
from nats.aio.msg import Msg

from chipwatch.background import Tasks
from chipwatch.storage.bus import Answerer, Listener, LocalBus, Update
from chipwatch.storage.nats.link import TIMEOUT_S, Link, token
from chipwatch.storage.store import StoreError

# A later format of these messages gets other subjects.
_UPDATES, _DIGEST, _REQUESTS = "chipwatch.v1.update.", "chipwatch.v1.digest", "chipwatch.v1.ask."
_DIGEST_S = 1.0
_DOUBT_S = 0.02  # without an answer, before the store is asked whether any node owes one
_OUTBOX_BYTES = 2**23


def encode(update: Update, most_bytes: int) -> Iterator[bytes]:
    """One message or more, each an update in its own right: a header line, then a line for each JSON text."""
    lines = [text.encode() for text in (*update.events, *update.estimates)]
    events_left = len(update.events)
    for part in _parts(lines, most_bytes):
        events = min(events_left, len(part))
        events_left -= events
        header = [update.session_id, update.event_count - events_left, events, update.deleted]
        yield b"\n".join([json.dumps(header).encode(), *part])


def _parts(lines: Sequence[bytes], most_bytes: int) -> Iterator[Sequence[bytes]]:
    start = size = 0
    for at, line in enumerate(lines):
        if size and size + len(line) + 1 > most_bytes:
            yield lines[start:at]
            start, size = at, 0
        size += len(line) + 1
    yield lines[start:]


def decode(data: bytes) -> Update:
    header, *texts = data.decode().split("\n")
    session_id, event_count, events, deleted = json.loads(header)
    return Update(session_id, event_count, texts[:events], texts[events:], deleted)


class NatsBus:
    """A listener to all sessions gets a digest of other nodes': every event, and an estimate a second.

    A node speaks of a session only while `holds` is true of it, so one that wakes from a pause tells
    the others nothing out of date.
    """

    def __init__(
        self, link: Link, holds: Callable[[str], bool], is_claimed: Callable[[str], Awaitable[bool]]
    ) -> None:
        self._link = link
        self._holds = holds
        self._is_claimed = is_claimed
        self._each, self._all = LocalBus(), LocalBus()
        self._listened: Counter[str] = Counter()
        self._heard_at: dict[str, float] = {}
        self._digest_at: dict[str, float] = {}  # by the sessions computed here
        self._outbox: deque[tuple[str, bytes]] = deque()
        self._outbox_bytes = 0
        self._sending: asyncio.Task[None] | None = None
        self._tasks = Tasks()

    async def close(self) -> None:
        await self._tasks.stop()

    def publish(self, update: Update) -> None:
        self._each.publish(update)
        self._all.publish(update)
        session_id, now = update.session_id, time.monotonic()
        if not (update.deleted or self._holds(session_id)):
            return
        self._post(_UPDATES + token(session_id), update)
        if update.events or update.deleted or now >= self._digest_at.get(session_id, 0):
            if session_id in self._digest_at:
                self._digest_at[session_id] = now + _DIGEST_S
            newest = update.estimates[-1:]
            self._post(_DIGEST, Update(session_id, update.event_count, update.events, newest, update.deleted))

    def quiet(self, for_s: float) -> list[str]:
        """Other nodes' sessions that have listeners here, and nothing for them in this time."""
        since = time.monotonic() - for_s
        return [key for key, at in self._heard_at.items() if at < since and key not in self._digest_at]

    def remind(self, update: Update) -> None:
        """Tell this node's listeners to a session."""
        self._each.publish(update)

    @asynccontextmanager
    async def listening(self, session_id: str | None, listener: Listener) -> AsyncIterator[None]:
        if session_id is None:
            async with self._all.listening(None, listener), self._link.subscribed(_DIGEST, self._on_digest):
                yield
            return
        self._listened[session_id] += 1
        self._heard_at[session_id] = time.monotonic()
        try:
            subject = _UPDATES + token(session_id)
            async with (
                self._each.listening(session_id, listener),
                self._link.subscribed(subject, self._on_update),
            ):
                yield
        finally:
            self._listened[session_id] -= 1
            if not self._listened[session_id]:
                del self._listened[session_id], self._heard_at[session_id]

    @asynccontextmanager
    async def answering(self, session_id: str, answerer: Answerer) -> AsyncIterator[None]:
        async def on_request(message: Msg) -> None:
            if self._holds(session_id):
                self._tasks.start(self._answer(answerer, message))

        self._digest_at[session_id] = 0.0
        try:
            subject = _REQUESTS + token(session_id)
            async with (
                self._each.answering(session_id, answerer),
                self._link.subscribed(subject, on_request),
            ):
                yield
        finally:
            del self._digest_at[session_id]

    async def ask(self, session_id: str, request: str) -> str | None:
        if (answer := await self._each.ask(session_id, request)) is not None:
            return answer
        # NATS says at once that nobody will answer, but only if nobody listens either, as a monitor does.
        asking, pause_s = self._tasks.start(self._ask_others(session_id, request)), _DOUBT_S
        try:
            while not (await asyncio.wait([asking], timeout=pause_s))[0]:
                with suppress(StoreError):
                    if not await self._is_claimed(session_id) and not asking.done():
                        return None
                pause_s *= 2
            return None if asking.cancelled() else asking.result()
        finally:
            asking.cancel()

    async def _ask_others(self, session_id: str, request: str) -> str | None:
        subject = _REQUESTS + token(session_id)
        try:
            reply = await self._link.call(
                lambda client: client.request(subject, request.encode(), TIMEOUT_S), server_answers=False
            )
        except StoreError:
            return None
        return zlib.decompress(reply.data).decode() if reply.data else None

    async def _answer(self, answerer: Answerer, message: Msg) -> None:
        answer = await answerer(message.data.decode())
        data = b"" if answer is None else zlib.compress(answer.encode(), 1)
        if len(data) > self._link.part_bytes:  # the asker falls back on the store
            data = b""
        with suppress(StoreError):
            await self._link.call(lambda client: client.publish(message.reply, data))

    async def _on_update(self, message: Msg) -> None:
        update = decode(message.data)
        if update.session_id in self._heard_at:
            self._heard_at[update.session_id] = time.monotonic()
        self._each.publish(update)

    async def _on_digest(self, message: Msg) -> None:
        self._all.publish(decode(message.data))

    def _post(self, subject: str, update: Update) -> None:
        for data in encode(update, self._link.part_bytes):
            self._outbox.append((subject, data))
            self._outbox_bytes += len(data)
        while self._outbox_bytes > _OUTBOX_BYTES:
            self._outbox_bytes -= len(self._outbox.popleft()[1])
        if self._sending is None or self._sending.done():
            self._sending = self._tasks.start(self._send())

    async def _send(self) -> None:
        async def send(batch: deque[tuple[str, bytes]], client: Client) -> None:
            for subject, data in batch:
                await client.publish(subject, data)

        while self._outbox:
            batch, self._outbox, self._outbox_bytes = self._outbox, deque(), 0
            with suppress(StoreError):
                await self._link.call(partial(send, batch))
