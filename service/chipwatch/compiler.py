"""Compiles the kernels before a session needs them, in two processes that meet in the middle of the list."""

import gc
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy.fft  # NumPy would import these two in the middle of a lock
import numpy.ma  # noqa: F401

import chipwatch.session.pipeline  # noqa: F401  (defines every kernel)
from chipwatch.config import SessionConfig
from chipwatch.estimators import adaptive, enkf, rls
from chipwatch.numerics.compiled import KERNELS, Kernel
from chipwatch.sensor import band_limit

_ESTIMATORS = {"adaptive": adaptive, "enkf_star": enkf, "enkf": enkf, "rls": rls}


def _needed(config: SessionConfig | None) -> list[Kernel]:
    if config is None:
        return KERNELS
    unused = set(_ESTIMATORS.values()) - {_ESTIMATORS[name] for name in config.estimators}
    unused |= set() if config.signal.band_limit_hz else {band_limit}
    return [each for each in KERNELS if each.py_func.__module__ not in {module.__name__ for module in unused}]


def _work(kernel: Kernel) -> int:
    """The time to compile goes with the length of the code."""
    return sum(len(part.py_func.__code__.co_code) for part in kernel.parts)


def _compile(kernels: Sequence[Kernel], after_each: Callable[[], object] = lambda: None) -> None:
    collecting = gc.isenabled()
    gc.disable()  # it would take a tenth of the time, and find next to nothing
    try:
        for kernel in kernels:
            kernel.compile(kernel.signature)
            after_each()
    finally:
        if collecting:
            gc.enable()


@contextmanager
def _in_background(kernels: Sequence[Kernel]) -> Iterator[None]:
    """Whatever becomes of that process, this one compiles what it does not find in the cache."""
    process = None
    if len(kernels) > 1 and (os.cpu_count() or 1) > 1:
        command = [sys.executable, "-P", "-m", __name__, *(each.name for each in kernels)]
        with suppress(OSError):
            quiet = subprocess.DEVNULL
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
    try:
        yield
    finally:
        if process:
            process.kill()
            process.communicate()


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


def compile_kernels(
    progress: Callable[[float], object] = lambda share: None, config: SessionConfig | None = None
) -> None:
    """Load what a session with this `config` needs, or any session, and compile what the cache lacks.

    `progress` is told the share that is done, and only if there is something to compile.
    """
    needed = _needed(config)
    if missing := sorted((each for each in needed if not each.is_compiled), key=_work, reverse=True):
        total = sum(map(_work, missing))
        order = missing[::2] + missing[1::2][::-1]  # each process begins with long ones
        progress(0.0)
        with _in_background(order[:0:-1]):
            _compile(
                order, lambda: progress(sum(_work(each) for each in missing if each.is_compiled) / total)
            )
        gc.collect()
    _compile(needed)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _compile([each for name in sys.argv[1:] for each in KERNELS if each.name == name])
