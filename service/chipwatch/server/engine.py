"""A pipeline, and what it has published since its last checkpoint. Runs on the worker threads."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from pydantic import BaseModel

from chipwatch.config import CutConfig, SessionConfig
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import Command
from chipwatch.protocol.results import Estimate, Event, Notice
from chipwatch.server.bus import Update
from chipwatch.server.store import Commit, Record, Row

if TYPE_CHECKING:
    from chipwatch.pipeline import Pipeline


class Status(BaseModel):
    """What can be told of a session without its pipeline. Stored with each checkpoint."""

    estimate: Estimate
    cut: CutConfig
    event_count: int = 0
    last_sample_at: float | None = None
    durable_index: int = 0
    producer_connected: bool = False


class Snapshot(NamedTuple):
    commit: Commit
    next_index: int
    changes: int


def first_commit(config: SessionConfig) -> Commit:
    from chipwatch.pipeline import Pipeline  # numba loads while the service already answers

    pipeline = Pipeline(config)
    status = Status(estimate=pipeline.estimate(), cut=pipeline.cut)
    return Commit(status.model_dump_json(), pipeline.checkpoint())


def restore(record: Record, checkpoint: bytes) -> Pipeline:
    from chipwatch.pipeline import Pipeline

    return Pipeline.restore(SessionConfig.model_validate_json(record.config), checkpoint)


class Engine:
    """One thread at a time may call it. Its attributes may be read from the event loop."""

    def __init__(self, record: Record, checkpoint: bytes) -> None:
        status = Status.model_validate_json(record.status)
        self._id = record.id
        self._last_sample_at = status.last_sample_at
        self.pipeline = restore(record, checkpoint)
        self.next_index = self.pipeline.next_index
        self.event_count = status.event_count
        self.changes = 0
        self.busy_s = 0.0
        self.estimates: deque[Row] = deque()
        self.events: deque[Row] = deque()
        # Shown with live estimates and never stored, so that history depends on the samples alone.
        self.notice: Notice | None = None

    def push(self, block: Block) -> list[Update]:
        started = time.perf_counter()
        updates = self._record(self.pipeline.push(block))
        if self.pipeline.next_index != self.next_index:
            self.next_index = self.pipeline.next_index
            self.changes += 1
            self._last_sample_at = time.time()
        self.busy_s += time.perf_counter() - started
        return updates

    def command(self, command: Command) -> list[Update]:
        updates = self._record(self.pipeline.command(command))
        self.changes += 1
        return updates

    def status(self) -> Status:
        status = self._status()
        status.estimate = self._noticed(status.estimate)
        return status

    def snapshot(self) -> Snapshot:
        status = self._status()
        status.durable_index = self.next_index
        rows = list(self.estimates), list(self.events)
        commit = Commit(status.model_dump_json(), self.pipeline.checkpoint(), *rows)
        return Snapshot(commit, self.next_index, self.changes)

    def _status(self) -> Status:
        return Status(
            estimate=self.pipeline.estimate(),
            cut=self.pipeline.cut,
            event_count=self.event_count,
            last_sample_at=self._last_sample_at,
        )

    def _noticed(self, estimate: Estimate) -> Estimate:
        notice = self.notice
        if notice is None:
            return estimate
        return estimate.model_copy(update={"warnings": [*estimate.warnings, notice]})

    def _record(self, outputs: Sequence[Estimate | Event]) -> list[Update]:
        """Serialise each output once, for the store and for every subscriber."""
        updates: list[Update] = []
        events: list[str] = []
        estimates: list[str] = []
        for output in outputs:
            text = output.model_dump_json()
            if isinstance(output, Estimate):
                self.estimates.append(Row(output.index, text))
                estimates.append(text if self.notice is None else self._noticed(output).model_dump_json())
                continue
            if estimates:
                updates.append(Update(self._id, self.event_count, events, estimates))
                events, estimates = [], []
            self.events.append(Row(output.seq, text))
            self.event_count = output.seq
            events.append(text)
        if outputs:
            updates.append(Update(self._id, self.event_count, events, estimates))
        return updates
