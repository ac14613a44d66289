"""`chipwatch demo`: the service and the simulator as two processes, which end with this one."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Annotated

import typer

from chipwatch.errors import ChipwatchError

_USUAL_PORT = 8000
_POLL_S = 0.05
_STOP_S = 10

Process = subprocess.Popen[bytes]


def demo(
    duration_s: Annotated[float, typer.Option(min=1, max=86400, help="The tool's life, new to worn.")] = 60,
    fast: Annotated[bool, typer.Option("--fast", help="Run flat out, not in real time.")] = False,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, help="The page's port.", show_default="8000, or a free one"),
    ] = None,
    keep: Annotated[bool, typer.Option("--keep", help="Serve the page afterwards, until Ctrl-C.")] = False,
) -> None:
    """Watch a simulated tool wear out: live estimates beside the truth, here and on the page."""
    with _Signals() as signals, ExitStack() as stack:
        folder = tempfile.TemporaryDirectory(prefix="chipwatch-demo-", ignore_cleanup_errors=True)
        log = Path(stack.enter_context(folder), "service.log")
        for choice in [_USUAL_PORT, 0] if port is None else [port]:
            flags = ["--port", str(choice), "--data-dir", str(log.parent / "data")]
            with log.open("wb") as output:
                service = stack.enter_context(_running(["chipwatch", "serve", *flags], output))
            while not (url := _address(log)) and service.poll() is None:
                signals.pause()
            if url:
                break
        else:
            raise _failure(log)

        typer.echo(f"The live page is at {url}/")
        typer.echo("An end mill cuts round steel parts: no encoder, run-out, a drifting amplifier, noise.")
        flags = ["--preset", "contour", "--duration-s", str(duration_s), *(["--fast"] if fast else [])]
        flags += ["--url", url, "--session", "demo", "--name", "Demo: new to worn"]
        simulator = stack.enter_context(_running(["chipwatch_sim", "stream", *flags]))
        while simulator.poll() is None and service.poll() is None:
            signals.pause()
        if keep and simulator.poll() == 0:
            typer.echo(f"The page stays at {url}/ until Ctrl-C.")
            while service.poll() is None:
                signals.pause()
        signals.pause()  # Ctrl-C reaches the children too, and their end is then no failure
        if service.poll() is not None:
            raise _failure(log)
        if simulator.returncode:
            raise ChipwatchError("demo_failed", f"the simulator ended with status {simulator.returncode}")
        typer.echo("The demo is over. With --keep, the page stays up afterwards.")


class _Signals:
    """Acts on a signal only in `pause`, so that it can interrupt neither a start nor the clean-up."""

    def __enter__(self) -> "_Signals":
        self._received = 0
        names = [name for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
        self._before = {name: signal.signal(getattr(signal, name), self._note) for name in names}
        return self

    def __exit__(self, *_: object) -> None:
        for name, handler in self._before.items():
            signal.signal(getattr(signal, name), handler)

    def _note(self, number: int, _frame: object) -> None:
        self._received = number

    def pause(self) -> None:
        time.sleep(_POLL_S)
        if self._received:
            raise typer.Exit(128 + self._received)


@contextmanager
def _running(module: list[str], output: IO[bytes] | None = None) -> Iterator[Process]:
    # Without the user's settings: simulated wear must never reach the plant's broker or store.
    environment = {
        name: value for name, value in os.environ.items() if not name.upper().startswith("CHIPWATCH_")
    }
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", *module],
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        env=environment,
    )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _address(log: Path) -> str | None:
    found = re.search(r"Listening on (http://\S+)\s", log.read_text(errors="replace"))
    return found[1] if found else None


def _failure(log: Path) -> ChipwatchError:
    last = log.read_text(errors="replace").strip().splitlines()[-10:]
    return ChipwatchError("demo_failed", "\n".join(["the service stopped:", *last]))
