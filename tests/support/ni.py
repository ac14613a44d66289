"""A stand-in for NI's driver, under the real `nidaqmx` package.

`python -m tests.support.ni FILE.npy ARGUMENTS` runs `chipwatch ARGUMENTS` with a device that plays the file.
"""

import re
import sys
from unittest import mock

import numpy as np
from nidaqmx import utils
from nidaqmx._library_interpreter import LibraryInterpreter
from nidaqmx.constants import AcquisitionType, FillMode, OverwriteMode
from nidaqmx.errors import DaqError, DaqReadError

# The driver's numbers for its attributes.
CHANNELS, NAME, RATE = 0x1273, 0x1276, 0x1344
OVERWRITE, OFFSET, POSITION, ACQUIRED, READ_CHANNELS = 0x1211, 0x190B, 0x1221, 0x192A, 0x217B


class Driver:
    """One device, Dev1, whose inputs play the rows of `volts`. Calls must have the real signatures."""

    def __init__(self, volts, clock_hz=None, overruns=(), vanishes_at=None):
        self.volts = volts
        self.clock_hz = clock_hz  # which it divides by a whole number
        self.overruns = dict(overruns)  # at this sample, it is so many ahead
        self.vanishes_at = vanishes_at
        self.position = self.acquired = self.open_tasks = 0
        self.absent_for = 0  # attempts

    def installed(self):
        interpreter = mock.create_autospec(LibraryInterpreter, instance=True)
        for name in dir(LibraryInterpreter):
            if not name.startswith("_") and callable(getattr(LibraryInterpreter, name)):
                unexpected = AssertionError(f"the stand-in has no {name}")
                getattr(interpreter, name).side_effect = getattr(self, name, unexpected)
        return mock.patch.object(utils, "_select_interpreter", lambda *_, **__: interpreter)

    def create_task(self, name):
        self.open_tasks += 1
        self.inputs, self.attributes, self.started = [], {OFFSET: 0}, False
        return object(), True

    def clear_task(self, task):
        self.open_tasks -= 1

    def hash_task_handle(self, task):
        return id(task)

    def create_ai_voltage_chan(self, task, physical, name, terminals, lowest, highest, units, scale):
        if self.absent_for:
            self.absent_for -= 1
            raise DaqError("Device identifier is invalid.", -200220)
        first, last = map(int, re.fullmatch(r"Dev1/ai(\d+):(\d+)", physical).groups())
        if last >= len(self.volts):
            raise DaqError("Physical channel specified does not exist on this device.", -200170)
        self.inputs, self.range, self.terminals = list(range(first, last + 1)), (lowest, highest), terminals

    def internal_get_last_created_chan(self):
        return self.get_task_attribute_string(None, CHANNELS)

    def get_task_attribute_string(self, task, attribute):
        return {NAME: "task", CHANNELS: ", ".join(f"Dev1/ai{n}" for n in self.inputs)}[attribute]

    def cfg_samp_clk_timing(self, task, rate, source, edge, mode, buffer):
        assert mode == AcquisitionType.CONTINUOUS.value
        self.rate = self.clock_hz / round(self.clock_hz / rate) if self.clock_hz else rate

    def get_timing_attribute_double(self, task, attribute):
        return {RATE: self.rate}[attribute]

    def set_read_attribute_int32(self, task, attribute, value):
        self.attributes[attribute] = value

    def get_read_attribute_uint32(self, task, attribute):
        return {READ_CHANNELS: len(self.inputs)}[attribute]

    def get_read_attribute_uint64(self, task, attribute):
        return {POSITION: self.position - self.began, ACQUIRED: self.acquired - self.began}[attribute]

    def start_task(self, task):
        self.started, self.began = True, self.position

    def read_analog_f64(self, task, count, timeout, fill_mode, array):
        assert self.started and fill_mode == FillMode.GROUP_BY_CHANNEL.value
        if self.position in self.overruns:
            self.acquired = self.position + self.overruns.pop(self.position)
            self.started = self.attributes.get(OVERWRITE) == OverwriteMode.OVERWRITE_UNREAD_SAMPLES.value
            raise DaqReadError("The application is not able to keep up.", -200279, 0)
        start = self.position + self.attributes[OFFSET]
        assert start >= self.acquired, "these samples are overwritten"
        if start == self.vanishes_at or start + count > self.volts.shape[1]:
            self.vanishes_at, self.absent_for = None, 1
            raise DaqReadError("The specified device is not present.", -88709, 0)
        array[:] = self.volts[self.inputs, start : start + count]
        self.position = self.acquired = start + count
        return array, count


if __name__ == "__main__":
    from chipwatch.cli import main

    with Driver(np.load(sys.argv.pop(1))).installed():
        main()
