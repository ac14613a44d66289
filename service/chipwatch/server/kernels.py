"""Gets the kernels ready in the background, while the service already answers."""

import gc
import logging
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

from chipwatch.server.sessions import Sessions

log = logging.getLogger(__name__)

_REPORT_S = 2.0


class WarmUp(threading.Thread):
    def __init__(self, sessions: Sessions, on_failure: Callable[[], None]) -> None:
        super().__init__(name="warm-up", daemon=True)
        self.failure: Exception | None = None
        self._sessions = sessions
        self._on_failure = on_failure
        self._began = self._reported = time.monotonic()

    def run(self) -> None:
        try:
            _choose_cache(self._sessions.settings.data_dir)
            self._sessions.progress = "loading the kernels"
            from chipwatch.pipeline import warm_up

            warm_up(self._report)
        except Exception as error:
            log.exception("The kernels could not be compiled")
            self.failure = error
            self._on_failure()
            return
        # A full collection would otherwise walk all of numba's objects, and stall every session.
        gc.freeze()
        self._sessions.progress = None
        log.info("Ready, after %.1f s for the kernels", time.monotonic() - self._began)

    def _report(self, done: int, total: int) -> None:
        self._sessions.progress = f"compiling the kernels, {done} of {total}"
        if time.monotonic() - self._reported > _REPORT_S:
            self._reported = time.monotonic()
            log.info("Compiling the kernels, %d of %d; later starts reuse them", done, total)


def _choose_cache(data_dir: Path) -> None:
    """numba refuses to start without a folder to write to, and a service account may have no home."""
    if not os.access(Path(__file__).parent, os.W_OK):
        os.environ.setdefault("NUMBA_CACHE_DIR", str(data_dir.resolve() / "kernels"))
