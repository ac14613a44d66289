"""A pipeline in a worker process, and what it has published since its last checkpoint."""

import time
from asyncio import Future
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from chipwatch.config import SessionConfig
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import Command
from chipwatch.protocol.results import Estimate, Notice
from chipwatch.server.compute.running import Output, Pushed
from chipwatch.server.compute.wire import flatten
from chipwatch.server.compute.worker import Worker
from chipwatch.server.counters import Counters
from chipwatch.server.request import Request
from chipwatch.server.status import Status
from chipwatch.storage.bus import Update
from chipwatch.storage.store import Commit, Record, Row


class Snapshot(NamedTuple):
    commit: Commit
    next_index: int
    changes: int


class Engine:
    """Calls take effect in their order. The attributes follow as the worker answers."""

    def __init__(
        self, record: Record, worker: Worker, counters: Counters, on_lost: Callable[[], None]
    ) -> None:
        status = Status.model_validate_json(record.status)
        self.config = SessionConfig.model_validate_json(record.config)
        self.next_index, self.event_count = 0, status.event_count
        self.index_offset = status.index_offset
        self.changes = 0
        self.busy_s = 0.0
        self.estimates: deque[Row] = deque()
        self.events: deque[Row] = deque()
        # Shown with live estimates and never stored, so that history depends on the samples alone.
        self.notice: Notice | None = None
        self._record, self._last_sample_at = record, status.last_sample_at
        self.samples = status.estimate.samples  # as of the last status or snapshot
        self._counters = counters
        self._corrected_config: str | None = None
        self._worker, self._handle = worker, worker.new_handle()
        worker.loaded[self._handle] = on_lost

    def load(self, checkpoint: bytes) -> Future[None]:
        arguments = (self._record.config, checkpoint, self._record.status)
        return self._worker.call(self._handle, "load", arguments, self._loaded)

    def unload(self) -> None:
        self._worker.unload(self._handle)

    def connect(self) -> Future[None]:
        return self._worker.call(self._handle, "connect", (), lambda _: None)

    def push(self, block: Block, durable_index: int) -> Future[list[Update]]:
        """The block has the sender's index."""
        now, silent_s = time.time(), self._counters.clock.age_s(self._last_sample_at) or 0.0
        arguments = (flatten(block), durable_index, now, silent_s)
        return self._worker.call(
            self._handle, "push", arguments, partial(self._pushed, now, time.monotonic())
        )

    def command(self, command: Command, from_sender: bool) -> Future[list[Update]]:
        return self._worker.call(
            self._handle, "command", (command, from_sender, time.time()), self._commanded
        )

    def correct(self, patch: str) -> Future[list[Update]]:
        return self._worker.call(self._handle, "correct", (patch, time.time()), self._corrected)

    def status(self) -> Future[Status]:
        return self._worker.call(self._handle, "status", (), self._live_status)

    def snapshot(self) -> Future[Snapshot]:
        return self._worker.call(self._handle, "snapshot", (), self._snapshot)

    def consult(self, request: Request) -> Future[str]:
        return self._worker.call(self._handle, "consult", (request,), str)

    def _loaded(self, next_index: int) -> None:
        self.next_index = next_index

    def _pushed(self, unix_s: float, monotonic_s: float, pushed: Pushed) -> list[Update]:
        outputs, next_index, self.index_offset, busy_s, self._counters.complaint, refusal = pushed
        if refusal is not None:
            raise refusal
        if next_index != self.next_index:
            self.changes += 1
            self._last_sample_at = unix_s
            self._counters.clock.note(unix_s, monotonic_s)
        self.next_index = next_index
        self.busy_s += busy_s
        return self._note(outputs) if outputs else []

    def _commanded(self, outputs: list[Output]) -> list[Update]:
        self.changes += 1
        return self._note(outputs) if outputs else []

    def _corrected(self, result: tuple[str, list[Output]]) -> list[Update]:
        text, outputs = result
        if not outputs:
            return []
        self.config, self._corrected_config = SessionConfig.model_validate_json(text), text
        return self._commanded(outputs)

    def _live_status(self, text: str) -> Status:
        status = self._count(text)
        status.estimate.warnings += [*self._counters.warnings, *([self.notice] if self.notice else [])]
        status.last_sample_age_s = self._counters.clock.age_s(status.last_sample_at)
        return status

    def _snapshot(self, result: tuple[str, bytes]) -> Snapshot:
        self._count(result[0])
        commit = Commit(*result, list(self.estimates), list(self.events), self._corrected_config)
        return Snapshot(commit, self.next_index, self.changes)

    def _count(self, text: str) -> Status:
        status = Status.model_validate_json(text)
        self._counters.count_samples(self.samples, status.estimate.samples)
        self.samples = status.estimate.samples
        return status

    def _noticed(self, text: str) -> str:
        if self.notice is None:
            return text
        estimate = Estimate.model_validate_json(text)
        estimate.warnings.append(self.notice)
        return estimate.model_dump_json()

    def _note(self, outputs: list[Output]) -> list[Update]:
        updates: list[Update] = []
        events: list[str] = []
        estimates: list[str] = []
        for is_event, key, text, stored in outputs:
            if not is_event:
                if stored:
                    self.estimates.append(Row(key, text))
                estimates.append(self._noticed(text))
                continue
            if estimates:
                updates.append(Update(self._record.id, self.event_count, events, estimates))
                events, estimates = [], []
            self.events.append(Row(key, text))
            self.event_count = key
            events.append(text)
        updates.append(Update(self._record.id, self.event_count, events, estimates))
        return updates
