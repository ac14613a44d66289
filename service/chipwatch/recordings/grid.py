"""What text files and spreadsheets share: rows of cells under a header."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from chipwatch.errors import InputError
from chipwatch.recordings import cells
from chipwatch.recordings.cells import Cell, Row
from chipwatch.recordings.header import Header, is_comment, signature
from chipwatch.recordings.table import Chunk, Table

HEAD_ROWS = 500
"""Rows in which the header, the separator and the decimal mark are looked for."""


class GridTable(Table):
    header: Header
    decimal: str | None = None
    comma_is_usual = False
    fewest_cells = 0
    """In a shorter row nobody can tell which cell was lost, so all of it counts as missing."""

    def adopt(self, header: Header, samples: list[Row]) -> None:
        self.header = header
        self.columns = header.columns
        self.mentions_kilonewtons = header.mentions_kilonewtons
        self._find_decimal(samples)

    def _find_decimal(self, rows: list[Row]) -> None:
        try:
            self.decimal = self.decimal or cells.decimal_mark(rows, self.comma_is_usual)
        except cells.AmbiguousCellError as error:
            raise self.error("ambiguous_file", str(error), error.line) from None

    def convert(self, rows: Iterable[Row], wanted: Sequence[int], progress: float) -> Chunk:
        """Cell by cell, which is slow but can say what is wrong and where."""
        kept = [row for row in rows if not self._holds_no_sample(row[1])]
        self._find_decimal(kept)
        values = np.array([self._numbers(line, row, wanted) for line, row in kept], dtype=np.float64)
        lines = np.array([line for line, _ in kept], dtype=np.int64)
        return Chunk(values.reshape(len(kept), len(wanted)), lines, progress)

    def _holds_no_sample(self, row: list[Cell]) -> bool:
        if row and cells.parse_either(row[0]) is not None and not cells.is_blank(row[0]):
            return False
        words = signature(row)
        if not words or is_comment(row) or words in self.header.repeatable:
            return True
        remark = len(row) < self.fewest_cells and not any(map(cells.is_number, row))
        return remark or " ".join(words).startswith("cycle no")

    def _numbers(self, line: int, row: list[Cell], wanted: Sequence[int]) -> list[float]:
        if not all(map(cells.is_blank, row[len(self.columns) :])):
            self.check_long_row(line, row)
        if len(row) < self.fewest_cells:
            return [math.nan] * len(wanted)
        numbers = []
        for position in wanted:
            value = cells.parse(row[position], self.decimal or ".") if position < len(row) else math.nan
            if value is None:
                raise self._no_number(line, position, row[position])
            numbers.append(value)
        return numbers

    def check_long_row(self, line: int, row: list[Cell]) -> None:
        """Raise if the cells beyond the last column mean that the others are not where they belong."""

    def _no_number(self, line: int, position: int, cell: Cell) -> InputError:
        shown = f"'{str(cell).strip()[:40]}' in column {self.title(position)}"
        if cells.is_number(cell):
            mark = "comma" if self.decimal == "," else "point"
            message = f"{shown} does not fit the decimal {mark} of the other rows. Use one mark throughout."
            return self.error("ambiguous_file", message, line)
        return self.error("invalid_file", f"{shown} is not a number. Correct it, or empty the cell.", line)

    def check_length(self, rows: int) -> None:
        announced = self.header.announced_rows
        if announced is not None and rows < announced:
            self.warn(
                "short_file",
                f"the header announces {announced} samples and the file holds {rows}. "
                "It is a part of the measurement, or was cut off.",
            )
