"""Finds where the numbers start in rows of cells, and what the rows above them say."""

import math
import re
from collections import Counter
from dataclasses import dataclass

from chipwatch.recordings import names
from chipwatch.recordings.cells import Cell, Row, is_blank, is_number, parse_either
from chipwatch.recordings.exports import Titles, known_titles
from chipwatch.recordings.table import Column, Rate

_RATE = re.compile(
    r"\W*(?:sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|abtastrate|fs)[\s_\[(]*(k?hz)?[\s\])\":=;,|]*"
    r"(\d+(?:[.,' ]\d+)*(?:e\+?\d+)?)[\s\";,|]*(k?hz|k?s/s)?[\s\";,|]*",
    re.IGNORECASE,
)
_COUNT = re.compile(r"\W*samples per channel\W*(\d{1,15})\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    first_line: int
    """Where the numbers start."""
    columns: list[Column]
    announced_rows: int | None
    mentions_kilonewtons: bool
    repeatable: set[tuple[str, ...]]
    """The names and units rows, which come again where files or cycles were joined."""


def signature(cells: list[Cell]) -> tuple[str, ...]:
    return tuple(names.fold(str(cell)) for cell in cells if not is_blank(cell))


def is_comment(cells: list[Cell]) -> bool:
    first = cells[0] if cells else ""
    if not isinstance(first, str) or not first.lstrip().startswith(("#", "%", "//", "```")):
        return False
    return parse_either(first) is None  # a spreadsheet's #N/A is a cell without a value


def find_start(rows: list[Row]) -> int | None:
    """The position in `rows`, which holds no blank row, of the first row of samples."""
    numbers = [
        frozenset()
        if is_comment(cells) or str(cells[0]).rstrip().endswith(":")
        else frozenset(i for i, cell in enumerate(cells) if is_number(cell))
        for _, cells in rows
    ]
    patterns = Counter(found for found in numbers if found)
    if not patterns:
        return None
    usual = max(patterns, key=lambda found: (len(found) > 1, patterns[found] * len(found)))

    def holds_samples(at: int) -> bool:
        # One spoiled cell must not turn a row of samples into a title, which would be skipped in silence.
        cells = rows[at][1]
        found = len(numbers[at] & usual)
        text = any(parse_either(cells[i]) is None for i in usual if i < len(cells))
        return 2 * found > len(usual) or (found > 0 and not text)

    for at in range(len(rows)):
        if not holds_samples(at) or _numbers_the_columns(rows, at):
            continue
        # Numbers among the titles are followed by the names; samples are followed by samples.
        following = [i for i in range(at + 1, min(at + 3, len(rows) - 1)) if not is_comment(rows[i][1])]
        if not any(_is_text(rows[i][1]) for i in following):
            return at
    return None


def _is_text(cells: list[Cell]) -> bool:
    return not any(map(is_number, cells)) and any(parse_either(cell) is None for cell in cells)


def _numbers_the_columns(rows: list[Row], at: int) -> bool:
    """Whether this is the `0,1,2` that a data frame without names is saved with."""
    found = signature(rows[at][1])
    if at or len(rows) < 2 or len(found) < 2 or found != tuple(str(i) for i in range(len(found))):
        return False
    return any(not cell.lstrip("-").isdigit() for cell in signature(rows[1][1]))


def numeric_columns(samples: list[Row]) -> set[int]:
    """The columns with more numbers than text in them."""
    votes: Counter[int] = Counter()
    for _, cells in samples:
        for position, value in enumerate(map(parse_either, [] if is_comment(cells) else cells)):
            votes[position] += -1 if value is None else 2 * (not math.isnan(value))
    return {position for position, count in votes.items() if count > 0}


def read_header(above: list[Row], samples: list[Row], titles: Titles | None = None) -> Header:
    """Names, units and rate from the rows `above` the first `samples`."""
    numeric = numeric_columns(samples)
    labels, units, repeatable = _names_and_units(above, numeric)
    if titles := titles or known_titles(above):
        labels, units, repeatable = titles.labels, titles.units, {signature(cells) for _, cells in above}
    widths = Counter(len(cells) for _, cells in samples if not is_comment(cells))
    width = len(labels) or widths.most_common(1)[0][0]
    texts = [" ".join(str(cell) for cell in cells).strip() for _, cells in above]
    rate = next(filter(None, map(_stated_rate, texts)), titles.rate if titles else None)
    count = next(filter(None, map(_COUNT.fullmatch, texts)), None)
    labels, units = labels + [""] * width, units + [""] * width
    columns = [Column(labels[i], units[i], rate, has_numbers=i in numeric) for i in range(width)]
    kilonewtons = any(re.search(r"\bkN\b", text, re.IGNORECASE) for text in texts)
    return Header(samples[0][0], columns, int(count[1]) if count else None, kilonewtons, repeatable)


def _names_and_units(
    above: list[Row], numeric: set[int]
) -> tuple[list[str], list[str], set[tuple[str, ...]]]:
    name_rows: list[list[str]] = []
    unit_rows: list[list[str]] = []
    repeatable = set()
    for _, cells in reversed(above[-6:]):
        texts = [str(cell).strip() for cell in cells]
        texts[0] = texts[0].lstrip("#% ")
        filled = [text for text in texts if any(c.isalnum() or c == "°" for c in text)]
        forces = sum(map(names.is_force_name, filled))
        units = [text for text in filled if names.is_unit(text) or not names.split_unit(text)[0]]
        if not forces and 2 * len(units) > len(filled):
            unit_rows.append(texts)
        elif forces >= 2 or _could_be_names(texts, filled, numeric):
            name_rows.append(texts)
        else:
            continue
        repeatable.add(signature(cells))
    known = [row for row in name_rows if any(map(names.is_force_name, row))]
    labels = (known or name_rows or [[]])[0]
    if not unit_rows and name_rows and name_rows[0] is not labels:
        unit_rows.append(name_rows[0])  # between the names and the numbers: units that are not known here
    return labels, [unit.strip("[](){}- ") for unit in (unit_rows or [[]])[0]], repeatable


def _could_be_names(texts: list[str], filled: list[str], numeric: set[int]) -> bool:
    if texts[0].endswith(":") or 2 * sum(map(is_number, filled)) >= len(filled):
        return False
    covered = sum(i < len(texts) and bool(texts[i]) for i in numeric)
    return len(texts) > max(numeric, default=0) and 2 * covered > len(numeric)


def _stated_rate(text: str) -> Rate | None:
    match = _RATE.fullmatch(text[:300])
    if match is None:
        return None
    kilo = (match[1] or match[3] or "").lower().startswith("k")
    digits = match[2]
    if not kilo and re.fullmatch(r"\d{1,3}[.,' ]\d00", digits):
        digits = re.sub(r"\D", "", digits)  # 10,000 Hz: nobody samples a milling force at ten hertz
    hz = (parse_either(digits) or 0.0) * (1000 if kilo else 1)
    return Rate(hz) if 0 < hz < math.inf else None
