"""Excel workbooks."""

import datetime
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from chipwatch.recordings.cells import Cell, Row, is_blank
from chipwatch.recordings.grid import HEAD_ROWS, GridTable
from chipwatch.recordings.header import find_start, numeric_columns, read_header
from chipwatch.recordings.library import library_errors, require
from chipwatch.recordings.names import fold
from chipwatch.recordings.table import CHUNK_ROWS, Chunk

LONG_SHEET_ROWS = 100


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    return "" if value is None else str(value)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state a size that would end the sheet early
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell(value) for value in values]
        if not all(map(is_blank, cells)):
            yield line, cells


class XlsxTable(GridTable):
    format = "Excel workbook"
    row_word = "row"

    def __init__(self, path: Path, sheet: str | None = None) -> None:
        super().__init__(path)
        with self._open() as book:
            heads = {each.title: list(islice(_rows(each), HEAD_ROWS)) for each in book.worksheets}
            self._sheet = self._choose(heads, sheet)
        head = heads[self._sheet]
        start = find_start(head) or 0
        self._margin = min(next(i for i, c in enumerate(row) if not is_blank(c)) for _, row in head)
        head = [(line, row[self._margin :]) for line, row in head]
        width = max(len(row) for _, row in head)
        head = [(line, row + [""] * (width - len(row))) for line, row in head]
        self.adopt(read_header(head[:start], head[start:]), head[start:])

    def _choose(self, heads: dict[str, list[Row]], asked: str | None) -> str:
        starts = {name: find_start(head) for name, head in heads.items()}
        tables = {name: heads[name][at:] for name, at in starts.items() if at is not None}
        sizes = {name: len(rows) for name, rows in tables.items() if len(numeric_columns(rows)) > 1}
        if not sizes:
            raise self.error("no_samples", "no sheet has rows of numbers, with one number in each cell.")
        if asked is not None:
            found = [name for name in sizes if fold(name) == fold(asked)]
        else:
            found = [name for name, size in sizes.items() if size >= LONG_SHEET_ROWS] or list(sizes)
        if len(found) != 1:
            raise self.error("ambiguous_file", f"choose one of its sheets with --sheet: {', '.join(sizes)}.")
        return found[0]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        openpyxl = require("openpyxl", self)
        with library_errors(self), self.path.open("rb") as binary:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions, which are not read
                book = openpyxl.load_workbook(binary, read_only=True, data_only=True)
            with closing(book):
                yield book

    def chunks(self, wanted: Sequence[int]) -> Generator[Chunk, None, None]:
        count = 0
        with self._open() as book:
            sheet = book[self._sheet]
            last = sheet.max_row or 1 << 20
            first = self.header.first_line
            source = ((line, row[self._margin :]) for line, row in _rows(sheet) if line >= first)
            while rows := list(islice(source, CHUNK_ROWS)):
                chunk = self.convert(rows, wanted, min(rows[-1][0] / last, 1.0))
                count += len(chunk.values)
                if len(chunk.values):
                    yield chunk
        self.check_length(count)
