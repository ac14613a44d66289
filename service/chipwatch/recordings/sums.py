"""A channel as a sum of columns: `Fx12+Fx34`, `-Fy`, `200*CH1`."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chipwatch.recordings import names
from chipwatch.recordings.table import Columns, Floats

MAX_CHARACTERS = 400
_FACTOR = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*\*(.*)", re.DOTALL)


class Term(NamedTuple):
    column: int
    """From 0."""
    factor: float = 1.0


@dataclass(frozen=True)
class Channel:
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, *columns: int) -> "Channel":
        return cls(tuple(map(Term, columns)))

    @property
    def columns(self) -> list[int]:
        return [term.column for term in self.terms]

    def values(self, rows: Floats, read: Sequence[int] | None = None) -> Floats:
        """From rows that hold the columns `read`, or all of them."""
        total = np.zeros(len(rows))
        with np.errstate(all="ignore"):  # absurd values become infinite, which a session counts as invalid
            for column, factor in self.terms:
                total += factor * rows[:, column if read is None else read.index(column)]
        return total

    def describe(self, source: Columns) -> str:
        """Such as `-3 (Fy)` or `2 (Fx12) + 3 (Fx34)`."""
        text = " ".join(f"{'-' if factor < 0 else '+'} {source.title(i)}" for i, factor in self.terms)
        return text[2:] if text[0] == "+" else "-" + text[2:]


def _matches(source: Columns, text: str) -> list[int]:
    columns = list(enumerate(source.columns))
    if text.isdecimal():
        return [i for i, _ in columns if str(i + 1) == text.lstrip("0")]
    bare, without_unit = names.key(text), names.key(names.split_unit(text)[0])
    return (
        [i for i, column in columns if text and column.name == text]
        or [i for i, column in columns if bare and bare in (names.key(column.name), column.key)]
        or [i for i, column in columns if bare and bare == names.key(column.label)]
        or [i for i, column in columns if column.key and column.key == without_unit]
    )


def find_column(source: Columns, text: str, option: str) -> int:
    """The position of the one column that `text` names or numbers."""
    found = _matches(source, text.strip())
    if len(found) != 1:
        problem = "several columns are named" if found else "there is no column"
        message = f"{option}: {problem} '{text.strip()[:80]}'. It has: {source.listing()}."
        raise source.error("unknown_column", message)
    return found[0]


def parse_channel(source: Columns, text: str, option: str) -> Channel:
    """Names may hold signs themselves, as `Fx1+2` does, so each term is the longest text that is a name."""
    if len(text) > MAX_CHARACTERS:
        raise source.error("unknown_column", f"{option} is longer than {MAX_CHARACTERS} characters.")
    labels = {column.name for column in source.columns}
    rest, terms = text.strip(), []
    while True:
        factor = 1.0
        if rest not in labels:
            rest = rest.replace("\u2212", "-")
            if rest.startswith(("+", "-")):
                factor, rest = (-1.0 if rest[0] == "-" else 1.0), rest[1:].lstrip()
            if scaled := _FACTOR.fullmatch(rest):
                factor, rest = factor * float(scaled[1]), scaled[2].lstrip()
        if not 0 < abs(factor) < math.inf:
            raise source.error("unknown_column", f"{option}: a factor must be finite, and not 0.")
        ends = [sign.start() for sign in re.finditer(r"[+-]", rest)] + [len(rest)]
        end = next((end for end in ends[::-1] if _is_one_name(source, rest[:end].strip())), ends[0])
        terms.append(Term(find_column(source, rest[:end], option), factor))
        if not (rest := rest[end:]):
            return Channel(tuple(terms))


def _is_one_name(source: Columns, text: str) -> bool:
    """Names match without their punctuation, but `1+2` is not the column named `12`."""
    found = _matches(source, text)
    if not found or not re.search(r"[+-]", text):
        return bool(found)
    return bool(re.search(r"[+-]", source.columns[found[0]].name) or re.fullmatch(r"\D+\d\s*\+\s*\d", text))
