"""A loaded session, as its worker holds it."""

import json
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from chipwatch.errors import InputError
from chipwatch.protocol.commands import Command
from chipwatch.protocol.results import Estimate, Event, Notice
from chipwatch.server.compute.wire import FlatBlock, unflatten
from chipwatch.server.configs import patched
from chipwatch.server.request import Request, consult
from chipwatch.server.sender import Sender
from chipwatch.server.status import Status, StoredStatus, time_of_day

if TYPE_CHECKING:
    from chipwatch.session.pipeline import Pipeline

# Whether it is an event, its seq or else its index, its JSON, and whether it is to be stored.
Output = tuple[bool, int, str, bool]
# The outputs, the next index, its offset from the sender's, the time taken, a complaint and a refusal.
# A named tuple would be imported anew each time that it is unpickled.
Pushed = tuple[list[Output], int, int, float, Notice | None, InputError | None]


class Running:
    """The pipeline, and all that must go into one checkpoint with it. `now` is always Unix time."""

    def __init__(self, pipeline: "Pipeline", stored: StoredStatus) -> None:
        self._pipeline = pipeline
        self._stored = stored
        self._sender = Sender(stored.numbering, pipeline.config.signal.sample_rate_hz)
        self._last_sample_at = stored.last_sample_at

    @property
    def next_index(self) -> int:
        return self._pipeline.next_index

    def connect(self) -> None:
        self._sender.connect()

    def push(self, flat: FlatBlock, durable_index: int, now: float, silent_s: float) -> Pushed:
        pipeline, sender, started = self._pipeline, self._sender, time.perf_counter()
        block, index = unflatten(flat), pipeline.next_index
        results: list[Estimate | Event] = []
        try:
            placed = sender.place(block, index, silent_s)
        except InputError as error:
            return [], index, sender.offset, 0.0, sender.complaint, error
        if placed is not None:
            for command in sender.commands_for(placed):
                results += pipeline.command(command)
            results += pipeline.push(placed.block)
            sender.taken(block, placed, index, durable_index)
            self._last_sample_at = now
        outputs = self._serialised(results, now)
        return outputs, self.next_index, sender.offset, time.perf_counter() - started, sender.complaint, None

    def command(self, command: Command, from_sender: bool, now: float) -> list[Output]:
        moved = self._sender.command(command, self.next_index) if from_sender else command
        try:
            return [] if moved is None else self._serialised(self._pipeline.command(moved), now)
        except InputError:
            self._sender.refused(command)
            raise

    def correct(self, patch: str, now: float) -> tuple[str, list[Output]]:
        """The configuration that holds from here on, and the event that says so, if it is another."""
        from chipwatch.session.correction import correct

        old = self._pipeline.config
        self._pipeline, events = correct(self._pipeline, patched(old, json.loads(patch)))
        if events and self._stored.created_with is None:
            self._stored.created_with = old.model_dump_json()
        return self._pipeline.config.model_dump_json(), self._serialised(events, now)

    def status(self) -> str:
        return Status(**self._status_fields()).model_dump_json()

    def snapshot(self) -> tuple[str, bytes]:
        status = self._stored.model_copy(update=self._status_fields())
        return status.model_dump_json(), self._pipeline.checkpoint()

    def consult(self, request: Request) -> str:
        return consult(self._pipeline, request)

    def _status_fields(self) -> dict[str, Any]:
        estimate = self._pipeline.estimate()
        self._complete(estimate, None if self._last_sample_at is None else time_of_day(self._last_sample_at))
        return {
            "estimate": estimate,
            "cut": self._pipeline.cut,
            "tools": self._pipeline.tools(),
            "event_count": self._pipeline.last_seq,
            "last_sample_at": self._last_sample_at,
            "durable_index": self.next_index,
            "index_offset": self._sender.offset,
        }

    def _complete(self, estimate: Estimate, at: str | None) -> None:
        """With what the pipeline cannot know."""
        estimate.at = at
        if (warning := self._sender.warning(estimate.index)) is not None:
            estimate.warnings = [*estimate.warnings, warning]

    def _serialised(self, results: Sequence[Estimate | Event], now: float) -> list[Output]:
        """Once, for the store and for every subscriber."""
        outputs: list[Output] = []
        for each in results:
            if isinstance(each, Event):
                each.at = time_of_day(now)
                outputs.append((True, each.seq, each.model_dump_json(), True))
            else:
                self._complete(each, time_of_day(now))
                stored = self._stored.idleness.is_worth_storing(each)
                outputs.append((False, each.index, each.model_dump_json(), stored))
        return outputs
