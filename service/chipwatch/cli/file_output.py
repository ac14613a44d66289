"""What the commands that read recordings print and write."""

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import typer

from chipwatch.errors import InputError
from chipwatch.recordings.encoding import printable

if TYPE_CHECKING:
    from chipwatch.analysis.outcome import Outcome
    from chipwatch.config import SessionConfig
    from chipwatch.protocol.results import Notice


def say(text: str = "", err: bool = False) -> None:
    """One line, with no markup and no control characters, in whatever the terminal can encode."""
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    typer.echo(printable(text).encode(encoding, "replace").decode(encoding), err=err)


def say_json(value: object) -> None:
    typer.echo(json.dumps(value, allow_nan=False))


def say_rows(rows: Iterable[tuple[str, str]]) -> None:
    for label, text in rows:
        say(f"{label:<9}{text}")


def say_warnings(notices: Iterable["Notice"]) -> None:
    for notice in notices:
        for line in f"Warning ({notice.code}): {notice.message}".split("\n"):
            say(line, err=True)


def say_outcome(outcome: "Outcome", as_json: bool) -> None:
    """Ends the command with status 1 if there is no result."""
    from chipwatch.analysis.wording import as_text

    if as_json:
        say_json(outcome.as_json())
    else:
        for line in as_text(outcome):
            say(line)
    say_warnings(outcome.estimate.warnings)
    if not outcome.passes:
        say("Error: no coefficients could be identified; the warnings say why.", err=True)
        raise typer.Exit(1)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Shown on standard error, and only if that is a terminal. Takes the share done."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    text = TextColumn("{task.description}", markup=False)
    columns = text, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(printable(label, 50), total=1.0)
        yield lambda share: bar.update(task, completed=share)


def compile_with_progress(config: "SessionConfig | None" = None) -> None:
    """A terminal gets a bar, and a log a line for every tenth. With nothing to compile, neither shows."""
    from chipwatch.compiler import compile_kernels

    label, tenths = "Compiling (only the first time)", -1
    with ExitStack() as stack:
        bar = cache(lambda: stack.enter_context(progress_bar(label)))

        def progress(share: float) -> None:
            nonlocal tenths
            if sys.stderr.isatty():
                bar()(share)
            elif tenths < (tenths := int(10 * share)):
                say(f"{label}: {share:.0%}", err=True)

        compile_kernels(progress, config)


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    taken = list(inputs)
    for path in filter(None, outputs):
        for other in taken:
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise InputError("invalid_option", f"{path} is in use by this command. Choose another name.")
        taken.append(path)


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """Writes beside `path` and renames at the end, so a run that fails leaves an earlier file whole."""
    if path.exists() and not path.is_file():
        raise InputError("unwritable_file", f"cannot write {path}: it is a folder or a device.")
    partial = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        try:
            with partial.open("w", encoding="utf-8", newline="") as stream:
                yield stream
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError("unwritable_file", f"cannot write {path}: {error.strerror or error}") from None
