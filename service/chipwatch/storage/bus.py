"""The fan-out interface, and its form within one process."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True, slots=True)
class Update:
    """What a session has just published, as JSON: first `events`, then `estimates`.

    `event_count` is the `seq` of its newest event. By it, a listener that missed an update knows to
    fetch events from the store, so a bus may lose updates.
    """

    session_id: str
    event_count: int
    events: Sequence[str] = ()
    estimates: Sequence[str] = ()
    deleted: bool = False


Listener = Callable[[Update], None]
Answerer = Callable[[str], Awaitable[str | None]]


class Bus(Protocol):
    def publish(self, update: Update) -> None:
        """Never waits and never raises."""

    def listening(self, session_id: str | None, listener: Listener) -> AbstractAsyncContextManager[None]:
        """Call `listener`, which must not wait or raise, with the updates of one session or of all."""

    def answering(self, session_id: str, answerer: Answerer) -> AbstractAsyncContextManager[None]:
        """Take the requests about a session, while this node computes it."""

    async def ask(self, session_id: str, request: str) -> str | None:
        """The answer of the node that computes a session. None if none does, or it answers None."""


class LocalBus:
    def __init__(self) -> None:
        self._listeners: dict[str | None, list[Listener]] = {}
        self._answerers: dict[str, Answerer] = {}

    def publish(self, update: Update) -> None:
        for topic in (update.session_id, None):
            for listener in self._listeners.get(topic, ()):
                listener(update)

    @asynccontextmanager
    async def listening(self, session_id: str | None, listener: Listener) -> AsyncIterator[None]:
        listeners = self._listeners.setdefault(session_id, [])
        listeners.append(listener)
        try:
            yield
        finally:
            listeners.remove(listener)
            if not listeners:
                del self._listeners[session_id]

    @asynccontextmanager
    async def answering(self, session_id: str, answerer: Answerer) -> AsyncIterator[None]:
        self._answerers[session_id] = answerer
        try:
            yield
        finally:
            del self._answerers[session_id]

    async def ask(self, session_id: str, request: str) -> str | None:
        answerer = self._answerers.get(session_id)
        return await answerer(request) if answerer else None
