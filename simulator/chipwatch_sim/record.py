"""Simulated samples with the truth beside them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from chipwatch.errors import InputError
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import Command
from chipwatch_sim.coefficients import Floats, specific_force
from chipwatch_sim.control import announcements
from chipwatch_sim.scenario import Scenario

_ARRAYS = (
    *("forces", "clean", "zero_n", "chip_sum_mm", "angle_deg", "spindle_rpm"),
    *("engagement", "reference_chip_mm", "feed_direction_deg"),
)
_OF_A_PATH = ("entry_deg", "exit_deg", "feed_per_tooth_mm", "position_mm", "tool_number")


@dataclass(frozen=True, slots=True, eq=False)
class Record:
    """Consecutive samples, the first numbered `index`. The last axis of every array is the sample."""

    scenario: Scenario
    index: int
    forces: Floats  # as measured, a row for each channel, in the samples' unit; NaN in a gap
    clean: Floats  # the true force in N, with x along the feed
    zero_n: Floats  # offset and drift of each channel
    chip_sum_mm: Floats  # over all teeth and discs
    angle_deg: Floats
    spindle_rpm: Floats
    engagement: Floats  # 0 in air, 1 in full cut
    reference_chip_mm: Floats
    feed_direction_deg: Floats
    coefficients: dict[str, Floats]
    # Along a path only. An edge's angle φ is angle_deg plus the turn of the feed from its stated direction.
    entry_deg: Floats | None = None  # φ at the top of the layer, around all pieces of the arc; NaN in air
    exit_deg: Floats | None = None
    feed_per_tooth_mm: Floats | None = None
    position_mm: Floats | None = None  # x and y of the tool's axis
    tool_number: Floats | None = None

    @property
    def _arrays(self) -> tuple[str, ...]:
        return _ARRAYS if self.entry_deg is None else _ARRAYS + _OF_A_PATH

    def __len__(self) -> int:
        return int(self.forces.shape[1])

    def __getitem__(self, part: slice) -> "Record":
        start, stop, stride = part.indices(len(self))
        if stride != 1:
            raise ValueError("a record's samples are consecutive, so a slice of it takes no step")
        return Record(
            self.scenario,
            self.index + start,
            coefficients={name: values[start:stop] for name, values in self.coefficients.items()},
            **{name: getattr(self, name)[..., start:stop] for name in self._arrays},
        )

    @property
    def time_s(self) -> Floats:
        return np.arange(self.index, self.index + len(self)) / self.scenario.sample_rate_hz

    @property
    def kc(self) -> Floats:
        return specific_force(self.coefficients, "t", self.reference_chip_mm)

    @property
    def radial_kc(self) -> Floats:
        return specific_force(self.coefficients, "r", self.reference_chip_mm)

    def block(self, angle: bool = False) -> Block:
        """All of the samples as one block, with the encoder's angle if asked for."""
        return Block(self.index, self.forces, self.angle_deg if angle else None, self.scenario.frame)

    def messages(self, size: int = 1000, angle: bool = False) -> Iterator[Block | Command]:
        """What a producer would send: blocks without the gaps, each change before the block it falls in."""
        changes = (change for change in announcements(self.scenario) if (change.index or 0) >= self.index)
        return to_messages(regroup([self], size), changes, angle)


def join(records: Sequence[Record]) -> Record:
    first = records[0]
    if len(records) == 1:
        return first
    return Record(
        first.scenario,
        first.index,
        coefficients={
            name: np.concatenate([r.coefficients[name] for r in records]) for name in first.coefficients
        },
        **{name: np.concatenate([getattr(r, name) for r in records], axis=-1) for name in first._arrays},
    )


def regroup(records: Iterable[Record], size: int) -> Iterator[Record]:
    """The samples that were not lost, `size` at a time; fewer before a gap and at the end."""
    if size < 1:
        raise InputError("invalid_scenario", "the block size must be at least 1")
    held: list[Record] = []
    count = 0
    for record in records:
        kept = ~np.isnan(record.forces[0])
        for start, stop in np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2).tolist():
            if held and held[0].index + count != record.index + start:
                yield join(held)
                held, count = [], 0
            while start < stop:
                held.append(record[start : min(start + size - count, stop)])
                start, count = start + len(held[-1]), count + len(held[-1])
                if count == size:
                    yield join(held)
                    held, count = [], 0
    if held:
        yield join(held)


def announced(records: Iterable[Record], changes: Iterable[Command]) -> Iterator[Record | Command]:
    """Put each change before the first record that it affects."""
    waiting = iter(changes)
    change = next(waiting, None)
    for record in records:
        while change is not None and (change.index or 0) < record.index + len(record):
            yield change
            change = next(waiting, None)
        yield record


def to_messages(
    records: Iterable[Record], changes: Iterable[Command], angle: bool
) -> Iterator[Block | Command]:
    return (item.block(angle) if isinstance(item, Record) else item for item in announced(records, changes))
