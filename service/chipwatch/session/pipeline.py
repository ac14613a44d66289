"""One session: blocks of samples in, estimates and events out.

This module and all that it imports do no I/O and know no clock. Results depend on the configuration, the
seed and the samples alone: never on block size, timing or a restart.
"""

import math
from collections.abc import Callable
from typing import Any, Self

from chipwatch import checkpoint, notices
from chipwatch.config import CutConfig, SessionConfig, check_cut
from chipwatch.errors import CheckpointError, InputError
from chipwatch.history import Findings
from chipwatch.identification import Identification
from chipwatch.mechanics import prediction
from chipwatch.mechanics.geometry import NO_RUNOUT
from chipwatch.protocol.block import MAX_GAP_S, MAX_INDEX, Block
from chipwatch.protocol.commands import Command, Conditions, CutChange, PredictRequest, ToolChange
from chipwatch.protocol.results import Estimate, Event, Prediction, Profile, State, Waveform
from chipwatch.signal import channels, screen

MAX_QUEUED_COMMANDS = 1000
_REMEMBERED_COMMANDS = 256  # so that a producer's resend is recognised
_RECENT_S = 5.0  # how long a bad sample is warned of

Output = Estimate | Event
Fields = dict[str, Any]  # of an `Estimate`, as plain values


class Pipeline(checkpoint.Stateful):
    """Not thread-safe: one caller at a time. A call that raises InputError has changed nothing."""

    STATE = ("session", "next_index", "missing", "invalid", "last_seq", "queued", "done", "faults")

    def __init__(self, config: SessionConfig) -> None:
        self.config, self.session = config, Identification(config)
        self._map = channels.ChannelMap(config.signal)
        self._rate = config.signal.sample_rate_hz
        self._interval = max(1, round(config.publish_interval_s * self._rate))
        self.next_index = self.missing = self.invalid = self.last_seq = 0
        self.queued: list[dict[str, Any]] = []  # commands, by index
        self.done: list[dict[str, Any]] = []
        self.faults = {kind: [0, 0] for kind in self._fault_counts()}  # count, and the index it grew by

    @property
    def cut(self) -> CutConfig:
        """The conditions now in force."""
        return self.session.setting.cut

    def push(self, block: Block) -> list[Output]:
        """Take a block in. Samples already seen are ignored, and a jump forward is a gap."""
        outputs = self.push_plain(block)
        return [Estimate.model_validate(each) if isinstance(each, dict) else each for each in outputs]

    def push_plain(self, block: Block) -> list[Fields | Event]:
        """As `push`, for a caller that only serialises the estimates."""
        out: list[Fields | Event] = []
        samples, any_unusable = self._map.samples(block)
        if not 0 <= block.index <= MAX_INDEX - len(samples):
            raise InputError("bad_block", f"index must lie between 0 and {MAX_INDEX}")
        if block.index - self.next_index > MAX_GAP_S * self._rate:
            message = (
                f"index {block.index} leaves a gap of over {MAX_GAP_S / 3600:g} hours after {self.next_index}"
            )
            raise InputError("gap_too_long", message)
        while self.next_index < block.index and len(samples):
            count = min(block.index, self._next_command) - self.next_index
            self.missing += count
            self.session.skip(count)
            self._advance(count, out, publish=False)
        start = self.next_index - block.index
        while 0 <= start < len(samples):
            to_publication = self._interval - self.next_index % self._interval
            count = min(
                len(samples) - start, self.session.room, to_publication, self._next_command - self.next_index
            )
            part = samples[start : start + count]
            if any_unusable:
                self.invalid += channels.count_unusable(part)
            self.session.take(part)
            self._advance(count, out, publish=count == to_publication)
            start += count
        return out

    def command(self, command: Command) -> list[Event]:
        """Apply a command now, or queue it for its index. A resend, which names its index, has no effect."""
        index = self.next_index if command.index is None else command.index
        entry = command.model_dump(exclude_none=True) | {"index": index}
        repeatable = isinstance(command, CutChange) and index >= self.next_index
        if command.index is not None and not repeatable and (entry in self.done or entry in self.queued):
            return []
        if index < self.next_index:
            raise InputError(
                "index_in_past", f"index {index} has passed: the session is at {self.next_index}"
            )
        if isinstance(command, CutChange):
            self._checked(command)
        if index > self.next_index and len(self.queued) >= MAX_QUEUED_COMMANDS:
            raise InputError(
                "too_many_commands", f"{MAX_QUEUED_COMMANDS} commands are waiting for their index"
            )
        self.queued = sorted([*(e for e in self.queued if e != entry), entry], key=lambda e: e["index"])
        return self._run_commands()

    def finish(self) -> list[Output]:
        """At the end of a recording: a last try to lock on the samples still pending."""
        was_locked = self.session.locked
        self.session.finish()
        return [*self._events(), *([self.estimate()] if self.session.locked and not was_locked else [])]

    def estimate(self) -> Estimate:
        """The estimate that covers every sample so far."""
        return Estimate.model_validate(self._fields())

    def profile(self) -> Profile | None:
        """Measured and predicted force over the tool angle; None while the angle is unknown."""
        return None if self.session.follower.flat else self.session.quality.profile(self._channel_names())

    def waveform(self) -> Waveform | None:
        return self.session.quality.waveform(self._channel_names(), self._rate)

    def predict(self, request: PredictRequest) -> Prediction:
        session, cut, estimate = self.session, self._checked(request), self.estimate()
        if session.history.last is None or estimate.estimators[estimate.lead].kc is None:
            raise InputError("not_identified", "there are no coefficients to predict with yet")
        findings = session.history.last["findings"]
        runout = NO_RUNOUT if findings["runout"] is None else findings["runout"]
        known = prediction.Knowledge(
            *session.bank.moments(findings["doubt"]), runout, session.bank.pairs, estimate.reference_chip_mm
        )
        return prediction.predict(
            session.setting.under(cut).geometry, known, request.peak_limit_n, estimate.warnings
        )

    def checkpoint(self) -> bytes:
        return checkpoint.dumps(self.capture())

    @classmethod
    def restore(cls, config: SessionConfig, data: bytes) -> Self:
        pipeline = cls(config)
        try:
            pipeline.resume(checkpoint.loads(data))
        except (KeyError, TypeError, ValueError) as error:
            raise CheckpointError(
                "damaged_checkpoint", f"the checkpoint does not suit the session: {error!r}"
            ) from error
        return pipeline

    def _checked(self, conditions: Conditions) -> CutConfig:
        cut = conditions.applied_to(self.cut)
        try:
            check_cut(self.config.tool, cut, self._rate)
        except ValueError as error:
            raise InputError("bad_cut", str(error)) from None
        return cut

    @property
    def _next_command(self) -> int:
        return int(self.queued[0]["index"]) if self.queued else MAX_INDEX + 1

    def _advance(self, count: int, out: list[Fields | Event], publish: bool) -> None:
        self.next_index += count
        if self.session.events:
            out += self._events()
        if not self.session.filled:
            self._note_faults()
        if publish:
            out.append(self._fields())
        if self.queued:
            out += self._run_commands()

    def _run_commands(self) -> list[Event]:
        while self._next_command == self.next_index:
            entry = self.queued.pop(0)
            self.done = [*(e for e in self.done if e != entry), entry][-_REMEMBERED_COMMANDS:]
            if entry["type"] == "cut":
                direction = entry.get("feed_direction_deg", self.session.setting.feed_direction_deg)
                self.session.change_cut(CutChange.model_validate(entry).applied_to(self.cut), direction)
            else:
                self.session.change_tool(ToolChange.model_validate(entry).baseline)
        return self._events()

    def _events(self) -> list[Event]:
        first, raised, self.session.events = self.last_seq + 1, self.session.events, []
        self.last_seq += len(raised)
        return [
            Event(
                seq=seq,
                kind=kind,
                index=self.next_index,
                time_s=self.next_index / self._rate,
                message=message,
            )
            for seq, (kind, message) in enumerate(raised, first)
        ]

    def _fields(self) -> Fields:
        session, snapshot = self.session, self.session.history.last
        warnings = list(notices.about_lock(session))
        fields: Fields = {
            "index": self.next_index,
            "time_s": self.next_index / self._rate,
            "state": self._state(),
            "lead": self.config.estimators[0],
            "reference_chip_mm": session.setting.geometry.reference_chip_mm,
            "zero_n": self._zero(),
            "samples": self._counts(),
        }
        if snapshot:
            findings = snapshot["findings"]
            results = session.bank.results(findings["doubt"], fields["reference_chip_mm"])
            warnings += notices.about_fit(session, findings)
            warnings += notices.about_lead(session, findings, results)
            fields["estimators"], fields["wear"] = results.identified, session.wear.report()
            fields["coefficients_index"] = self.next_index if session.following else snapshot["index"]
            fields |= _about_tool(findings)
        else:
            fields["estimators"] = {name: {} for name in self.config.estimators}
        warnings += notices.about_samples(self._recent_faults())
        fields["warnings"] = [{"code": code, "message": message} for code, message in warnings]
        return fields

    def _state(self) -> State:
        if self.session.locked:
            return "tracking" if self.session.bank.pairs else "locking"
        return "waiting" if self.next_index == 0 else "air" if self.session.hunter.in_air else "locking"

    def _channel_names(self) -> tuple[str, ...]:
        return channels.FRAME_CHANNELS[self.config.signal.frame][: self.session.follower.channels]

    def _zero(self) -> list[float] | None:
        session = self.session
        zero = session.follower.levels[screen.ZERO] if session.locked else session.zero.value
        values: list[float] = zero.tolist()[: session.follower.channels]
        return values if session.zero.measured or (session.locked and any(values[:2])) else None

    def _fault_counts(self) -> dict[str, int]:
        return {
            "missing": self.missing,
            "invalid": self.invalid + self.session.spikes,
            "clipped": self.session.clipped,
        }

    def _note_faults(self) -> None:
        for kind, count in self._fault_counts().items():
            if count != self.faults[kind][0]:
                self.faults[kind] = [count, self.next_index]

    def _recent_faults(self) -> set[str]:
        since = self.next_index - _RECENT_S * self._rate
        counts = self._fault_counts()
        return {
            kind
            for kind, (count, index) in self.faults.items()
            if count != counts[kind] or (count and index > since)
        }

    def _counts(self) -> dict[str, int]:
        counts = self._fault_counts()
        counts |= {
            "received": self.next_index - self.missing,
            "used": self.session.used,
            "pending": self.session.pending,
        }
        return counts | {
            "skipped": counts["received"] - counts["used"] - counts["invalid"] - counts["pending"]
        }


def _about_tool(findings: Findings) -> dict[str, Any]:
    fields: dict[str, Any] = {"spindle_rpm": findings["rpm"], "r2": findings["r2"]}
    if findings["runout"] is not None:
        x, y = findings["visible_runout"].tolist()
        fields["runout_um"] = 1000 * math.hypot(x, y)
        fields["runout_angle_deg"] = math.degrees(math.atan2(y, x)) % 360
    loads = [] if findings["loads"] is None else findings["loads"].tolist()
    if (total := sum(loads)) > 0:
        fields["tooth_load"] = [load / total for load in loads]
    return fields


def warm_up(progress: Callable[[int, int], None] | None = None) -> None:
    """Compile every kernel, or load it from the cache. `progress` is told the steps done, and of how many."""
    from chipwatch import rehearsal

    rehearsal.run(Pipeline, progress or (lambda done, total: None))
