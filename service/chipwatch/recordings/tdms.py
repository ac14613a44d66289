"""LabVIEW's binary TDMS files."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from chipwatch.recordings.arrays import read_vectors, unit_of
from chipwatch.recordings.library import library_errors, require
from chipwatch.recordings.names import SECONDS, fold
from chipwatch.recordings.table import Chunk, Column, Rate, Table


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
            if file.file_status.incomplete_final_segment:
                self.warn("cut_off", "the file is cut off, and was read as far as it is whole.")
        if not self.columns:
            raise self.error("no_samples", "it holds no channel of numbers, or is cut off before the first.")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        nptdms = require("nptdms", self)
        # Given the open file, the library leaves a .tdms_index beside it alone: that may be stale.
        with library_errors(self), self.path.open("rb") as binary, nptdms.TdmsFile.open(binary) as file:
            yield file

    def chunks(self, wanted: Sequence[int]) -> Generator[Chunk, None, None]:
        with self._open() as file:
            yield from read_vectors(self, dict(enumerate(_channels(file))), wanted)
