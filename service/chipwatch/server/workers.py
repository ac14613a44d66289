"""Threads that keep computation off the event loop.

A block of a paced stream takes a fraction of a millisecond, about what it costs threads to fight over the
GIL. So short jobs go to one thread in batches, and come back in batches. More threads join only while
jobs wait behind a long one, whose kernels then do run in parallel.
"""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

LONG_S = 0.003  # a job that others should not wait for; also the longest that a result is held back


class _Outcome(NamedTuple):
    future: asyncio.Future[Any]
    result: Any
    failure: Exception | None


class Workers:
    """First come, first served."""

    def __init__(self, count: int) -> None:
        self._loop = asyncio.get_running_loop()
        self._jobs: deque[tuple[Callable[[], Any], asyncio.Future[Any]]] = deque()
        self._done: deque[_Outcome] = deque()
        self._calls: SimpleQueue[bool] = SimpleQueue()  # True wakes a thread, False ends it
        self._count, self._called = count, 0
        self._last_start = 0.0
        self._dispatching = False
        self._watch: asyncio.TimerHandle | None = None
        for number in range(count):
            threading.Thread(target=self._work, name=f"worker-{number}", daemon=True).start()

    def run(self, job: Callable[[], T]) -> asyncio.Future[T]:
        future = self._loop.create_future()
        self._jobs.append((job, future))
        if not self._dispatching:  # after the loop has read all that is ready
            self._dispatching = True
            self._loop.call_soon(self._dispatch)
        return future

    def close(self) -> None:
        if self._watch:
            self._watch.cancel()
        for _ in range(self._count):
            self._calls.put(False)

    def _dispatch(self) -> None:
        self._dispatching = False
        now = time.monotonic()
        stuck = now - self._last_start > LONG_S and self._called < self._count
        if self._jobs and (stuck or not self._called):
            self._called, self._last_start = self._called + 1, now
            self._calls.put(True)
        if self._watch is None and (len(self._jobs) > 1 or (self._jobs and self._last_start != now)):
            self._watch = self._loop.call_later(LONG_S, self._look)

    def _look(self) -> None:
        """Jobs were left waiting: hand over what is done, and see whether they are stuck."""
        self._watch = None
        self._collect(0)
        if self._called and self._watch is None:
            self._watch = self._loop.call_later(LONG_S, self._look)

    def _collect(self, resting: int) -> None:
        self._called -= resting
        while self._done:
            _settle(*self._done.popleft())
        self._dispatch()

    def _work(self) -> None:
        while self._calls.get():
            with suppress(IndexError):  # no job is left
                while True:
                    self._do(*self._jobs.popleft())
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._collect, 1)

    def _do(self, job: Callable[[], Any], future: asyncio.Future[Any]) -> None:
        self._last_start = time.monotonic()
        try:
            self._done.append(_Outcome(future, job(), None))
        except Exception as error:
            self._done.append(_Outcome(future, None, error))


def _settle(future: asyncio.Future[Any], result: Any, failure: Exception | None) -> None:
    if future.cancelled():
        return
    if failure is None:
        future.set_result(result)
    else:
        future.set_exception(failure)
