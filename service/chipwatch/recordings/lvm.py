"""LabVIEW measurement files: delimited text whose header states its own layout."""

import math
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal, InvalidOperation

from chipwatch.recordings.cells import Cell, is_number
from chipwatch.recordings.delimited import DelimitedTable, find_separator, split
from chipwatch.recordings.header import Header, numeric_columns
from chipwatch.recordings.names import fold
from chipwatch.recordings.table import Column, Rate


def _rate(delta_x: str) -> Rate | None:
    """LabVIEW rounds Delta_X to six decimals, so 1024 Hz comes as 0.000977."""
    try:
        step = Decimal(delta_x.replace(",", "."))
    except InvalidOperation:
        return None
    if not step.is_finite() or not 1e-12 < step < 1e12:
        return None
    last_digit = math.pow(10, min(int(step.as_tuple().exponent), -6))
    return Rate(float(1 / step), 0.5 * last_digit / float(step))


class LvmTable(DelimitedTable):
    format = "LabVIEW measurement file"
    comma_is_usual = True

    def read_head(self, head: list[str]) -> None:
        at = next((i for i, line in enumerate(head) if fold(line).lstrip('"').startswith("x_value")), None)
        if at is None:
            raise self.error("no_samples", "there is no X_Value line under the header. Is the file cut off?")
        self.separator = next((mark for mark in "\t;," if mark in head[at]), find_separator(head))
        self._fields = {fold(str(cells[0])): cells for _, cells in self.rows(head[:at], 1)}
        self._fields["x_value"] = split(head[at], self.separator)
        samples = self.rows(list(self.sample_lines(iter(head[at + 1 :]))), at + 2)
        numeric = numeric_columns(samples)
        if not numeric:
            raise self.error("no_samples", "there are no samples after the header.")
        if self.separator == "," and self._field("decimal_separator", 1) != ".":
            self._refuse_decimal_commas(samples)
        labels = [str(cell).strip() for cell in self._fields["x_value"]]
        columns = [
            replace(self._column(i, label), has_numbers=i in numeric) for i, label in enumerate(labels)
        ]
        self.adopt(Header(at + 2, columns, self._announced(), False, set()), samples)
        self.fewest_cells = min(len(cells) for _, cells in samples[:-1] or samples)

    def _field(self, name: str, position: int) -> str:
        cells = self._fields.get(name, [])
        return str(cells[position]).strip() if position < len(cells) else ""

    def _column(self, position: int, label: str) -> Column:
        over_time = fold(self._field("x_dimension", 1)) in ("", "time")
        if fold(label) == "x_value":
            return Column(label, "s" if over_time else self._field("x_dimension", 1))
        step = self._field("delta_x", position)
        rate = _rate(step) if over_time else None
        if rate is not None and rate.hz == 1:
            rate = None  # what LabVIEW writes for values that have no timing
        return Column(label, self._field("y_unit_label", position), rate)

    def _announced(self) -> int | None:
        """The size of one write, which says something only where each write has its own header."""
        count = self._field("samples", 1)
        return int(count) if count.isdecimal() and fold(self._field("multi_headings", 1)) == "yes" else None

    def check_long_row(self, line: int, row: list[Cell]) -> None:
        if any(map(is_number, row[len(self.columns) - 1 :])):
            super().check_long_row(line, row)

    def sample_lines(self, lines: Iterator[str]) -> Iterator[str]:
        """Blanks the header that precedes each later segment."""
        in_header = False
        for line in lines:
            in_header = in_header or line.startswith(("Channels", "Notes", "***", "LabVIEW", "Test_"))
            if not in_header:
                yield line
                continue
            if line.startswith("Delta_X"):
                self._check_segment(split(line, self.separator))
            elif line.startswith(("X_Value", "Y_Unit_Label")):
                self._check_channels(split(line, self.separator))
            in_header = not line.startswith(("X_Value", "***End_Special"))
            yield "\n"

    def _check_channels(self, cells: list[Cell]) -> None:
        """Segments are joined by position, so each must have the first one's names and units."""
        field = fold(str(cells[0]))
        first, later = (
            [text for cell in row[1:] if (text := str(cell).strip()) not in ("", "Comment")]
            for row in (self._fields.get(field, []), cells)
        )
        if first != later:
            what = "channels" if field == "x_value" else "units"
            before, after = (", ".join(texts)[:100] or "none" for texts in (first, later))
            message = f"the {what} change from {before} to {after} between segments. Split the file there."
            raise self.error("ambiguous_file", message)

    def _check_segment(self, delta_x: list[Cell]) -> None:
        first = self._field("delta_x", 1)
        if len(delta_x) > 2 and _rate(str(delta_x[1])) != _rate(first):
            message = f"Delta_X changes from {first} to {delta_x[1]} between segments. Split the file there."
            raise self.error("ambiguous_file", message)
        if fold(self._field("x_columns", 1)) == "no":
            self.warn(
                "joined_segments", "it has several segments and no time column; none is taken to pause."
            )
