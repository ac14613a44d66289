"""Delimited text from a pipe, in any layout that a file may have."""

import codecs
import io
import math
import os
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import numpy as np

from chipwatch.errors import InputError
from chipwatch.recordings.delimited import MAX_LINE, DelimitedTable
from chipwatch.recordings.encoding import detect_encoding
from chipwatch.recordings.grid import HEAD_ROWS
from chipwatch.recordings.table import Chunk

_READ_BYTES = 1 << 20
_FEW_BYTES = 1 << 12
_GATHER_S = 0.01  # after a read of few bytes: a program that writes line by line must not cost a block a line
_MOST_BAD_LINES = 1000  # in a row; by then the layout has changed


class PipedText(DelimitedTable):
    """The layout is found from the first HEAD_ROWS lines. Until `follow`, those are all that it holds."""

    def __init__(self, name: Path, descriptor: int) -> None:
        self.path = name
        self._batches = self._read(descriptor)
        self._head: list[str] = []
        self._following = False
        self._bad_lines = 0
        while len(self._head) < HEAD_ROWS and (lines := next(self._batches, None)) is not None:
            self._head += lines
        super().__init__(name)

    def follow(self) -> None:
        self._following = True

    @contextmanager
    def _open(self) -> Iterator[io.TextIOWrapper]:
        yield io.TextIOWrapper(io.BytesIO("".join(self._head[:HEAD_ROWS]).encode()), "utf-8")

    def _bytes(self, descriptor: int) -> bytes:
        try:
            return os.read(descriptor, _READ_BYTES)
        except OSError as error:
            raise self.error("unreadable_file", str(error.strerror)) from None

    def _read(self, descriptor: int) -> Iterator[list[str]]:
        """Whole lines as they come. Only the very last may lack its line end."""
        data = self._bytes(descriptor)
        while 0 < len(data) < _FEW_BYTES and data.count(b"\n") < HEAD_ROWS:
            if not (more := self._bytes(descriptor)):
                break
            data += more
        characters = codecs.getincrementaldecoder(detect_encoding(data))("replace")
        decoder, rest = io.IncrementalNewlineDecoder(characters, translate=True), ""
        while data:
            *lines, rest = (rest + decoder.decode(data)).split("\n")
            if len(rest) >= MAX_LINE:
                message = "a line is too long. Each sample needs a row of text, and each channel a column."
                raise self.error("invalid_file", message)
            if lines:
                yield [line + "\n" for line in lines]
            if len(data) < _FEW_BYTES:
                time.sleep(_GATHER_S)
            data = self._bytes(descriptor)
        if rest := rest + decoder.decode(b"", final=True):
            yield [rest]

    def chunks(self, wanted: Sequence[int]) -> Generator[Chunk, None, None]:
        first = self.header.first_line
        recent: list[str] = []
        for batch in chain([self._head[first - 1 :]], self._batches if self._following else ()):
            lines = list(self.sample_lines(iter(batch)))
            recent = recent[-100:] + lines[-100:]
            if lines and not lines[-1].endswith("\n") and self._is_cut_off(recent[-1], recent[:-1], False):
                lines.pop()
                self._warn_cut_off(first + len(lines))
            if (values := self._convert_at_once(lines, wanted)) is not None:
                self._bad_lines = 0
                yield Chunk(values, np.arange(first, first + len(lines)), 0.0)
            elif len((chunk := self._convert_each(lines, first, wanted)).values):
                yield chunk
            first += len(lines)

    def _convert_each(self, lines: list[str], first: int, wanted: Sequence[int]) -> Chunk:
        """A file can be corrected and read again. Here a line that cannot be read is a lost sample."""
        rows = self.rows(lines, first)
        try:
            chunk = self.convert(rows, wanted, 0.0)
            self._bad_lines = 0
            return chunk
        except InputError:
            parts = []
        for row in rows:
            try:
                parts.append(self.convert([row], wanted, 0.0))
                self._bad_lines = 0
            except InputError as error:
                self._bad_lines += 1
                if self._bad_lines >= _MOST_BAD_LINES:
                    raise
                if "bad_line" not in self.notices:
                    cause = error.message.removeprefix(f"{self.path}, ").partition(" Correct it")[0]
                    self.warn("bad_line", f"{cause} Such lines count as lost samples.")
                parts.append(Chunk(np.full((1, len(wanted)), math.nan), np.array([row[0]]), 0.0))
        return Chunk(np.vstack([p.values for p in parts]), np.concatenate([p.lines for p in parts]), 0.0)
