"""Shows how `chipwatch identify` goes on, and writes its estimates as they come."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

from chipwatch.analysis.passes import Pass
from chipwatch.analysis.series import Listener
from chipwatch.analysis.wording import figure
from chipwatch.cli.file_output import compile_with_progress, progress_bar, say
from chipwatch.config import SessionConfig
from chipwatch.recordings.estimates_csv import EstimatesCsv
from chipwatch.recordings.recording import Progress, Recording


class Terminal(Listener, ExitStack):
    def __init__(self, files: Sequence[Path], estimates_file: TextIO | None) -> None:
        ExitStack.__init__(self)
        self._files, self._estimates_file = files, estimates_file
        self._bar: Progress | None = None

    def prepare(self, config: SessionConfig) -> None:
        if self._bar is None:
            compile_with_progress(config)

    def opened(self, recording: Recording) -> None:
        if self._bar is not None:
            return
        label = self._files[0].name if len(self._files) == 1 else f"{len(self._files)} files"
        self._bar = self.enter_context(progress_bar(label))
        if self._estimates_file:
            table = EstimatesCsv(self._estimates_file, recording.config)
            self.published = table.add
            self.callback(table.finish)

    def progress(self, share: float) -> None:
        if self._bar:
            self._bar(share)

    def done(self, number: int, name: str, passes: Sequence[Pass]) -> None:
        """A log has no bar, so it gets a line for each file."""
        if len(self._files) > 1 and not sys.stderr.isatty():
            result = f"kc {', '.join(figure(each.kc) for each in passes[:10])}" if passes else "no result"
            say(f"[{number}/{len(self._files)}] {name}: {result}", err=True)
