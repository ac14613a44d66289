"""The virtual dynamometer: a scenario in, measured samples and their truth out."""

from collections.abc import Iterator
from functools import cached_property
from itertools import count

import numpy as np

from chipwatch.errors import InputError
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import Command
from chipwatch_sim.coefficients import Floats
from chipwatch_sim.control import announcements
from chipwatch_sim.part.machining import Machining
from chipwatch_sim.process import Process
from chipwatch_sim.record import Record, join, regroup, to_messages
from chipwatch_sim.response import Response
from chipwatch_sim.scenario import Scenario
from chipwatch_sim.sensor import Sensor, mount, on_table

# Samples are always computed in these same chunks, so the size of the blocks cannot change one bit.
CHUNK = 2**15


class Dynamometer:
    """Yields a record of any length in bounded memory. Each iteration starts again from sample 0."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    @property
    def _process(self) -> Process | Machining:
        return self._machining or Process(self.scenario)

    @cached_property
    def _machining(self) -> Machining | None:
        """One for all uses, which share its tables of the stock."""
        return None if self.scenario.path is None else Machining(self.scenario)

    @cached_property
    def noise_n(self) -> Floats:
        """The noise of each channel, one sigma."""
        scenario = self.scenario
        if scenario.noise_n is not None or scenario.snr_db is None:
            return np.full(len(scenario.channels), scenario.noise_n or 0.0)
        process = self._process
        index = process.cutting_sample()
        if not len(index):
            raise InputError(
                "invalid_scenario", "snr_db needs some cutting to refer to; give noise_n instead"
            )
        power = np.mean(mount(scenario, _table_force(process.truth(index))) ** 2, axis=1)
        return np.asarray(np.sqrt(power / 10 ** (scenario.snr_db / 10)))

    def blocks(self, size: int = 1000) -> Iterator[Record]:
        """`size` samples at a time with their truth; gaps are left out, so the index jumps there."""
        return regroup(self.chunks(), size)

    def messages(self, size: int = 1000, angle: bool = False) -> Iterator[Block | Command]:
        """What a producer would send: blocks without the gaps, each change before the block it falls in."""
        return to_messages(self.blocks(size), announcements(self.scenario), angle)

    def chunks(self) -> Iterator[Record]:
        """Every sample, in the sizes in which they are computed. A lost sample's forces are NaN."""
        scenario, length = self.scenario, self.scenario.length
        process, sensor = self._process, Sensor(scenario, self.noise_n)
        response = Response(scenario, lambda between: _table_force(process.truth(between)))
        for start in count(0, CHUNK) if length is None else range(0, length, CHUNK):
            index = np.arange(start, start + CHUNK if length is None else min(start + CHUNK, length))
            truth = process.truth(index)
            coefficients = {name: truth.pop(name) for name in scenario.sharp_coefficients}
            zero = sensor.zero_n(index)
            shown = _table_force(truth) if scenario.shows_true_force else response.shown(index)
            forces = sensor.measure(index, mount(scenario, shown), zero)
            yield Record(scenario, start, forces, zero_n=zero, coefficients=coefficients, **truth)


def _table_force(truth: dict[str, Floats]) -> Floats:
    return on_table(truth["clean"], truth["feed_direction_deg"])


def simulate(scenario: Scenario) -> Record:
    """The whole record at once, at about 130 bytes a sample."""
    if scenario.length is None:
        raise InputError("invalid_scenario", "duration_s is endless; take it from Dynamometer.blocks")
    return join(list(Dynamometer(scenario).chunks()))
