"""Analogue voltage inputs through NI-DAQmx."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import nidaqmx
import numpy as np
from nidaqmx import errors
from nidaqmx.constants import AcquisitionType, OverwriteMode, TerminalConfiguration
from nidaqmx.stream_readers import AnalogMultiChannelReader

from chipwatch.acquisition.link import LinkError
from chipwatch.acquisition.settings import SourceSettings
from chipwatch.acquisition.sources.device import Scans, Stream
from chipwatch.errors import InputError
from chipwatch.recordings.table import Column, Rate

READ_S = 0.1  # NI advises about ten reads a second
BUFFER_S = 10.0
TIMEOUT_S = 2.0

_OVERWRITTEN = -200279
# The driver's codes for a range or a rate that the device cannot have, and for a channel that it lacks.
_BAD_SETTINGS = {-200077, -200081, -200332, -200086, -200170}
_TERMINALS = {
    "default": TerminalConfiguration.DEFAULT,
    "differential": TerminalConfiguration.DIFF,
    "rse": TerminalConfiguration.RSE,
    "nrse": TerminalConfiguration.NRSE,
    "pseudo_differential": TerminalConfiguration.PSEUDO_DIFF,
}


class NiDaq:
    def __init__(self, channels: str, settings: SourceSettings, rate_hz: float) -> None:
        self.name = f"NI {channels}"
        self._channels = channels
        self._settings = settings
        self._rate_hz = rate_hz

    @contextmanager
    def stream(self) -> Iterator[Stream]:
        try:
            task = nidaqmx.Task()
            try:
                self._configure(task)
                columns = [Column(name.rpartition("/")[2], "V") for name in task.channel_names]
                task.start()
                yield Stream(columns, self._scans(task, len(columns)))
            finally:
                with suppress(errors.DaqError):  # of a device that is gone
                    task.close()
        except (errors.DaqNotFoundError, errors.DaqNotSupportedError) as error:
            raise InputError("no_driver", f"{self.name}: {_first_line(error)}") from None
        except errors.DaqError as error:
            if error.error_code in _BAD_SETTINGS:
                raise InputError("invalid_config", f"{self.name}: {' '.join(str(error).split())}") from None
            raise LinkError(f"{_first_line(error).rstrip('.')} (error {error.error_code})") from None

    def _configure(self, task: Any) -> None:
        limit = self._settings.range_v
        task.ai_channels.add_ai_voltage_chan(
            self._channels,
            terminal_config=_TERMINALS[self._settings.terminals],
            min_val=-limit,
            max_val=limit,
        )
        task.timing.cfg_samp_clk_timing(
            self._rate_hz,
            sample_mode=AcquisitionType.CONTINUOUS,
            samps_per_chan=round(BUFFER_S * self._rate_hz),
        )
        # The task then outlives an overrun, and its own count tells how many samples were lost.
        task.in_stream.overwrite = OverwriteMode.OVERWRITE_UNREAD_SAMPLES
        actual_hz = task.timing.samp_clk_rate
        if not Rate(actual_hz).agrees_with(self._rate_hz):
            raise InputError(
                "sample_rate_conflict",
                f"{self.name} cannot sample at {self._rate_hz:g} Hz. "
                f"Set signal.sample_rate_hz = {actual_hz:.9g}",
            )

    def _scans(self, task: Any, channels: int) -> Iterator[Scans]:
        source = task.in_stream
        reader = AnalogMultiChannelReader(source)
        count = max(round(READ_S * self._rate_hz), 1)
        index = 0
        while True:
            values = np.empty((channels, count))
            try:
                reader.read_many_sample(values, count, TIMEOUT_S)
            except errors.DaqError as error:
                if error.error_code != _OVERWRITTEN:
                    raise
                index = source.total_samp_per_chan_acquired
                source.offset = index - source.curr_read_pos
                reader.read_many_sample(values, count, TIMEOUT_S)
                source.offset = 0
            yield Scans(index, values.T)
            index += count


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
