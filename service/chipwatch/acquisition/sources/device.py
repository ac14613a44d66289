"""The interface of a sampling device."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from chipwatch.recordings.table import Column, Floats


@dataclass(frozen=True, slots=True)
class Scans:
    """Consecutive samples. `index` counts from the stream's start, and jumps over what was lost."""

    index: int
    values: Floats  # a row for each sample, and a column for each channel


@dataclass(frozen=True, slots=True)
class Stream:
    columns: list[Column]
    scans: Iterator[Scans]  # has no end but LinkError


class Device(Protocol):
    name: str

    def stream(self) -> AbstractContextManager[Stream]:
        """Raises LinkError for what may pass, and InputError for settings that the device cannot have."""
