"""What a worker can be asked to do. Results are JSON text where the service only passes them on."""

import gc
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from chipwatch.config import SessionConfig
from chipwatch.errors import ChipwatchError, InputError
from chipwatch.server.compute.running import Running
from chipwatch.server.compute.wire import JobError
from chipwatch.server.request import Request
from chipwatch.server.status import StoredStatus


class Jobs:
    """Calls with the same handle must come one at a time."""

    def __init__(self, report: Callable[[float], None]) -> None:
        self._report = report
        self._loaded: dict[int, Running | JobError] = {}

    def run(self, handle: int, name: str, arguments: tuple[Any, ...]) -> Any:
        """The result of a method of this class or of the handle's `Running`, or the exception to raise.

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
        if isinstance(result, Running):
            self._loaded[handle] = result
            return result.next_index
        return result

    def warm_up(self, spare_cache: Path) -> None:
        from chipwatch.compiler import compile_kernels
        from chipwatch.numerics.cache import fall_back_on

        fall_back_on(spare_cache)
        compile_kernels(self._report)
        gc.freeze()  # a full collection would otherwise walk all of numba's objects, and stall every session
        gc.enable()

    def create(self, config: str) -> tuple[str, bytes]:
        from chipwatch.session.pipeline import Pipeline

        pipeline = Pipeline(SessionConfig.model_validate_json(config))
        return Running(pipeline, StoredStatus(estimate=pipeline.estimate(), cut=pipeline.cut)).snapshot()

    def load(self, config: str, checkpoint: bytes, status: str) -> Running:
        from chipwatch.session.pipeline import Pipeline

        pipeline = Pipeline.restore(SessionConfig.model_validate_json(config), checkpoint)
        return Running(pipeline, StoredStatus.model_validate_json(status))

    def consult_stored(self, config: str, checkpoint: bytes, status: str, request: Request) -> str:
        return self.load(config, checkpoint, status).consult(request)
