"""One worker process, as the service sees it."""

import asyncio
import itertools
import logging
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Self, TypeVar, cast

from prometheus_client import ProcessCollector

from chipwatch.errors import ChipwatchError
from chipwatch.server.compute.wire import BEAT_S, PROGRESS, Call, Unpacker, pack

T = TypeVar("T")
log = logging.getLogger(__name__)

# In beats, which are counted rather than timed, so that a pause of the service is not the worker's fault.
SILENT_BEATS = 3  # without a sign of life, before it gets no new work
_DEAD_BEATS = 7  # before it is replaced
# The same while it starts, when it waits for the disk and holds the interpreter lock. Only Linux shows that
# it uses CPU time meanwhile.
_STARTING_BEATS = 9 if sys.platform == "linux" else 60
_JOB_BEATS = 300  # no job but the warm-up comes near this, so one that does is stuck
_END_S = 1.0  # a process that hangs in the kernel outlasts even a kill


class WorkerLostError(ChipwatchError):
    """Clients take `not_ready` as a reason to try again, which loses nothing."""

    def __init__(self) -> None:
        super().__init__(
            "not_ready", "a worker process has ended, and its sessions restart from their checkpoints"
        )


class Worker(asyncio.SubprocessProtocol):
    _process: asyncio.SubprocessTransport
    _pipe: asyncio.WriteTransport

    def __init__(self, on_progress: Callable[[float], None]) -> None:
        self.ended = asyncio.Event()
        self.loaded: dict[int, Callable[[], None]] = {}  # by handle, what to call if this process ends
        self._on_progress = on_progress
        self._loop = asyncio.get_running_loop()
        self._numbers = itertools.count(PROGRESS + 1)
        self._unpacker = Unpacker()
        self._outbox: list[Call] = []
        self._open: dict[int, tuple[asyncio.Future[Any], Callable[[Any], Any]]] = {}
        self.warm = False
        self.most_silent_beats = _DEAD_BEATS
        self._silent_beats = 0
        self._cpu_s = 0.0
        self._oldest_call, self._oldest_beats = 0, 0

    async def start(self) -> Self:
        # With the service's own module path, and not the current folder's.
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        command = (sys.executable, "-P", "-m", "chipwatch.server.compute")
        self._process, _ = await self._loop.subprocess_exec(
            lambda: self,
            *command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None,
            env=environment,
        )
        self._pipe = cast(asyncio.WriteTransport, self._process.get_pipe_transport(0))
        self._loop.call_later(BEAT_S, self._watch)
        return self

    @property
    def pid(self) -> int:
        return self._process.get_pid()

    @property
    def exit_status(self) -> int | None:
        return self._process.get_returncode()

    @property
    def silent(self) -> bool:
        return self._silent_beats >= SILENT_BEATS

    def usage(self) -> dict[str, float]:
        """Prometheus's figures of the process, by name. Only Linux has any."""
        collector = ProcessCollector(pid=partial(int, self.pid), registry=None)
        return {each.name: each.samples[0].value for each in collector.collect()}

    def new_handle(self) -> int:
        return next(self._numbers)

    def call(
        self, handle: int, name: str, arguments: tuple[Any, ...], then: Callable[[Any], T]
    ) -> asyncio.Future[T]:
        """Run one of the `Jobs`. `then` gets the results in their order, even if the caller has gone."""
        future: asyncio.Future[T] = self._loop.create_future()
        if self.ended.is_set():
            future.set_exception(WorkerLostError())
            return future
        number = next(self._numbers)
        self._open[number] = (future, then)
        self._post((number, handle, name, arguments))
        return future

    def unload(self, handle: int) -> None:
        del self.loaded[handle]
        self._post((next(self._numbers), handle, "unload", ()))

    def _flush(self) -> None:
        calls, self._outbox = self._outbox, []
        if calls and not self._pipe.is_closing():
            self._pipe.write(pack(calls))

    async def stop(self) -> None:
        """It holds nothing that needs saving, and the compiler cannot be interrupted otherwise."""
        for future, _ in self._open.values():
            future.cancel()
        self.kill()
        await self.ended.wait()

    def kill(self) -> None:
        if self.exit_status is None:
            with suppress(ProcessLookupError):
                self._process.kill()
        self._loop.call_later(_END_S, self.connection_lost, None)

    def _watch(self) -> None:
        """A long job leaves the worker's beat going or, if it holds the interpreter lock, uses CPU time."""
        if self.ended.is_set():
            return
        self._silent_beats += 1
        if self._silent_beats > 1:
            before, self._cpu_s = self._cpu_s, self.usage().get("process_cpu_seconds", 0.0)
            if self._silent_beats > 2 and self._cpu_s > before:
                self._silent_beats = 2
        oldest = next(iter(self._open), 0)
        self._oldest_beats = self._oldest_beats + 1 if oldest and oldest == self._oldest_call else 0
        self._oldest_call = oldest
        if self._silent_beats > (self.most_silent_beats if self.warm else _STARTING_BEATS):
            log.error("A worker has given no sign of life for %.0f s", self._silent_beats * BEAT_S)
            self.kill()
        elif self.warm and self._oldest_beats > _JOB_BEATS:
            log.error("A worker has been at one job for %.0f s", self._oldest_beats * BEAT_S)
            self.kill()
        else:
            self._loop.call_later(BEAT_S, self._watch)

    def _post(self, call: Call) -> None:
        self._outbox.append(call)
        if len(self.loaded) <= 1:  # no other session's call could go with it
            self._flush()
        elif len(self._outbox) == 1:  # after the loop has read all that is ready
            self._loop.call_soon(self._flush)

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        self._silent_beats = 0
        for number, result in self._unpacker.feed(data):
            if number == PROGRESS:
                self._on_progress(result)
            elif number in self._open:
                _settle(*self._open.pop(number), result)

    def connection_lost(self, exc: Exception | None) -> None:
        """The process has ended, and all that it wrote has been read; or it has been given up."""
        if self.ended.is_set():
            return
        self._process.close()
        self.ended.set()
        for on_lost in list(self.loaded.values()):
            on_lost()
        while self._open:
            future, then = self._open.popitem()[1]
            _settle(future, then, WorkerLostError())


def _settle(future: asyncio.Future[T], then: Callable[[Any], T], result: Any) -> None:
    if not isinstance(result, Exception):
        try:
            result = then(result)
        except Exception as error:
            result = error
    if future.cancelled():
        return
    if isinstance(result, Exception):
        future.set_exception(result)
    else:
        future.set_result(result)
