"""A core each for the service and its worker, where there are only two.

Left alone, Linux tends to wake each of them on the other's core, so that they take turns on one while the
second idles. It also leaves a third program, such as the producer, beside the worker for a tenth of a second
at a time. The worker is the busier of the two, so when it falls behind they trade cores.
"""

import os
import sys
import time
from contextlib import suppress

_LATE_S = 0.006  # for an answer: more than one turn
_OVERLOADED_S = 0.05  # later still, there is too much work, and trading would only add to it
_STAY_S = 0.02  # after a trade, to catch up


class CorePair:
    def __init__(self, service: int, worker: int) -> None:
        self._service, self._worker = service, worker
        self._placed_at = 0.0

    def place(self, worker_pid: int) -> None:
        _keep_to(worker_pid, self._worker)
        _keep_to(os.getpid(), self._service)
        self._placed_at = time.monotonic()

    def note_answer(self, worker_pid: int, asked_at: float) -> None:
        now = time.monotonic()
        if _LATE_S < now - asked_at < _OVERLOADED_S and now - self._placed_at > _STAY_S:
            self._service, self._worker = self._worker, self._service
            self.place(worker_pid)


def core_pair() -> CorePair | None:
    """None unless this process may use exactly two cores."""
    cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
    return CorePair(*cores) if len(cores) == 2 else None


def _keep_to(pid: int, core: int) -> None:
    """It is only for speed, so a refusal, or a thread that has just ended, is no error."""
    if sys.platform == "linux":
        with suppress(OSError):
            for thread in os.listdir(f"/proc/{pid}/task"):
                with suppress(ProcessLookupError):
                    os.sched_setaffinity(int(thread), {core})
