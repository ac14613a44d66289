"""The client for plain code. Its connections live on a background thread, and stay up while yours is busy."""

import asyncio
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import wait
from pathlib import Path
from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike

from chipwatch.client.asynchronous import DEFAULT_URL, AsyncClient
from chipwatch.client.errors import ServiceError
from chipwatch.client.outbox import Entry
from chipwatch.client.producer import BUFFER_BYTES, AsyncProducer
from chipwatch.client.subscription import AsyncSubscription
from chipwatch.config import SessionConfig
from chipwatch.protocol.api import CommandResult, SessionInfo
from chipwatch.protocol.commands import CutChange, ToolChange
from chipwatch.protocol.life import Life
from chipwatch.protocol.results import Estimate, Event, Prediction, Profile

T = TypeVar("T")

_CREDIT_BYTES = 2**15  # handed over between two checks for room; a check is a trip to the other thread
_ITEMS_A_TRIP = 500


class _Background:
    def __init__(self) -> None:
        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, name="chipwatch-client", daemon=True)
        self._thread.start()

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        if self.loop.is_closed():
            coroutine.close()
            raise ServiceError("closed", "the client is closed")
        future = asyncio.run_coroutine_threadsafe(coroutine, self.loop)
        try:
            while not wait([future], 0.2).done:  # on Windows, Ctrl+C cannot interrupt an endless wait
                if self.loop.is_closed():
                    raise ServiceError("closed", "the client is closed")
            return future.result()
        finally:
            if not self.loop.is_closed():
                future.cancel()

    def iterate(self, items: AsyncIterator[T]) -> Iterator[T]:
        async def some() -> list[T]:
            taken = []
            async for item in items:
                taken.append(item)
                if len(taken) == _ITEMS_A_TRIP:
                    break
            return taken

        while taken := self.run(some()):
            yield from taken

    def close(self) -> None:
        async def finish() -> None:
            await asyncio.sleep(0)  # lets the readers of closed subscriptions return
            if others := asyncio.all_tasks() - {asyncio.current_task()}:
                _, late = await asyncio.wait(others, timeout=0.1)
                for task in late:
                    task.cancel()
            await self.loop.shutdown_asyncgens()

        self.run(finish())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()


class Producer:
    """Use `with client.producer(id)`. Leaving waits until everything is acknowledged and saved."""

    def __init__(self, background: _Background, inner: AsyncProducer) -> None:
        self._background = background
        self._inner = inner
        self._credit = 0

    @property
    def next_index(self) -> int:
        """The index that the next sample gets."""
        return self._inner.next_index

    @property
    def acknowledged_index(self) -> int:
        return self._inner.acknowledged_index

    @property
    def durable_index(self) -> int:
        return self._inner.durable_index

    @property
    def dropped_blocks(self) -> int:
        return self._inner.dropped_blocks

    @property
    def connected(self) -> bool:
        return self._inner.connected

    def __enter__(self) -> Self:
        self._background.run(self._inner.__aenter__())
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._background.run(self._inner.__aexit__(kind))

    def send(
        self,
        fx: ArrayLike,
        fy: ArrayLike,
        fz: ArrayLike | None = None,
        *,
        angle_deg: ArrayLike | None = None,
        index: int | None = None,
    ) -> None:
        """Queue a block; `fx` and `fy` are ft and fr in the edge frame. Waits only when far ahead."""
        self._hand_over(self._inner._numbering.blocks(fx, fy, fz, angle_deg, index))

    def change_cut(self, *, index: int | None = None, **conditions: Any) -> None:
        """New conditions from the next sample on, or from `index`."""
        self._hand_over([self._inner._numbering.command(CutChange, index, **conditions)])

    def change_tool(self, *, index: int | None = None, **change: Any) -> None:
        self._hand_over([self._inner._numbering.command(ToolChange, index, **change)])

    def flush(self) -> None:
        """Wait until the service has acknowledged everything so far."""
        self._background.run(self._inner.flush())

    def _hand_over(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            if self._credit <= 0 or self._inner._troubled:
                self._background.run(self._inner._make_room())
                self._credit = _CREDIT_BYTES
            self._credit -= entry.size
            self._background.loop.call_soon_threadsafe(self._inner._add, entry)
        if self._inner._troubled:
            self._background.run(self._inner._report())


class Subscription:
    """Iterates over estimates and events until it is closed or the session is deleted."""

    def __init__(self, background: _Background, inner: AsyncSubscription) -> None:
        self._background = background
        self._inner = background.run(inner.__aenter__())

    @property
    def connected(self) -> bool:
        return self._inner.connected

    @property
    def dropped_estimates(self) -> int:
        return self._inner.dropped_estimates

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """May be called from another thread, to end the iteration."""
        if not self._background.loop.is_closed():
            self._background.run(self._inner.close())

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Estimate | Event:
        async def take() -> Estimate | Event | None:
            return await anext(self._inner, None)

        message = None if self._background.loop.is_closed() else self._background.run(take())
        if message is None:
            raise StopIteration
        return message


class Client:
    """The methods of `AsyncClient`, which documents them, without `await`."""

    def __init__(
        self,
        url: str | Sequence[str] = DEFAULT_URL,
        token: str | None = None,
        *,
        ca_file: str | Path | None = None,
        lenient_ca: bool = False,
    ) -> None:
        self._inner = AsyncClient(url, token, ca_file=ca_file, lenient_ca=lenient_ca)
        self._background = _Background()
        self._run = self._background.run

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if not self._background.loop.is_closed():
            self._run(self._inner.close())
            self._background.close()

    def wait_ready(self, timeout_s: float = 120.0, progress: Callable[[str], None] | None = None) -> None:
        self._run(self._inner.wait_ready(timeout_s, progress))

    def create_session(self, id: str | None, config: SessionConfig | Mapping[str, Any]) -> SessionInfo:
        return self._run(self._inner.create_session(id, config))

    def correct_session(self, id: str, patch: Mapping[str, Any]) -> SessionInfo:
        return self._run(self._inner.correct_session(id, patch))

    def sessions(self) -> list[SessionInfo]:
        return self._run(self._inner.sessions())

    def session(self, id: str) -> SessionInfo:
        return self._run(self._inner.session(id))

    def delete_session(self, id: str) -> None:
        self._run(self._inner.delete_session(id))

    def coefficients(self, id: str) -> Estimate:
        return self._run(self._inner.coefficients(id))

    def history(
        self, id: str, *, start: int = 0, stop: int | None = None, max_points: int | None = None
    ) -> Iterator[Estimate]:
        return self._background.iterate(
            self._inner.history(id, start=start, stop=stop, max_points=max_points)
        )

    def events(self, id: str, *, after: int = 0) -> Iterator[Event]:
        return self._background.iterate(self._inner.events(id, after=after))

    def profile(self, id: str) -> Profile | None:
        return self._run(self._inner.profile(id))

    def predict(self, id: str, **conditions: Any) -> Prediction:
        return self._run(self._inner.predict(id, **conditions))

    def change_cut(self, id: str, *, index: int | None = None, **conditions: Any) -> CommandResult:
        return self._run(self._inner.change_cut(id, index=index, **conditions))

    def change_tool(self, id: str, *, index: int | None = None, **change: Any) -> CommandResult:
        return self._run(self._inner.change_tool(id, index=index, **change))

    def lives(self, id: str) -> list[Life]:
        return self._run(self._inner.lives(id))

    def add_life(self, id: str, life: Life | Mapping[str, Any]) -> CommandResult:
        return self._run(self._inner.add_life(id, life))

    def forget_lives(self, id: str) -> CommandResult:
        return self._run(self._inner.forget_lives(id))

    def subscribe(self, id: str, *, after: int | None = None, timeout_s: float | None = None) -> Subscription:
        """Nothing that is published after this returns is missed."""
        return Subscription(self._background, self._inner.subscribe(id, after=after, timeout_s=timeout_s))

    def producer(
        self,
        id: str,
        *,
        buffer_bytes: int = BUFFER_BYTES,
        wait_when_full: bool = False,
        timeout_s: float = 60.0,
    ) -> Producer:
        options: dict[str, Any] = {"wait_when_full": wait_when_full, "timeout_s": timeout_s}
        return Producer(self._background, self._inner.producer(id, buffer_bytes=buffer_bytes, **options))
