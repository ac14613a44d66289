"""What every reader gives: columns of numbers, read in chunks."""

import re
from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from chipwatch.errors import InputError
from chipwatch.protocol.results import Notice
from chipwatch.recordings import names

CHUNK_ROWS = 1 << 14

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Rate:
    """A sample rate, and the relative error that the file's rounding leaves in it."""

    hz: float
    tolerance: float = 0.0

    def agrees_with(self, hz: float) -> bool:
        return abs(hz / self.hz - 1) <= max(self.tolerance, 5e-4)


@dataclass(frozen=True)
class Column:
    label: str = ""
    """As written in the file; empty if the file has no names."""
    stated_unit: str = ""
    """From a units row or a property, as opposed to the label."""
    rate: Rate | None = None
    length: int | None = None
    """Known in advance only in formats where columns can differ in it."""
    group: str = ""
    """The TDMS group or MATLAB structure that holds it."""
    has_numbers: bool = True

    @property
    def name(self) -> str:
        return f"{self.group}/{self.label}" if self.group else self.label

    @property
    def unit(self) -> str:
        return self.stated_unit or names.split_unit(self.label)[1]

    @property
    def key(self) -> str:
        return names.key(names.split_unit(self.label)[0])


@dataclass(frozen=True)
class Chunk:
    values: Floats
    """One row a sample, one column for each that was asked for. NaN where a cell is empty."""
    lines: Integers
    """Each row's place in the file, from 1, for messages."""
    progress: float
    """The share of the file read so far."""
    cycle_start: int = 0
    """The number of the first sample since the time last began anew."""


class Columns:
    """The named columns of a file or of a live source, and what is to be said about them."""

    row_word = "line"
    mentions_kilonewtons = False

    def __init__(self, path: Path, columns: Sequence[Column] = ()) -> None:
        self.path = path
        self.columns = list(columns)
        self.notices: dict[str, Notice] = {}

    def warn(self, code: str, message: str) -> None:
        self.notices[code] = Notice(code=code, message=f"{self.path.name}: {message}")

    def error(self, code: str, message: str, line: int | None = None) -> InputError:
        where = "" if line is None else f", {self.row_word} {line}"
        return InputError(code, f"{self.path}{where}: {message}")

    def title(self, position: int) -> str:
        """`2 (Fx)`: a column as messages name it."""
        name = re.sub(r"\s+", " ", self.columns[position].name)[:60]
        return f"{position + 1} ({name})" if name else str(position + 1)

    def listing(self) -> str:
        titles = [self.title(i) for i, column in enumerate(self.columns) if column.has_numbers]
        return ", ".join(titles[:40]) + (f" and {len(titles) - 40} more" if len(titles) > 40 else "")


class Table(Columns, ABC):
    """A recording's columns. It holds no open file between reads, and can be read more than once."""

    format: str

    @abstractmethod
    def chunks(self, wanted: Sequence[int]) -> Generator[Chunk, None, None]:
        """The columns at these positions (from 0), in chunks of at least one row."""
