"""Loads MATLAB files in a process of its own: corrupted bytes can crash SciPy's reader.

The process is started at the first file and serves the following ones. It ends with its parent.
"""

import atexit
import io
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from contextlib import suppress
from typing import Any

import numpy as np


class _Reader:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        atexit.register(self._stop)

    def load(self, data: bytes) -> dict[str, Any]:
        """Variables as arrays, numbers, text, lists and dicts. Raises ValueError if the bytes are damaged."""
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self._stop()
                pipe = subprocess.PIPE
                command = [sys.executable, "-P", __file__]
                self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
            assert self._process.stdin and self._process.stdout
            reply: dict[str, Any] | str | None = None
            try:
                with suppress(OSError, EOFError, pickle.UnpicklingError):
                    pickle.dump(data, self._process.stdin)
                    self._process.stdin.flush()
                    reply = pickle.load(self._process.stdout)
            finally:
                if not isinstance(reply, dict):  # its memory may be corrupted, or its reply half read
                    self._stop()
        if not isinstance(reply, dict):
            raise ValueError(reply or "the reader crashed on it")
        return reply

    def _stop(self) -> None:
        if self._process is not None:
            with suppress(OSError), self._process as process:
                process.kill()
            self._process = None


def _plain(value: Any) -> Any:
    if hasattr(value, "_fieldnames"):
        value = {name: getattr(value, name) for name in value._fieldnames}
    if isinstance(value, dict):
        return {name: _plain(member) for name, member in value.items() if not name.startswith("__")}
    if isinstance(value, list) or (type(value) is np.ndarray and value.dtype.kind == "O"):
        return [_plain(member) for member in (value if isinstance(value, list) else value.ravel("F"))]
    is_numbers = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fiu"
    return value if is_numbers or isinstance(value, str | int | float) else None


def _serve() -> None:
    from scipy.io import loadmat

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    warnings.simplefilter("ignore")  # about objects, which are not read
    while True:
        data = pickle.load(sys.stdin.buffer)  # raises once the parent has gone
        try:
            reply = _plain(loadmat(io.BytesIO(data), simplify_cells=True))
        except Exception as error:
            reply = str(error) or type(error).__name__
        pickle.dump(reply, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
else:
    load_variables = _Reader().load
