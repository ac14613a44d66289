"""A pipeline in this process, as `run` drives it."""

from collections.abc import Callable

from chipwatch.analysis.outcome import MAX_EVENTS
from chipwatch.protocol.block import Block
from chipwatch.protocol.results import Estimate, Event
from chipwatch.session.pipeline import Pipeline


class LocalSession:
    def __init__(self, pipeline: Pipeline, on_published: Callable[[Estimate], None] | None = None) -> None:
        self.pipeline = pipeline
        self._on_published = on_published
        self._events: list[Event] = []

    def push(self, block: Block) -> None:
        self._take(self.pipeline.push(block))

    def estimate(self) -> Estimate:
        return self.pipeline.estimate()

    def finish(self) -> list[Event]:
        self._take([*self.pipeline.finish(), self.pipeline.estimate()])
        return self._events

    def _take(self, outputs: list[Estimate | Event]) -> None:
        for output in outputs:
            if isinstance(output, Event):
                if len(self._events) < MAX_EVENTS:
                    self._events.append(output)
            elif self._on_published:
                self._on_published(output)
