"""Background work that can always be stopped."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

T = TypeVar("T")
log = logging.getLogger(__name__)

_CLEAN_UP_S = 0.75


class Tasks:
    """Leaving the context stops the tasks. A failure is logged, and spreads no further."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    async def __aenter__(self) -> "Tasks":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._finished)
        return task

    async def stop(self) -> None:
        """Cancels again and again: that ends a clean-up that hangs, and the libraries swallow some."""
        while running := list(self._running):
            for task in running:
                task.cancel()
            await asyncio.wait(running, timeout=_CLEAN_UP_S)

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()) is not None:
            log.error("A background task failed", exc_info=error)


async def wait_for(event: asyncio.Event, timeout_s: float) -> None:
    """Wait until `event` is set or the time is over, and clear it."""
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
    event.clear()


class Trouble:
    """Logs a failure once for as long as it lasts."""

    def __init__(self, logger: logging.Logger) -> None:
        self._log = logger
        self._last: str | None = None

    def report(self, message: str) -> None:
        if message != self._last:
            self._log.warning("%s", message)
        self._last = message

    def clear(self) -> None:
        self._last = None


class _DaemonThreads(ThreadPoolExecutor):
    """Python waits for the usual executor when it exits, and so for a connection that hangs in it."""

    def submit(self, job: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future: Future[T] = Future()

        def run() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job(*args, **kwargs))
                except BaseException as error:
                    future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return future


class SideLoop:
    """An event loop on a thread of its own, so that a library's work never queues ahead of the samples.

    It is a selector loop, which aiomqtt needs and Windows does not use by default.
    """

    def __init__(self, name: str) -> None:
        self._loop = asyncio.SelectorEventLoop()
        self._loop.set_default_executor(_DaemonThreads())
        self._loop.set_exception_handler(lambda _, context: log.debug("%s: %s", name, context["message"]))
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    @classmethod
    @asynccontextmanager
    async def running(cls, name: str) -> AsyncIterator["SideLoop"]:
        side = cls(name)
        side._thread.start()
        try:
            yield side
        finally:
            side._loop.call_soon_threadsafe(side._loop.stop)

    def call(self, work: Coroutine[Any, Any, T]) -> asyncio.Future[T]:
        """Run `work` there. Cancelling the result cancels it, without waiting."""
        return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self._loop))

    def _run(self) -> None:
        self._loop.run_forever()
        if left := asyncio.all_tasks(self._loop):
            for task in left:
                task.cancel()
            self._loop.run_until_complete(asyncio.wait(left, timeout=_CLEAN_UP_S))
        self._loop.close()
