"""Programs whose text exports need rearranging before they read as names, units and rows of numbers."""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from chipwatch.recordings import names
from chipwatch.recordings.cells import Cell, Row, is_blank, is_number, parse_either
from chipwatch.recordings.table import Rate

MOST_AMBIGUOUS = 0.02
"""Share of the rows that may be left out because their cells pair up in several ways."""

_CATMAN_CHANNEL = re.compile(r"\s+CH=\d+\s*$")
_WHOLE = re.compile(r"[+-]?(?:0|[1-9]\d*)(?:[eE][+-]?\d+)?")
_WITH_DECIMALS = re.compile(r"[+-]?(?:0|[1-9]\d*)\.\d+(?:[eE][+-]?\d+)?")
_BARE_CELLS = re.compile(r"[-+eE, \d]*\d[, ]*")


@dataclass(frozen=True)
class Titles:
    """What the rows above the samples say, where the general rules would not find it."""

    labels: list[str]
    units: list[str]
    rate: Rate | None = None


def _texts(cells: list[Cell]) -> list[str]:
    return [str(cell).strip() for cell in cells]


def known_titles(above: list[Row]) -> Titles | None:
    rows = [_texts(cells) for _, cells in above]
    for labels, units in pairwise(rows):
        filled = [label for label in labels if label]
        if sum(bool(_CATMAN_CHANNEL.search(label)) for label in filled) > 1:
            return Titles([_CATMAN_CHANNEL.sub("", label) for label in labels], units)
        folded = [names.fold(label) for label in labels]
        if {"start", "increment"} in map(set, pairwise(folded)) and folded.index("increment") < len(units):
            return _rigol(labels, units, folded.index("start"), folded.index("increment"))
        if folded[:1] == ["x-axis"]:  # Keysight, whose channels are named 1 to 4
            return Titles(labels, units)
    return None


def _rigol(labels: list[str], units: list[str], start: int, increment: int) -> Titles:
    """Two columns without samples hold the first time and the step, in the row of the units."""
    step = parse_either(units[increment]) or math.nan
    rate = Rate(float(f"{1 / step:.10g}")) if 1e-12 < step < math.inf else None
    labels = ["" if i in (start, increment) else label for i, label in enumerate(labels)]
    while labels and not labels[-1]:
        labels.pop()
    return Titles(labels, [unit if names.is_unit(unit) else "" for unit in units], rate)


def side_header(rows: list[Row]) -> tuple[list[int], Titles] | None:
    """Tektronix puts each channel's settings in the first two of its six columns, beside time and value.

    Gives the columns that hold samples.
    """
    starts = [
        i for i, cell in enumerate(rows[0][1] if rows else []) if names.key(str(cell)) == "recordlength"
    ]
    if not starts or len(rows[0][1]) < starts[-1] + 5 or not is_number(rows[0][1][starts[0] + 4]):
        return None
    titles = Titles(["Time"], ["s"])
    for start in starts:
        pairs = (_texts(cells[start : start + 2]) for _, cells in rows if len(cells) > start + 1)
        settings = {names.key(name): value for name, value in pairs}
        titles.labels.append(settings.get("source", ""))
        titles.units.append(settings.get("verticalunits", ""))
    return [starts[0] + 3, *(start + 4 for start in starts)], titles


def paired_commas(above: list[Row], samples: list[Row]) -> Callable[[str], str] | None:
    """Some DynoWare 3 exports have the comma as both separator and decimal mark.

    If the names tell how many numbers a row holds, gives a function that rewrites a line with decimal points.
    """
    widths = [sum(not is_blank(cell) for cell in cells) for _, cells in above[-2:]]
    if not widths or widths[-1] < 2 or any("." in str(cell) for _, cells in samples for cell in cells):
        return None
    width = widths[-1]
    rows = [[text for text in _texts(cells) if text] for _, cells in samples if is_number(cells[0])]
    unread = sum(len(_pairings(tuple(row), width)) != 1 for row in rows[:-1])
    if 2 * sum(len(row) > width for row in rows) <= len(rows) or unread > MOST_AMBIGUOUS * len(rows):
        return None
    return functools.partial(_with_points, width=width)


def _with_points(line: str, width: int) -> str:
    """A row that can be read in several ways, or in none, becomes a row without values."""
    text = line.rstrip("\n")
    if not _BARE_CELLS.fullmatch(text):
        return line
    found = _pairings(tuple(text.replace(" ", "").rstrip(",").split(",")), width)
    return (found[0] if len(found) == 1 else ",".join(["NaN"] * width)) + line[len(text) :]


def _pairings(cells: tuple[str, ...], numbers: int) -> list[str]:
    """Ways, two at most, to read the cells as so many numbers."""
    if not numbers <= len(cells) <= 2 * numbers:
        return []
    if len(cells) == 2 * numbers:
        pairs = [f"{whole}.{decimals}" for whole, decimals in zip(cells[::2], cells[1::2], strict=True)]
        return [",".join(pairs)] if all(map(_WITH_DECIMALS.fullmatch, pairs)) else []
    ways: dict[int, list[str]] = {0: [""]}  # by the cells used so far
    for _ in range(numbers):
        before, ways = ways, {}
        for used, starts in before.items():
            for size, form in ((1, _WHOLE), (2, _WITH_DECIMALS)):
                number = ".".join(cells[used : used + size])
                if used + size <= len(cells) and form.fullmatch(number):
                    ways[used + size] = [*ways.get(used + size, []), *(f"{s},{number}" for s in starts)][:2]
    return [way[1:] for way in ways.get(len(cells), [])]
