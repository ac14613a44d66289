"""The service's worker processes: started, warmed up, and replaced if they end."""

import asyncio
import logging
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from chipwatch.errors import ChipwatchError
from chipwatch.server.compute.wire import JobError
from chipwatch.server.compute.worker import SILENT_BEATS, Worker, WorkerLostError

log = logging.getLogger(__name__)

_REPORT_S = 2.0
_STARTS = 3  # in a row that a worker does not survive, before the service gives up


class Workers:
    """The service answers while they get their kernels ready. Leaving the context ends them."""

    def __init__(self, count: int, data_dir: Path) -> None:
        self.ready: dict[int, Worker] = {}  # by their number
        self.restarts = 0
        self.failure: asyncio.Future[ChipwatchError] = asyncio.get_running_loop().create_future()
        self.count = count
        self._spare_cache = data_dir.resolve() / "kernels"
        self._running: dict[int, Worker] = {}
        self._keepers: list[asyncio.Task[None]] = []
        self._all_warm = False
        self._progress = "loading the kernels"
        self._began = self._reported = time.monotonic()

    async def __aenter__(self) -> Self:
        try:
            for number in range(self.count):
                self._keepers.append(asyncio.create_task(self._keep(number, await self._start(number))))
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        for keeper in self._keepers:
            keeper.cancel()
        await asyncio.gather(*self._keepers, return_exceptions=True)
        await asyncio.gather(*(worker.stop() for worker in self._running.values()))

    @property
    def progress(self) -> str | None:
        """None when ready. At the start that takes all workers, or the first would get every session."""
        if not (self._all_warm and self.ready):
            return self._progress
        return None if self._answering else "a worker process does not answer, and is about to be replaced"

    @property
    def trouble(self) -> str | None:
        missing = self.count - len(self._answering)
        return f"{missing} of {self.count} worker processes do not answer" if missing else None

    @property
    def _answering(self) -> list[Worker]:
        return [worker for worker in self.ready.values() if not worker.silent]

    def hurry(self) -> None:
        """The service is stopping, so a silent worker gets no more time to come back."""
        for worker in self.ready.values():
            worker.most_silent_beats = SILENT_BEATS - 1

    def check_ready(self) -> None:
        if self.progress is not None:
            raise ChipwatchError("not_ready", f"the service is not ready yet: {self.progress}")

    def least_used(self) -> Worker:
        self.check_ready()
        return min(self._answering, key=lambda worker: len(worker.loaded))

    def run(self, name: str, *arguments: Any) -> asyncio.Future[Any]:
        """A job that needs no loaded session."""
        worker = self.least_used()
        return worker.call(worker.new_handle(), name, arguments, lambda result: result)

    async def _start(self, number: int) -> asyncio.Future[None]:
        try:
            worker = self._running[number] = await Worker(self._report).start()
        except OSError as error:
            raise ChipwatchError("kernels_failed", f"cannot start a worker process: {error}") from None
        return worker.call(worker.new_handle(), "warm_up", (self._spare_cache,), lambda _: None)

    async def _keep(self, number: int, warm: asyncio.Future[None]) -> None:
        try:
            while True:
                await self._warm_up(number, warm)
                worker = self.ready[number] = self._running[number]
                worker.warm = True
                if not self._all_warm and len(self.ready) == self.count:
                    self._all_warm = True
                    log.info("Ready, after %.1f s for the kernels", time.monotonic() - self._began)
                await worker.ended.wait()
                del self.ready[number]
                self.restarts, self._progress = self.restarts + 1, "restarting a worker process"
                log.error("Worker %d ended with status %s, and is restarted", number, worker.exit_status)
                warm = await self._start(number)
        except WorkerLostError:
            self._fail(
                f"a worker process ended with status {self._running[number].exit_status} as it started"
            )
        except JobError as error:
            log.exception("The kernels could not be compiled")
            self._fail(f"the kernels could not be compiled: {error}")
        except ChipwatchError as error:
            self._fail(error.message)

    async def _warm_up(self, number: int, warm: asyncio.Future[None]) -> None:
        for _ in range(_STARTS - 1):
            with suppress(WorkerLostError):
                return await warm
            self.restarts += 1
            log.error("Worker %d ended as it started, and is started again", number)
            warm = await self._start(number)
        await warm

    def _fail(self, message: str) -> None:
        if not self.failure.done():
            self.failure.set_result(ChipwatchError("kernels_failed", message))

    def _report(self, share: float) -> None:
        self._progress = f"compiling the kernels, {share:.0%}"
        if time.monotonic() - self._reported > _REPORT_S:
            self._reported = time.monotonic()
            log.info("Compiling the kernels, %.0f%%; later starts reuse them", 100 * share)
