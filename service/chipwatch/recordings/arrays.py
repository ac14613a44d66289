"""NumPy and MATLAB files: named vectors and matrices."""

import ast
import math
from collections.abc import Generator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.typing import NDArray

from chipwatch.recordings.library import library_errors
from chipwatch.recordings.matlab import load_variables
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
        parts = {}
        for position in set(wanted):
            part = np.asarray(vectors[position][start:stop])
            if part.dtype.kind in "Mm":
                part = (part - vectors[position][0]) / np.timedelta64(1, "s")
            with np.errstate(all="ignore"):
                parts[position] = part.astype(np.float64)
        yield Chunk(
            np.column_stack([parts[i] for i in wanted]), np.arange(start + 1, stop + 1), stop / length
        )


class ArrayTable(Table):
    row_word = "sample"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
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
        if isinstance(value, list):
            self._add_each(group, name, value)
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

    def _add_each(self, group: str, name: str, members: list[Any]) -> None:
        """A MATLAB cell or struct array: one member for each sample, each channel or each measurement."""
        structs = [member for member in members if isinstance(member, dict)]
        fields = [value for struct in structs for value in struct.values()]
        if structs and not any(isinstance(v, dict | list) or np.size(v) > 1 for v in fields if v is not None):
            cells = {field: [struct.get(field) for struct in structs] for field in structs[0]}
            numbers = {f: [v if isinstance(v, int | float) else np.nan for v in cells[f]] for f in cells}
            self._add(group, name, {f: np.array(v) for f, v in numbers.items() if not np.isnan(v).all()})
            return
        for number, member in enumerate(members[:MAX_COLUMNS], 1):
            if not (isinstance(member, dict) and self._add_labelled(group, member)):
                self._add(group, f"{name}({number})", member)

    def _add_labelled(self, group: str, struct: dict[str, Any]) -> bool:
        """A struct that is one channel: its name, perhaps its unit, and one vector."""
        texts = {key(field): value for field, value in struct.items() if isinstance(value, str)}
        vectors = [value for value in struct.values() if isinstance(value, np.ndarray) and value.size > 1]
        label = texts.get("name") or texts.get("label")
        if not label or len(vectors) != 1 or vectors[0].ndim != 1:
            return False
        unit = texts.get("unit") or texts.get("units", "")
        self._add_vector(Column(label, unit, length=len(vectors[0]), group=group), vectors[0])
        for field, value in struct.items():
            if isinstance(value, int | float):
                self._add(group, field, value)
        return True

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


class MemoryTable(ArrayTable):
    """A mapping of arrays, a data frame or a matrix, as given to `chipwatch.identify`."""

    format = "arrays"

    def __init__(self, data: Any, name: str) -> None:
        self._data = data
        super().__init__(Path(name))

    def load(self) -> Mapping[str, Any]:
        data = self._data
        if isinstance(data, np.ndarray):
            return {"": _as_array(data)}
        if isinstance(data, Mapping):
            return {str(name): _as_array(value) for name, value in data.items()}
        arrays = {str(name): _as_array(data[name]) for name in data.columns}
        index = _as_array(getattr(data, "index", ()))
        if index.dtype.kind in "fMm" and index.size:  # a frame that is indexed by its time
            arrays.setdefault(str(data.index.name or "time"), index)
        return arrays


def _as_array(value: Any) -> NDArray[Any]:
    """Masked values and None become NaN."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "fiu":
        return np.asarray(np.ma.filled(value.astype(np.float64), np.nan))
    array = np.asarray(value)
    if array.dtype.kind == "O":
        with suppress(TypeError, ValueError):
            return array.astype(np.float64)
    return array


def _npy_header(binary: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """NumPy has no public reader for version 3, which is version 2 with its field names in UTF-8."""
    layout = np.lib.format
    version = layout.read_magic(binary)
    if version < (3, 0):
        return (layout.read_array_header_1_0 if version == (1, 0) else layout.read_array_header_2_0)(binary)
    size = min(int.from_bytes(binary.read(4), "little"), 1 << 16)
    header = ast.literal_eval(binary.read(size).decode())
    return header["shape"], header["fortran_order"], layout.descr_to_dtype(header["descr"])


class NpyTable(ArrayTable):
    format = "NumPy array"

    def load(self) -> Mapping[str, Any]:
        with self.path.open("rb") as binary:
            shape, by_column, dtype = _npy_header(binary)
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
        data = self.path.read_bytes()
        if data.startswith(b"MATLAB 7.3"):
            raise self.error("unknown_format", "version 7.3 is not read. In MATLAB: save('name.mat', '-v7').")
        if data.startswith(b"MATLAB") and (whole := _whole_variables(data)) < len(data):
            if whole <= 128:
                raise self.error("invalid_file", "the file is cut off within its first variable.")
            self.warn("cut_off", "the file is cut off; only the variables before the cut were read.")
            data = data[:whole]
        return load_variables(data)


def _whole_variables(data: bytes) -> int:
    """Where the last whole variable ends. After 128 bytes of header, each is a type, a size and its bytes."""
    order: Literal["little", "big"] = "little" if data[126:128] == b"IM" else "big"
    end = 128
    while (following := end + 8 + int.from_bytes(data[end + 4 : end + 8], order)) <= len(data):
        end = following
    return end
