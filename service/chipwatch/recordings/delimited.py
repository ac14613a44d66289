"""Delimited text, DynoWare's exports among it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, cast

import numpy as np

from chipwatch.errors import InputError
from chipwatch.recordings import names
from chipwatch.recordings.cells import Cell, Row, is_blank, is_number, parse_either
from chipwatch.recordings.encoding import decoded
from chipwatch.recordings.exports import paired_commas, side_header
from chipwatch.recordings.grid import HEAD_ROWS, GridTable
from chipwatch.recordings.header import find_start, is_comment, read_header
from chipwatch.recordings.table import CHUNK_ROWS, Chunk, Floats

MAX_LINE = 1 << 15
SPACES = " "
"""As a separator: any run of blanks."""

_WORDS = re.compile(r'"[^"]*"|[^ \t]+')
_DECIMALS_ALONE = re.compile(r"0\d+|-0|\d+[eE][+-]\d+")


def split(line: str, separator: str) -> list[Cell]:
    line = line.rstrip("\n")
    if separator == SPACES:
        return [word.strip('"') for word in _WORDS.findall(line)]
    if '"' in line:
        return list(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))
    return list(line.split(separator))


def find_separator(lines: list[str]) -> str:
    """The separator of the last lines with digits, which are past any header."""
    texts = [line.strip() for line in lines if any(map(str.isdigit, line)) and not is_comment([line])]
    texts = texts[-min(40, len(texts) // 2 + 1) :]
    return Counter(map(_separator_of, texts)).most_common(1)[0][0] if texts else SPACES


def _separator_of(line: str) -> str:
    words = split(line, SPACES)
    spaced_numbers = len(words) > 1 and all(parse_either(word) is not None for word in words)
    bare = re.sub(r'"[^"]*"', "", line)
    for separator in ";|":
        if separator in bare.rstrip(separator):
            return separator
    if "\t" in bare and ",\t" not in bare:
        return SPACES if spaced_numbers and len(words) > len(split(line, "\t")) else "\t"
    return "," if "," in bare and not spaced_numbers else SPACES


def _split_names(line: str, width: int) -> list[Cell]:
    """A header line of a file separated by spaces, where a name may itself hold spaces."""
    line = line.strip().lstrip("#% ")
    for pattern in (r"\s*\t\s*", r"\s{2,}", r"\s*[,;]\s*"):
        if len(parts := re.split(pattern, line)) == width:
            return list(parts)
    words = [str(word) for word in split(line, SPACES)]
    if len(words) == width:
        return list(words)
    joined: list[Cell] = []
    for word in words:
        if joined and (word[:1] in "[(/" or word == "in" or names.is_unit(word)):
            joined[-1] = f"{joined[-1]} {word}"
        else:
            joined.append(word)
    return joined if len(joined) == width else [line]


class DelimitedTable(GridTable):
    format = "delimited text"
    separator: str
    _rewrite: Callable[[str], str] | None = None
    """Turns each line of an unusual layout into a usual one."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._open() as stream:
            head = list(islice(self._lines(stream), HEAD_ROWS))
        if not any(line.strip() for line in head):
            raise self.error("empty_file", "the file is empty.")
        self.read_head(head)

    def read_head(self, head: list[str]) -> None:
        if names.key(head[0]).startswith(("dynoware", "cycleno")):
            self.format = "DynoWare export"
        self.separator = find_separator(head)
        self.comma_is_usual = self.separator == ";"
        rows, titles = self.rows(head, 1), None
        if beside := side_header(rows):
            kept, titles = beside
            self._rewrite = lambda line: self._only(kept, line)
            rows = self.rows(list(map(self._rewrite, head)), 1)
        start = find_start(rows)
        if start is None:
            shown = "" if len(rows) < 2 else f" Line {rows[-1][0]} is '{head[rows[-1][0] - 1].strip()[:60]}'."
            raise self.error("no_samples", f"no rows of plain numbers up to line {len(head)}.{shown}")
        above, samples = rows[:start], rows[start:]
        width = Counter(len(cells) for _, cells in samples).most_common(1)[0][0]
        if self.separator == SPACES:
            above = [(line, _split_names(head[line - 1], width)) for line, _ in above]
        elif self.separator == ",":
            if rewrite := paired_commas(above, samples):
                self._rewrite, first = rewrite, samples[0][0]
                samples = self.rows(list(map(rewrite, head[first - 1 :])), first)
                width = Counter(len(cells) for _, cells in samples).most_common(1)[0][0]
            self._refuse_decimal_commas(samples)
        self.adopt(read_header(above, samples, titles), samples)
        numeric = [i for i, column in enumerate(self.columns[:width]) if column.has_numbers]
        self.fewest_cells = width if self.separator == SPACES else max(numeric, default=0) + 1
        self._check_width(samples, width)

    def rows(self, lines: list[str], first: int) -> list[Row]:
        rows = ((number, split(line, self.separator)) for number, line in enumerate(lines, first))
        return [(number, cells) for number, cells in rows if not all(map(is_blank, cells))]

    def _only(self, kept: list[int], line: str) -> str:
        cells = split(line, self.separator)
        texts = [str(cells[i]) for i in kept if i < len(cells)]
        quoted = (f'"{text}"' if self.separator in text else text for text in texts)
        return self.separator.join(quoted) + "\n" * line.endswith("\n")

    def _refuse_decimal_commas(self, samples: list[Row]) -> None:
        """Split at every comma, 0,0001 leaves `0001`: no program writes a whole number so."""
        texts = [(line, str(cell).strip()) for line, cells in samples for cell in cells if is_number(cell)]
        if not any("." in text or "," in text for _, text in texts):
            for line, text in texts:
                if _DECIMALS_ALONE.fullmatch(text):
                    raise self._commas_both_ways(line)

    def _commas_both_ways(self, line: int) -> InputError:
        return self.error(
            "ambiguous_file",
            "the comma is both the separator and the decimal mark, so the columns cannot be told apart. "
            "Export again with tabs or semicolons, or with a decimal point.",
            line,
        )

    def _check_width(self, samples: list[Row], width: int) -> None:
        for line, cells in samples:
            if not is_comment(cells) and not all(map(is_blank, cells[len(self.columns) :])):
                self.check_long_row(line, cells)
        unfilled = [column for column in self.columns[width:] if names.is_force_name(column.label)]
        if unfilled:
            message = f"the header names {len(self.columns)} columns, but the rows have {width}."
            raise self.error("ambiguous_file", message, samples[0][0])

    def check_long_row(self, line: int, row: list[Cell]) -> None:
        if not any(map(is_number, row[len(self.columns) :])) and self.columns[-1].has_numbers:
            return  # a remark after the last number
        if self.separator == "," and not any("." in str(cell) for cell in row):
            raise self._commas_both_ways(line)
        hint = " Is there a comma inside a number?" if self.separator == "," else ""
        message = f"{len(row)} cells where {len(self.columns)} are expected.{hint}"
        raise self.error("ambiguous_file", message, line)

    @contextmanager
    def _open(self) -> Iterator[io.TextIOWrapper]:
        with self.path.open("rb") as binary, decoded(binary) as stream:
            yield stream

    def _lines(self, stream: io.TextIOWrapper) -> Iterator[str]:
        number = 0
        while line := stream.readline(MAX_LINE):
            number += 1
            if "\0" in line:
                self._check_only_zeros_follow(line, stream, number)
                return
            if len(line) == MAX_LINE:
                message = "the line is too long. Each sample needs a row, and each channel a column."
                raise self.error("invalid_file", message, number)
            yield line

    def _check_only_zeros_follow(self, line: str, stream: io.TextIOWrapper, number: int) -> None:
        """A power cut leaves a file that ends in zero bytes."""
        rest = line[line.index("\0") :]
        while rest:
            if rest.strip("\0\n"):
                message = "binary data, in no format that Chipwatch reads. Export the recording as CSV."
                raise self.error("unknown_format", message, number)
            rest = stream.read(MAX_LINE)
        self._warn_cut_off(number)

    def _warn_cut_off(self, line: int) -> None:
        self.warn("cut_off", f"the file is cut off in line {line}, and was read up to the line before.")

    def chunks(self, wanted: Sequence[int]) -> Generator[Chunk, None, None]:
        size = max(self.path.stat().st_size, 1)
        first, count = self.header.first_line, 0
        recent: list[str] = []
        with self._open() as stream:
            source = self.sample_lines(islice(self._lines(stream), first - 1, None))
            while lines := list(islice(source, CHUNK_ROWS)):
                recent = recent[-100:] + lines[-100:]
                short = count + len(lines) < (self.header.announced_rows or 0)
                if not lines[-1].endswith("\n") and self._is_cut_off(recent[-1], recent[:-1], short):
                    lines.pop()
                    self._warn_cut_off(first + len(lines))
                progress = cast(IO[bytes], stream.buffer).tell() / size
                values = self._convert_at_once(lines, wanted)
                if values is None:
                    chunk = self.convert(self.rows(lines, first), wanted, progress)
                else:
                    chunk = Chunk(values, np.arange(first, first + len(lines)), progress)
                first += len(lines)
                count += len(chunk.values)
                if len(chunk.values):
                    yield chunk
        self.check_length(count)

    def sample_lines(self, lines: Iterator[str]) -> Iterator[str]:
        """The lines after the header, with those blanked that the format says hold no samples."""
        return map(self._rewrite, lines) if self._rewrite else lines

    def _convert_at_once(self, lines: list[str], wanted: Sequence[int]) -> Floats | None:
        """The quick way, for lines that hold plain numbers and are all alike. None for any others."""
        text = "".join(lines)
        if not text.strip() or '"' in text:
            return None
        if self.decimal == "," and self.separator != ",":
            if "." in text:
                return None
            lines = text.replace(",", ".").split("\n")[: len(lines)]
        try:
            if self.separator == SPACES:
                values = np.loadtxt(lines, comments=None, ndmin=2)
                widths = {values.shape[1]}
                values = values[:, wanted]
            else:
                widths = {line.count(self.separator) + 1 for line in lines}
                values = np.loadtxt(lines, comments=None, ndmin=2, delimiter=self.separator, usecols=wanted)
        except (ValueError, IndexError):
            return None
        if len(values) != len(lines) or min(widths) < self.fewest_cells:
            return None
        if (spare := max(widths) - len(self.columns)) > 0:
            end = self.separator * spare
            if len(widths) > 1 or self.separator == SPACES or text.count(end + "\n") < len(lines):
                return None
        return values

    def _is_cut_off(self, last: str, before: list[str], short: bool) -> bool:
        """Whether a last line without a line end is incomplete, judged by the lines before it."""
        cells = split(last, self.separator)
        others = [row for _, row in self.rows(before, 0) if not is_comment(row)]
        if not others or all(map(is_blank, cells)) or is_comment(cells):
            return False
        if len(cells) < min(map(len, others)) or len(cells) < self.fewest_cells or last.count('"') % 2:
            return True
        end = len(cells) - 1
        peers = [str(row[end]) for row in others if len(row) > end and is_number(row[end])]
        if not peers:
            return False
        if not is_number(cells[end]):
            return True
        # Intact numbers can be short too. With samples missing from the file, a cut is the likelier cause.
        shapes = np.array([_shape(peer) for peer in peers])
        usual = np.quantile(shapes, 0.5 if short else 0.02, axis=0, method="lower")
        digits, decimals, exponent = np.array(_shape(str(cells[end]))) < usual
        fixed_decimals = np.ptp(shapes[:, 1]) == 0
        return bool(
            exponent or (decimals and (digits or fixed_decimals)) or (digits and not shapes[:, 1].any())
        )


def _shape(number: str) -> tuple[int, int, int]:
    """How many digits it has in all, after the decimal mark, and in its exponent."""
    mantissa, _, exponent = number.strip().lower().partition("e")
    whole, _, decimals = mantissa.replace(",", ".").partition(".")
    return sum(map(str.isdigit, whole)) + len(decimals), len(decimals), sum(map(str.isdigit, exponent))
