"""What a worker can be asked to do. Results are JSON text where the service only passes them on."""

import gc
import os
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chipwatch.config import SessionConfig
from chipwatch.errors import ChipwatchError, InputError
from chipwatch.protocol.commands import Command
from chipwatch.protocol.results import Estimate, Event
from chipwatch.server.compute.wire import FlatBlock, JobError, unflatten
from chipwatch.server.request import Request, consult
from chipwatch.server.status import Status

if TYPE_CHECKING:
    from chipwatch.session.pipeline import Pipeline

Output = tuple[bool, int, str]  # whether it is an event, its seq or else its index, and its JSON


class Loaded:
    """A session's pipeline, between `load` and `unload`."""

    def __init__(self, pipeline: "Pipeline", last_sample_at: float | None) -> None:
        self._pipeline, self._last_sample_at = pipeline, last_sample_at

    @property
    def next_index(self) -> int:
        return self._pipeline.next_index

    def push(self, flat: FlatBlock) -> tuple[list[Output], int, float]:
        """The outputs, the next index, and the seconds that it took."""
        pipeline, started = self._pipeline, time.perf_counter()
        index = pipeline.next_index
        outputs = _serialised(pipeline.push(unflatten(flat)))
        if pipeline.next_index != index:
            self._last_sample_at = time.time()
        return outputs, pipeline.next_index, time.perf_counter() - started

    def command(self, command: Command) -> list[Output]:
        return _serialised(self._pipeline.command(command))

    def status(self) -> str:
        """As it is to be stored."""
        return Status(
            estimate=self._pipeline.estimate(),
            cut=self._pipeline.cut,
            event_count=self._pipeline.last_seq,
            last_sample_at=self._last_sample_at,
            durable_index=self.next_index,
        ).model_dump_json()

    def snapshot(self) -> tuple[str, bytes]:
        return self.status(), self._pipeline.checkpoint()

    def consult(self, request: Request) -> str:
        return consult(self._pipeline, request)


class Jobs:
    """Calls with the same handle must come one at a time."""

    def __init__(self, report: Callable[[int, int], None]) -> None:
        self._report = report
        self._loaded: dict[int, Loaded | JobError] = {}

    def run(self, handle: int, name: str, arguments: tuple[Any, ...]) -> Any:
        """The result of a method of this class or of the handle's `Loaded`, or the exception to raise.

        The handle keeps what `load` returns, and the result is then its next index.
        """
        loaded = self._loaded.get(handle)
        if name == "unload":
            self._loaded.pop(handle, None)
            return None
        if isinstance(loaded, JobError):
            return loaded
        try:
            result = getattr(loaded or self, name)(*arguments)
        except Exception as error:
            harmless = loaded is None or name == "consult"
            if isinstance(error, ChipwatchError if harmless else InputError):
                return error
            failure = JobError(f"{type(error).__name__}: {error}")
            failure.add_note(traceback.format_exc())
            if not harmless:  # it may be half updated, and a snapshot may be waiting behind this call
                self._loaded[handle] = failure
            return failure
        if isinstance(result, Loaded):
            self._loaded[handle] = result
            return result.next_index
        return result

    def warm_up(self, spare_cache: Path) -> None:
        # numba refuses to start without a folder to write to, and a service account may have no home.
        if not os.access(Path(__file__).parent, os.W_OK):
            os.environ.setdefault("NUMBA_CACHE_DIR", str(spare_cache))
        from chipwatch.session.warm_up import warm_up

        warm_up(self._report)
        gc.freeze()  # a full collection would otherwise walk all of numba's objects, and stall every session

    def create(self, config: str) -> tuple[str, bytes]:
        from chipwatch.session.pipeline import Pipeline

        return Loaded(Pipeline(SessionConfig.model_validate_json(config)), None).snapshot()

    def load(self, config: str, checkpoint: bytes, last_sample_at: float | None) -> Loaded:
        from chipwatch.session.pipeline import Pipeline

        return Loaded(Pipeline.restore(SessionConfig.model_validate_json(config), checkpoint), last_sample_at)

    def consult_stored(self, config: str, checkpoint: bytes, request: Request) -> str:
        return self.load(config, checkpoint, None).consult(request)


def _serialised(outputs: Sequence[Estimate | Event]) -> list[Output]:
    """Once, for the store and for every subscriber."""
    return [
        (True, each.seq, each.model_dump_json())
        if isinstance(each, Event)
        else (False, each.index, each.model_dump_json())
        for each in outputs
    ]
