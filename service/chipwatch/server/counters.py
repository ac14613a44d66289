"""What this node knows of a session, whether or not it is loaded. It lasts until the service stops."""

import time
from collections import Counter
from dataclasses import dataclass, field

from chipwatch.protocol.results import Notice, SampleCounts
from chipwatch.server.recent_force import RecentForce

SAMPLE_KINDS = ("received", "used", "skipped", "missing", "invalid")
_SKEW_S = 1.0  # between the clocks of two nodes
_LONG_AGO_S = 60.0


class SampleClock:
    """Gives the age of a session's last sample by the monotonic clock, which nobody sets."""

    def __init__(self) -> None:
        self._unix_s: float | None = None
        self._monotonic_s = 0.0

    def note(self, unix_s: float, monotonic_s: float) -> None:
        self._unix_s, self._monotonic_s = unix_s, monotonic_s

    def age_s(self, last_sample_at: float | None) -> float | None:
        """For a sample from before a restart or on another node, the time of day is consulted once."""
        if last_sample_at is None:
            return None
        if last_sample_at != self._unix_s:
            age_s = time.time() - last_sample_at
            if age_s < -_SKEW_S:  # a clock was set back, so the age is unknown, and must not pass for fresh
                age_s = _LONG_AGO_S
            self.note(last_sample_at, time.monotonic() - max(age_s, 0.0))
        return time.monotonic() - self._monotonic_s


@dataclass(slots=True)
class Counters:
    blocks: int = 0
    refused: int = 0
    signal_s: float = 0.0
    busy_s: float = 0.0
    lag_s: float = 0.0
    dropped_estimates: int = 0
    dropped_history: int = 0
    checkpoints: int = 0
    checkpoint_failures: int = 0
    failures: int = 0
    sender_restarts: int = 0
    samples: Counter[str] = field(default_factory=Counter)  # those computed here, by kind
    clock: SampleClock = field(default_factory=SampleClock)
    recent_force: RecentForce | None = None
    failure: Notice | None = None  # why it stopped, until it is loaded again
    complaint: Notice | None = None  # why the producer's latest samples were not taken

    def count_samples(self, before: SampleCounts, now: SampleCounts) -> None:
        self.samples.update({kind: getattr(now, kind) - getattr(before, kind) for kind in SAMPLE_KINDS})

    def signal(self, seconds: float) -> str:
        return self.recent_force.last(seconds).model_dump_json() if self.recent_force else "null"

    @property
    def warnings(self) -> list[Notice]:
        return [notice for notice in (self.failure, self.complaint) if notice is not None]
