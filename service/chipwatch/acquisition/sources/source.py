"""The interface of a source of samples, and which one a name on the command line stands for.

Channels are chosen, summed and scaled by the code that does it for the columns of a file, so that a source
gives the samples that `replay` would.
"""

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from chipwatch.acquisition.link import require
from chipwatch.acquisition.settings import SourceSettings
from chipwatch.acquisition.sources.device import Device, Scans
from chipwatch.acquisition.sources.text import PipedText
from chipwatch.config import SessionConfig
from chipwatch.errors import InputError
from chipwatch.recordings.columns import NONE, Choice
from chipwatch.recordings.config_file import Settings
from chipwatch.recordings.recording import Recording, numbered_chunks, open_recording
from chipwatch.recordings.sums import Channel
from chipwatch.recordings.table import Chunk, Column, Table


@dataclass(frozen=True)
class Connection:
    wiring: Recording
    scans: Iterator[Scans]  # their channels are the forces, and then the angle or the tacho if there is one


class Source(Protocol):
    name: str
    config: SessionConfig
    waits: bool  # a pipe does; a device samples on, whether or not it is read

    def connect(self) -> AbstractContextManager[Connection]:
        """Raises LinkError for what may pass, and InputError for what will not."""


def open_source(name: str, session: Settings, settings: SourceSettings) -> Source:
    if name == "-":
        return TextSource(PipedText(Path("standard input"), 0), session, settings.choice)
    rate_hz = session.config().signal.sample_rate_hz
    device: Device
    if name.startswith("labamp:"):
        from chipwatch.acquisition.sources.labamp import LabAmp

        device = LabAmp(name, settings, rate_hz)
    elif name.startswith("ni:") and (channels := name.removeprefix("ni:").lstrip("/")):
        require("nidaqmx", "ni", "An NI device")
        from chipwatch.acquisition.sources.nidaq import NiDaq

        device = NiDaq(channels, settings, rate_hz)
    else:
        advice = " To send a file, use `chipwatch replay`." if Path(name).suffix[1:].isalpha() else ""
        message = f"SOURCE must be labamp://HOST, ni:Dev1/ai0:2, or - for standard input.{advice}"
        raise InputError("invalid_option", message)
    return DeviceSource(device, session, settings.choice)


class TextSource:
    waits = True

    def __init__(self, text: PipedText, session: Settings, choice: Choice) -> None:
        self.name = "Standard input"
        self._text = text
        self._wiring = _wire(text, session, choice)
        self.config = self._wiring.config

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        self._text.follow()
        yield Connection(self._wiring, self._scans())

    def _scans(self) -> Iterator[Scans]:
        """A row that lacks a value is left out, as it is in a file."""
        channels = _channels(self._wiring)
        wanted = [column for channel in channels for column in channel.columns]
        rate_hz = self.config.signal.sample_rate_hz
        for numbers, chunk in numbered_chunks(self._text, wanted, self._wiring.timing, rate_hz):
            whole = np.isfinite(chunk.values).all(axis=1)
            numbers, rows = numbers[whole], chunk.values[whole]
            values = np.column_stack([channel.values(rows, wanted) for channel in channels])
            starts = np.flatnonzero(np.diff(numbers, prepend=-2) > 1)
            for start, run in zip(starts, np.split(values, starts)[1:], strict=True):
                yield Scans(int(numbers[start]), run)


class DeviceSource:
    waits = False

    def __init__(self, device: Device, session: Settings, choice: Choice) -> None:
        self.name = device.name
        self.config = session.config()
        self._device = device
        self._session = session
        self._choice = replace(choice, time=NONE)

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        with self._device.stream() as stream:
            table = _Inputs(self.name, stream.columns)
            wiring = _wire(table, self._session, self._choice)
            channels = _channels(wiring)
            for column in (column for channel in channels for column in channel.columns):
                if not table.columns[column].has_numbers:
                    message = f"input {column + 1} is not enabled for DAQ. List it in source.channels."
                    raise table.error("unknown_column", message)
            unit = table.columns[channels[0].columns[0]].unit
            # A scale of 1 may be meant for the amplifier's user-defined unit, but hardly for volts.
            if "unit" in table.notices and (unit == "V" or "scale" not in self._session.section("signal")):
                message = f"its channels are in {unit}. Set signal.scale to the newtons per {unit}."
                raise table.error("invalid_config", message)
            yield Connection(
                wiring,
                (
                    Scans(scans.index, np.column_stack([c.values(scans.values) for c in channels]))
                    for scans in stream.scans
                    if len(scans.values)
                ),
            )


class _Inputs(Table):
    """A device's channels, to choose among. Their values come as scans."""

    format = "device"

    def __init__(self, name: str, columns: list[Column]) -> None:
        super().__init__(Path(name), columns)

    def chunks(self, wanted: Sequence[int]) -> Generator[Chunk, None, None]:
        yield from ()


def _channels(wiring: Recording) -> list[Channel]:
    return [*wiring.forces, *filter(None, (wiring.angle, wiring.tacho))]


def _wire(table: Table, session: Settings, choice: Choice) -> Recording:
    try:
        return open_recording(table, session, choice)
    except InputError as error:
        raise InputError(error.code, as_keys(error.message)) from None


def as_keys(message: str) -> str:
    """What the file commands take as flags is a key of the TOML here."""
    message = re.sub(r"--(x|y|z|angle|tacho|time)\b(-deg)?", r"source.\1\2", message)
    return re.sub(r"(?:pass )?--scale", "signal.scale", message).replace("tacho-deg", "tacho_deg")
