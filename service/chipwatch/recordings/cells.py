"""Reads the number in a cell of text, and refuses to guess at one."""

import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import date

Cell = str | float
Row = tuple[int, list[Cell]]
"""A line number and its cells."""

_SPELLING = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": "'", "\u202f": "'", "\u2009": "'", "\u2019": "'"}
)
_EXPONENT = r"(?:[eE][+-]?\d+)?"
# Thousands marks count only where they cannot be the decimal mark.
_NUMBER = {
    ".": re.compile(
        rf"[+-]?(?:\d+(?:\.\d*)?|\.\d+|\d{{1,3}}(?:,\d{{3}})+\.\d+|\d{{1,3}}(?:'\d{{3}})+(?:\.\d+)?){_EXPONENT}"
    ),
    ",": re.compile(
        rf"[+-]?(?:\d+(?:,\d+)?|,\d+|\d{{1,3}}(?:\.\d{{3}})+,\d+|\d{{1,3}}(?:'\d{{3}})+(?:,\d+)?){_EXPONENT}"
    ),
}
_TO_PLAIN = {".": str.maketrans("", "", ",'"), ",": str.maketrans(",", ".", ".'")}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = re.compile(
    r"(?:(\d{4}-\d\d-\d\d)[T ]|[\d./]{8,10} )?(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)(?:Z|[+-][\d:]{4,5})?"
)
_NO_VALUE = re.compile(
    r"|-+|[+-]?(?:nan|inf|infinity|∞|1[.,]#\w+)|n/?a|null|none|#[\w/]+[!?]?", re.IGNORECASE
)
_EPOCH = date(2000, 1, 1)


class AmbiguousCellError(ValueError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


def _tidy(text: str) -> str:
    text = text.strip()
    return text if text.isascii() else unicodedata.normalize("NFKC", text.translate(_SPELLING))


def parse(cell: Cell, decimal: str) -> float | None:
    """The cell's number, in seconds if it is a time of day; NaN if it has no value; None if it is text."""
    if not isinstance(cell, str):
        return cell
    text = _tidy(cell)
    if _NUMBER[decimal].fullmatch(text):
        return float(text.translate(_TO_PLAIN[decimal]))
    if _NO_VALUE.fullmatch(text):
        return math.nan
    if clock := _CLOCK.fullmatch(text):
        try:
            days = (date.fromisoformat(clock[1]) - _EPOCH).days if clock[1] else 0
        except ValueError:
            return None
        return ((days * 24 + int(clock[2])) * 60 + int(clock[3])) * 60 + float(clock[4].replace(",", "."))
    return None


def parse_either(cell: Cell) -> float | None:
    """As `parse`, before the decimal mark is known."""
    value = parse(cell, ".")
    return parse(cell, ",") if value is None else value


def is_number(cell: Cell) -> bool:
    value = parse_either(cell)
    return value is not None and not math.isnan(value)


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip()


def decimal_mark(rows: Iterable[Row], comma_is_usual: bool) -> str | None:
    """The decimal mark that most of these cells prove, or None if none has a mark."""
    proof = {".": 0, ",": 0}
    doubtful: dict[str, tuple[int, int, str]] = {}
    whole_numbers = set()
    for line, cells in rows:
        for position, cell in enumerate(cells):
            if not isinstance(cell, str):
                continue
            text = _tidy(cell)
            fits = [mark for mark, number in _NUMBER.items() if number.fullmatch(text)]
            if len(fits) == 2:
                whole_numbers.add(position)
            elif fits and _EITHER_WAY.fullmatch(text):
                doubtful.setdefault(fits[0], (line, position, text))
            elif fits:
                proof[fits[0]] += 1
    if any(proof.values()):
        return "," if proof[","] > proof["."] else "."
    if "," not in doubtful:
        return "." if doubtful else None
    line, position, text = doubtful[","]
    if "." in doubtful or (position in whole_numbers and not comma_is_usual):
        raise AmbiguousCellError(
            line, f"the comma in '{text}' may mark decimals or thousands. Save the file with decimal points."
        )
    return ","
