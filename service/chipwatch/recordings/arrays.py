"""NumPy and MATLAB files: named vectors and matrices."""

import io
import math
import warnings
from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from chipwatch.recordings.library import library_errors
from chipwatch.recordings.names import key
from chipwatch.recordings.table import CHUNK_ROWS, Chunk, Column, Rate, Table

MAX_COLUMNS = 1000
_RATE_NAMES = {"fs", "fshz", "rate", "ratehz", "samplerate", "sampleratehz", "samplingrate", "samplingratehz"}
_RATE_NAMES |= {"samplefrequency", "samplingfrequency"}


def read_vectors(
    table: Table, vectors: Mapping[int, Any], wanted: Sequence[int]
) -> Generator[Chunk, None, None]:
    """Chunks of anything that has a length and can be sliced, as far as the shortest goes."""
    lengths = [len(vectors[position]) for position in wanted]
    length = min(lengths)
    if length < max(lengths):
        sizes = ", ".join(f"{table.title(i)} has {n}" for i, n in zip(wanted, lengths, strict=True))
        table.warn("unequal_lengths", f"the columns differ in length ({sizes}); {length} samples were read.")
    for start in range(0, length, CHUNK_ROWS):
        stop = min(start + CHUNK_ROWS, length)
        parts = []
        for position in wanted:
            part = np.asarray(vectors[position][start:stop])
            if part.dtype.kind in "Mm":
                part = (part - vectors[position][0]) / np.timedelta64(1, "s")
            with np.errstate(all="ignore"):
                parts.append(part.astype(np.float64))
        yield Chunk(np.column_stack(parts), np.arange(start + 1, stop + 1), stop / length)


class ArrayTable(Table):
    row_word = "sample"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.columns = []
        self._vectors: dict[int, NDArray[Any]] = {}
        self._rates: dict[str, Rate] = {}
        with library_errors(self):
            for name, value in self.load().items():
                self._add("", name, value)
        if not self.columns:
            raise self.error("no_samples", "it holds no vector or matrix of real numbers.")
        self.columns = [
            replace(column, rate=self._rates.get(column.group) or self._rates.get(""))
            for column in self.columns
        ]

    def load(self) -> Mapping[str, Any]:
        raise NotImplementedError

    def _add(self, group: str, name: str, value: Any) -> None:
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, dict):
            for field, member in value.items():
                self._add(f"{group}/{name}".strip("/"), field, member)
            return
        if not isinstance(value, np.ndarray | np.generic | int | float):
            return
        array = np.squeeze(value)
        if array.dtype.kind not in "fiuMm" or array.size == 0:
            return
        if array.ndim == 0:
            self._note_rate(group, name, array)
        elif array.ndim == 1:
            self._add_vector(Column(name, length=len(array), group=group, stated_unit=unit_of(array)), array)
        elif array.ndim == 2 and min(array.shape) <= MAX_COLUMNS:
            by_channel = array.T if array.shape[0] >= array.shape[1] else array
            for number, vector in enumerate(by_channel, 1):
                label = f"{name}:{number}" if name else ""
                self._add_vector(Column(label, length=len(vector), group=group), vector)

    def _note_rate(self, group: str, name: str, value: NDArray[Any]) -> None:
        if value.dtype.kind in "fiu" and 0 < (number := float(value)) < math.inf:
            if key(name) in _RATE_NAMES:
                self._rates[group] = Rate(number)
            elif key(name) == "dt":
                self._rates.setdefault(group, Rate(round(1 / number, 6)))

    def _add_vector(self, column: Column, vector: NDArray[Any]) -> None:
        self._vectors[len(self.columns)] = vector
        self.columns.append(column)

    def chunks(self, wanted: Sequence[int]) -> Generator[Chunk, None, None]:
        return read_vectors(self, self._vectors, wanted)


def unit_of(vector: Any) -> str:
    """Dates and durations are read as seconds."""
    return "s" if vector.dtype.kind in "Mm" else ""


class NpyTable(ArrayTable):
    format = "NumPy array"

    def load(self) -> Mapping[str, Any]:
        layout = np.lib.format
        with self.path.open("rb") as binary:
            old = layout.read_magic(binary) == (1, 0)
            shape, by_column, dtype = (layout.read_array_header_1_0 if old else layout.read_array_header_2_0)(
                binary
            )
            offset = binary.tell()
        if dtype.hasobject:
            raise self.error(
                "invalid_file", "it holds pickled Python objects. Save a plain array of numbers."
            )
        if not shape or 0 in shape:
            return {}
        order: Literal["C", "F"] = "F" if by_column else "C"
        held = (self.path.stat().st_size - offset) // dtype.itemsize
        if held < math.prod(shape):
            # Only whole rows of the slowest axis are left: samples, or else channels.
            slow = len(shape) - 1 if by_column else 0
            whole = held // (math.prod(shape) // shape[slow])
            if shape[slow] != max(shape) or whole < math.prod(shape) // shape[slow]:
                raise self.error(
                    "invalid_file", "the file is cut off, and some channels are lost altogether."
                )
            self.warn("cut_off", f"the file is cut off; {whole} of {shape[slow]} samples were read.")
            shape = (*shape[:slow], whole, *shape[slow + 1 :])
        return {"": np.memmap(self.path, dtype, "r", offset, shape, order)}


class NpzTable(ArrayTable):
    format = "NumPy archive"

    def load(self) -> Mapping[str, Any]:
        arrays = {}
        with self.path.open("rb") as binary, np.load(binary, allow_pickle=False) as archive:
            for name in archive.files:
                try:
                    arrays[name] = archive[name]
                except ValueError as error:
                    if "allow_pickle" not in str(error):  # pickles can run code, so they stay unread
                        raise
        return arrays


class MatTable(ArrayTable):
    format = "MATLAB file"

    def load(self) -> Mapping[str, Any]:
        from scipy.io import loadmat

        data = self.path.read_bytes()
        if data.startswith(b"MATLAB 7.3"):
            raise self.error("unknown_format", "version 7.3 is not read. In MATLAB: save('name.mat', '-v7').")
        if data.startswith(b"MATLAB") and (whole := _whole_variables(data)) < len(data):
            if whole <= 128:
                raise self.error("invalid_file", "the file is cut off within its first variable.")
            self.warn("cut_off", "the file is cut off; only the variables before the cut were read.")
            data = data[:whole]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about objects, which are not read
            variables = loadmat(io.BytesIO(data), simplify_cells=True)
        return {name: value for name, value in variables.items() if not name.startswith("__")}


def _whole_variables(data: bytes) -> int:
    """Where the last whole variable ends. After 128 bytes of header, each is a type, a size and its bytes."""
    order: Literal["little", "big"] = "little" if data[126:128] == b"IM" else "big"
    end = 128
    while (following := end + 8 + int.from_bytes(data[end + 4 : end + 8], order)) <= len(data):
        end = following
    return end
