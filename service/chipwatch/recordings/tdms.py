"""LabVIEW's binary TDMS files."""

import logging
import math
import re
import struct
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from chipwatch.recordings.arrays import read_vectors, unit_of
from chipwatch.recordings.library import library_errors, require
from chipwatch.recordings.names import SECONDS, fold
from chipwatch.recordings.table import Chunk, Column, Rate, Table

_BIG_ENDIAN = 1 << 6
_PATH_OR_PROPERTY = re.compile(rb"(?:/'(?:[^'\0]|'')*'){1,2}|wf_increment|unit_string")


def _channels(file: Any) -> list[Any]:
    channels = [channel for group in file.groups() for channel in group.channels()]
    return [channel for channel in channels if len(channel) and channel.dtype.kind in "fiuM"]


def _rate(properties: dict[str, Any]) -> Rate | None:
    step = properties.get("wf_increment")
    # LabVIEW writes a step of 1 for values that have no timing.
    if not isinstance(step, float) or not 0 < step < math.inf or step == 1:
        return None
    seconds = SECONDS.get(fold(str(properties.get("wf_xunit_string") or "s")))
    return None if seconds is None else Rate(float(f"{1 / (step * seconds):.10g}"))


@dataclass
class _Segments:
    """What npTDMS does not tell, since it keeps only the last value of each property."""

    whole: bool = True
    changes: dict[str, str] = field(default_factory=dict)
    """By a channel's path: how its rate or unit changes along the file."""


def _survey(path: Path) -> _Segments:
    """Each segment starts with 28 bytes: a tag, flags, a version, its length and that of its properties."""
    found, end, size = _Segments(), 0, path.stat().st_size
    first: dict[tuple[str, str], str] = {}
    with path.open("rb") as binary:
        while end < size:
            binary.seek(end)
            lead = binary.read(28).ljust(28, b"\0")
            order = ">" if lead[4] & _BIG_ENDIAN else "<"
            length, described = struct.unpack(f"{order}QQ", lead[12:])
            for channel, what, value in _properties(binary.read(min(described, size - end)), order):
                if first.setdefault((channel, what), value) != value:
                    change = f"its {what} changes from {first[channel, what]} to {value}"
                    found.changes.setdefault(channel, change)
            end += 28 + length
    found.whole = end == size
    return found


def _properties(data: bytes, order: str) -> Iterator[tuple[str, str, str]]:
    """Each property follows its channel's path, and is a name, a type and a value."""
    channel = ""
    for match in _PATH_OR_PROPERTY.finditer(data):
        value = data[match.end() + 4 : match.end() + 104]
        if match[0].startswith(b"/"):
            channel = match[0].decode(errors="replace")
        elif match[0] == b"unit_string" and len(value) >= 4:
            unit = value[4 : 4 + struct.unpack_from(f"{order}I", value)[0]].decode(errors="replace")
            yield from [(channel, "unit", unit)] if unit else []
        elif len(value) >= 8 and 0 < (step := struct.unpack_from(f"{order}d", value)[0]) != 1:
            yield channel, "sample rate", f"{1 / step:.5g} Hz"


class _Stream:
    """A channel that is sliced from its start to its end.

    The library reads a whole write of the file again for each slice, and one write may hold all of it.
    """

    def __init__(self, channel: Any) -> None:
        self._channel, self._writes = channel, channel.data_chunks()
        self._held = np.empty(0, channel.dtype)
        self._first: Any = None

    def __len__(self) -> int:
        return len(self._channel)

    def __getitem__(self, part: slice | int) -> Any:
        if isinstance(part, int):
            return self._first
        count, parts = part.stop - part.start, [self._held]
        held = len(self._held)
        while held < count:
            parts.append(next(self._writes)[:])
            held += len(parts[-1])
        values = np.concatenate(parts) if len(parts) > 1 else self._held
        if part.start == 0:
            self._first = values[0]
        self._held = values[count:]
        return values[:count]


class TdmsTable(Table):
    format = "TDMS file"
    row_word = "sample"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._open() as file:
            channels = _channels(file)
            several_groups = len({channel.group_name for channel in channels}) > 1
            self.columns = [
                Column(
                    channel.name,
                    unit_of(channel) or str(channel.properties.get("unit_string", "")),
                    _rate(channel.properties),
                    len(channel),
                    channel.group_name if several_groups else "",
                )
                for channel in channels
            ]
            segments = _survey(path)
            self._changes = [segments.changes.get(channel.path) for channel in channels]
        if not segments.whole:
            self.warn("cut_off", "the file is cut off, and was read as far as it is whole.")
        if not self.columns:
            raise self.error("no_samples", "it holds no channel of numbers, or is cut off before the first.")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        nptdms = require("nptdms", self)
        for name in ("nptdms.reader", "nptdms.tdms_segment"):  # they print of a cut-off file at every read
            logging.getLogger(name).setLevel(logging.ERROR)
        # Given the open file, the library leaves a .tdms_index beside it alone: that may be stale.
        with library_errors(self), self.path.open("rb") as binary, nptdms.TdmsFile.open(binary) as file:
            yield file

    def chunks(self, wanted: Sequence[int]) -> Generator[Chunk, None, None]:
        for position in wanted:
            if change := self._changes[position]:
                message = (
                    f"channel {self.title(position)}: {change} along the file. Save each part by itself."
                )
                raise self.error("ambiguous_file", message)
        with ExitStack() as files:  # one for each channel, since each keeps its own place
            streams = {i: _Stream(_channels(files.enter_context(self._open()))[i]) for i in wanted}
            yield from read_vectors(self, streams, wanted)
