"""A worker process. The service starts it, and talks to it through its standard input and output."""

import gc
import os
import signal
import sys
import threading
import traceback
from typing import NoReturn

_SWITCH_S = 0.001  # the longest that the reading thread waits for the GIL behind a long job


def _die(failure: threading.ExceptHookArgs) -> None:
    """Rather than leave calls unanswered. The service then starts another worker."""
    traceback.print_exception(failure.exc_value)
    os._exit(1)


def main() -> NoReturn:
    # These often go to the whole process group, and the service still needs its sessions' checkpoints.
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    gc.disable()  # until the kernels are loaded: it would find next to nothing
    threading.excepthook = _die
    sys.setswitchinterval(_SWITCH_S)
    with open(os.dup(0), "rb") as calls, open(os.dup(1), "wb") as replies:
        # No library may reach the pipes, by printing or by probing its input, which can block on Windows.
        nothing = os.open(os.devnull, os.O_RDWR)
        os.dup2(nothing, 0)
        os.dup2(nothing, 1)
        from chipwatch.server.compute.host import Host
        from chipwatch.server.compute.jobs import Jobs
        from chipwatch.server.compute.wire import PROGRESS

        host = Host(calls, replies)
        host.serve(Jobs(lambda share: host.notify((PROGRESS, share))).run)


if __name__ == "__main__":
    main()
