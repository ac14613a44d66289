"""LabVIEW's binary TDMS files."""

import logging
import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from chipwatch.recordings.arrays import read_vectors, unit_of
from chipwatch.recordings.library import library_errors, require
from chipwatch.recordings.names import SECONDS, fold
from chipwatch.recordings.table import Chunk, Column, Rate, Table

_BIG_ENDIAN = 1 << 6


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


def _ends_with_a_segment(path: Path) -> bool:
    """Each segment starts with 28 bytes: a tag, flags, a version and the length of the rest."""
    end, size = 0, path.stat().st_size
    with path.open("rb") as binary:
        while end < size:
            binary.seek(end)
            lead = binary.read(28).ljust(28, b"\0")
            end += 28 + int.from_bytes(lead[12:20], "big" if lead[4] & _BIG_ENDIAN else "little")
    return end == size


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
        if not _ends_with_a_segment(path):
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
        with self._open() as file:
            yield from read_vectors(self, dict(enumerate(_channels(file))), wanted)
