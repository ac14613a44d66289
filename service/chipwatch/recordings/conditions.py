"""A series of recordings: which files it has, and the table that gives each its conditions and flank wear."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from chipwatch.config import TypedCut
from chipwatch.errors import InputError
from chipwatch.protocol.results import Notice
from chipwatch.recordings import names
from chipwatch.recordings.cells import AmbiguousCellError, Row, decimal_mark, is_blank, parse
from chipwatch.recordings.delimited import split
from chipwatch.recordings.encoding import decoded

SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".asc", ".lvm", ".tdms", ".mat", ".npy", ".npz", ".xlsx", ".dwd"}
MAX_CHARACTERS = 1 << 24
MOST_VB_MM = 3.0
"""Flank wear without a unit is in mm if no value is higher, and else in µm."""

_FILE = {"file", "filename", "recording"}
_VB_UM = {"vb": None, "vbmm": 1000.0, "vbum": 1.0, "vbμm": 1.0}
_CUTTING_S = {"cuttingtimes": 1.0, "cuttingtimemin": 60.0}
_CUT = {names.key(key): key for key in TypedCut.model_fields} | {"rpm": "spindle_rpm"}
_CUT |= {"fzmm": "feed_per_tooth_mm", "apmm": "axial_depth_mm", "aemm": "radial_depth_mm"}
_CUT |= {"vfmmmin": "feed_mm_per_min", "feedmmmin": "feed_mm_per_min", "vcmmin": "cutting_speed_m_per_min"}


def natural_order(path: Path) -> list[tuple[str, int]]:
    """`cut2` before `cut10`."""
    parts = re.findall(r"(\D*)(\d{0,30})", str(path.with_suffix("")).casefold())
    return [(text, int(digits or -1)) for text, digits in parts]


def files_of(paths: Sequence[Path], apart_from: Iterable[Path] = ()) -> list[Path]:
    """Folders give their recordings. A list in alphabetical order is a shell's, and is sorted anew."""
    taken, listed = {path.resolve() for path in apart_from}, [str(path) for path in paths]
    if listed in (sorted(listed), sorted(listed, key=str.casefold), sorted(listed, key=names.key)):
        paths = sorted(
            paths, key=lambda path: natural_order(path.absolute() / "_._" if path.is_dir() else path)
        )
    files = []
    for path in paths:
        found = [path]
        if path.is_dir():
            try:
                found = [each for each in sorted(path.iterdir()) if each.suffix.lower() in SUFFIXES]
            except OSError as error:
                raise InputError("unreadable_file", f"{path}: {error.strerror or error}") from None
            found = [each for each in found if each.is_file() and not each.name.startswith((".", "~$"))]
        files += [each for each in sorted(found, key=natural_order) if each.resolve() not in taken]
    if not files:
        endings = " ".join(sorted(SUFFIXES - {".dwd"}))
        raise InputError(
            "no_samples", f"{', '.join(listed[:5]) or 'the list'} holds no recording ({endings})."
        )
    return files


@dataclass
class Entry:
    cut: dict[str, float | str] = field(default_factory=dict)
    vb_um: float | None = None
    cutting_time_s: float | None = None


class Conditions:
    """Delimited text with a `file` column. An empty cell leaves the configuration's value."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._entries: dict[str, Entry] = {}
        self.notices: list[Notice] = []
        titles, rows, comma_is_usual = self._read()
        keys = [names.key(title) for title in titles]
        try:
            self._decimal = decimal_mark(rows, comma_is_usual) or "."
        except AmbiguousCellError as error:
            raise self._error(str(error), error.line) from None
        for line, cells in rows:
            if not all(map(is_blank, cells[len(keys) :])):
                raise self._error(f"{len(cells)} cells where {len(keys)} are expected.", line)
            self._add(line, {key: str(cell).strip() for key, cell in zip(keys, cells, strict=False)})
        worn = [entry for entry in self._entries.values() if entry.vb_um is not None]
        if "vb" in keys and all((entry.vb_um or 0) <= MOST_VB_MM for entry in worn):
            for entry in worn:
                entry.vb_um = 1000 * (entry.vb_um or 0)
        if unknown := [
            t
            for t, key in zip(titles, keys, strict=True)
            if key and key not in {*_FILE, *_VB_UM, *_CUTTING_S, *_CUT}
        ]:
            self._warn(
                f"these columns were not used: {', '.join(unknown)[:200]}. Name them like the keys of [cut]."
            )

    def _read(self) -> tuple[list[str], list[Row], bool]:
        try:
            with self._path.open("rb") as binary, decoded(binary) as stream:
                text = stream.read(MAX_CHARACTERS)
        except OSError as error:
            raise InputError("unreadable_file", f"{self._path}: {error.strerror or error}") from None
        lines = [] if "\0" in text else [line[:4000] for line in text.split("\n")]
        for at, line in enumerate(lines[:50]):
            separator = max(",;\t|", key=line.count)
            titles = [str(cell).strip() for cell in split(line, separator)]
            if len(titles) > 1 and _FILE & set(map(names.key, titles)):
                rows = ((n, split(row, separator)) for n, row in enumerate(lines[at + 1 :], at + 2))
                kept = [(n, cells) for n, cells in rows if not all(map(is_blank, cells)) and cells != ["```"]]
                return titles, kept, separator == ";"
        raise self._error("it must be CSV, with a column named file and one for each condition or for VB.", 1)

    def _add(self, line: int, cells: dict[str, str]) -> None:
        name = _normal(next((cells[key] for key in _FILE if cells.get(key)), ""))
        if not name or name in self._entries:
            raise self._error("it names a file a second time." if name else "it names no file.", line)
        entry = self._entries[name] = Entry()
        for key, text in cells.items():
            if key == "direction" and text:
                entry.cut[key] = text
            elif key in _CUT or key in _VB_UM or key in _CUTTING_S:
                if (value := parse(text, self._decimal)) is None:
                    raise self._error(f"'{text[:40]}' is not a number.", line)
                if math.isfinite(value) and key in _CUT:
                    entry.cut[_CUT[key]] = value
                elif math.isfinite(value) and key in _CUTTING_S:
                    entry.cutting_time_s = value * _CUTTING_S[key]
                elif math.isfinite(value):
                    entry.vb_um = value * (_VB_UM[key] or 1.0)

    def for_files(self, files: Sequence[Path]) -> list[Entry]:
        """A row has the file's path from the table's folder, or its name with or without the ending."""
        found = []
        for file in files:
            beside = os.path.relpath(file, self._path.parent) if file.drive == self._path.drive else file.name
            spellings = map(_normal, (beside, str(file), file.name, file.stem))
            found.append(next((self._entries[name] for name in spellings if name in self._entries), None))
        if absent := [file.name for file, entry in zip(files, found, strict=True) if entry is None]:
            more = f" and {len(absent) - 5} more" if len(absent) > 5 else ""
            self._warn(
                f"it has no row for {', '.join(absent[:5])}{more}. The configuration was used for them."
            )
        return [entry or Entry() for entry in found]

    def _warn(self, message: str) -> None:
        self.notices.append(Notice(code="conditions", message=f"{self._path.name}: {message}"))

    def _error(self, message: str, line: int) -> InputError:
        return InputError("invalid_file", f"{self._path}, line {line}: {message}")


def _normal(name: str) -> str:
    return names.fold(name).replace("\\", "/").removeprefix("./")
