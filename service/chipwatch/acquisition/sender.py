"""Puts samples and a control's changes on one time line, and hands both to the producer.

A change is known only some time after it took place, and a session cannot go back. So the samples wait
here until every change that bears on them should have come.
"""

import logging
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from chipwatch.acquisition.announcer import Announcer, NewCut, NewTool
from chipwatch.acquisition.clocks import ClockOffset
from chipwatch.acquisition.controls.watcher import Watcher
from chipwatch.acquisition.sources.device import Scans
from chipwatch.client import Producer, ServiceError
from chipwatch.protocol.api import SessionInfo
from chipwatch.protocol.block import MAX_GAP_S
from chipwatch.recordings.recording import Recording
from chipwatch.recordings.tacho import Tacho

log = logging.getLogger(__name__)

_REFUSALS = {"bad_cut", "index_in_past", "invalid_message", "too_many_commands"}  # of one message alone
_GAP_NOTICE_S = 5.0


@dataclass(frozen=True)
class Following:
    watcher: Watcher
    announcer: Announcer
    wait_s: float  # from a change until it should be known here


class Sender:
    def __init__(self, producer: Producer, session: SessionInfo, control: Following | None) -> None:
        self.taken = 0
        self.lost = 0
        self._producer = producer
        self._control = control
        self._rate_hz = session.config.signal.sample_rate_hz
        self._spindle_rpm = session.cut.spindle_rpm
        self._next_index = producer.next_index  # after the samples that wait
        age_s = session.last_sample_age_s if self._next_index else None
        self._last_sample_at = None if age_s is None else time.monotonic() - age_s
        self._waiting: deque[Scans] = deque()
        self._gap_said_at = -_GAP_NOTICE_S

    def begin(self, wiring: Recording, sampled_on: bool) -> None:
        """A new stream. If the machine went on meanwhile, the time since the last sample is a gap."""
        self._wiring = wiring
        self._first_index = None if sampled_on and self._last_sample_at is not None else self._next_index
        self._clock = ClockOffset()
        self._tacho = Tacho(1.0, wiring.choice.tacho_deg or 0.0) if wiring.tacho else None

    def take(self, scans: Scans) -> None:
        now, count = time.monotonic(), len(scans.values)
        if self._first_index is None:
            away_s = min(now - (self._last_sample_at or now), 0.99 * MAX_GAP_S)
            self._first_index = self._next_index + max(round(away_s * self._rate_hz) - count, 1)
        index = self._first_index + scans.index
        self._note_gap(index - self._next_index)
        self._next_index = index + count
        self.taken += count
        self._clock.note(self._next_index / self._rate_hz, now)
        self._last_sample_at = self._next_index / self._rate_hz + self._clock.offset_s
        self._waiting.append(Scans(index, scans.values))
        if self._control is None:
            self.flush()
            return
        for at, reading in self._control.watcher.changes():
            self._control.announcer.note(self._index_at(at), reading)
        settled = self._index_at(now - self._control.wait_s)
        while self._waiting and self._waiting[0].index + len(self._waiting[0].values) <= settled:
            self._send(self._waiting.popleft())

    def flush(self) -> None:
        """Send what waits, with the changes that are known so far."""
        while self._waiting:
            self._send(self._waiting.popleft())

    def idle(self) -> None:
        """While no samples come, the session is still told of each tool."""
        if self._control is not None:
            index = self._producer.next_index
            for _, reading in self._control.watcher.changes():
                self._control.announcer.note(index, reading)
            for message in self._control.announcer.due(index, index + 1):
                self._announce(message)

    def _index_at(self, time_s: float) -> int:
        return round((time_s - self._clock.offset_s) * self._rate_hz)

    def _note_gap(self, count: int) -> None:
        self.lost += count
        if count and time.monotonic() - self._gap_said_at > _GAP_NOTICE_S:
            self._gap_said_at = time.monotonic()
            log.warning("A gap of %d samples (%.3g s); %d in all.", count, count / self._rate_hz, self.lost)

    def _send(self, scans: Scans) -> None:
        if self._control is not None:
            for message in self._control.announcer.due(scans.index, scans.index + len(scans.values)):
                self._announce(message)
        with np.errstate(all="ignore"):  # absurd values become infinite, and so count as invalid
            forces = scans.values.T[: len(self._wiring.forces)].astype(np.float32)
            angle = scans.values[:, -1] % 360 if self._wiring.angle else None
        ends = [0, len(scans.values)]
        if self._tacho is not None:  # without pulses there is no angle, and the session finds it in the force
            self._tacho.revolution = 60 * self._rate_hz / self._spindle_rpm
            angle = self._tacho.push(scans.index, scans.values[:, -1])
            ends[1:1] = (np.flatnonzero(np.diff(np.isnan(angle))) + 1).tolist()
        for start, stop in pairwise(ends):
            unknown = angle is None or (self._tacho is not None and np.isnan(angle[start]))
            angle_deg = None if angle is None or unknown else angle[start:stop].astype(np.float32)
            with _refusals_said():
                self._producer.send(*forces[:, start:stop], angle_deg=angle_deg, index=scans.index + start)

    def _announce(self, message: NewCut | NewTool) -> None:
        with _refusals_said():
            if isinstance(message, NewTool):
                log.info("Tool %s is in the spindle.", message.tool_id)
                self._producer.change_tool(
                    index=message.index, tool_id=message.tool_id, tool=message.geometry
                )
            else:
                self._spindle_rpm = message.conditions.get("spindle_rpm", self._spindle_rpm)
                self._producer.change_cut(index=message.index, **message.conditions)


@contextmanager
def _refusals_said() -> Iterator[None]:
    """The producer raises an earlier message's refusal after it has queued the present one."""
    try:
        yield
    except ServiceError as error:
        if error.code not in _REFUSALS:
            raise
        log.warning("The service refused a change: %s", error)
