"""One session: blocks of samples in, estimates and events out.

This module and all that it imports do no I/O and know no clock. Results depend on the configuration, the
seed and the samples alone: never on block size, timing or a restart.
"""

from typing import Self

from chipwatch.config import CutConfig, SessionConfig, ToolConfig, check_cut
from chipwatch.errors import InputError
from chipwatch.mechanics import prediction
from chipwatch.mechanics.geometry import NO_RUNOUT
from chipwatch.numerics.compiled import Floats
from chipwatch.protocol.block import MAX_GAP_S, MAX_INDEX, Block
from chipwatch.protocol.commands import Command, Conditions, CutChange, LifeChange, PredictRequest, ToolChange
from chipwatch.protocol.life import MAX_TOOLS, Lives
from chipwatch.protocol.results import Estimate, Event, Prediction, Profile, ToolStatus, Waveform
from chipwatch.sensor import channels
from chipwatch.session import checkpoint
from chipwatch.session.durable import Stream
from chipwatch.session.estimate import estimate, fault_counts
from chipwatch.session.identification import Identification
from chipwatch.session.tools import fitted_to
from chipwatch.tracking.setup import Setup, announced

MAX_QUEUED_COMMANDS = 1000
_REMEMBERED_COMMANDS = 256  # so that a producer's resend is recognised

Output = Estimate | Event


class Pipeline:
    """Not thread-safe: one caller at a time. A call that raises InputError has changed nothing."""

    def __init__(self, config: SessionConfig, state: tuple[Stream, Identification] | None = None) -> None:
        self.config, self._map, self._rate = (
            config,
            channels.ChannelMap(config.signal),
            config.signal.sample_rate_hz,
        )
        self.stream, self.session = state or (Stream(), Identification(Setup.first(config)))
        self._interval = max(1, round(config.publish_interval_s * self._rate))

    @property
    def next_index(self) -> int:
        return self.stream.next_index

    @property
    def last_seq(self) -> int:
        return self.stream.last_seq

    @property
    def cut(self) -> CutConfig:
        """The conditions now in force."""
        return self.session.cut

    @property
    def lives(self) -> Lives:
        """Those that were taught or given."""
        return self.session.tools.lives

    def tools(self) -> list[ToolStatus]:
        return self.session.tools.status(self.config, self.session.tool)

    def push(self, block: Block) -> list[Output]:
        """Take a block in. Samples already seen are ignored, and a jump forward is a gap."""
        out: list[Output] = []
        stream, (samples, any_unusable) = self.stream, self._mapped(block)
        if not 0 <= block.index <= MAX_INDEX - len(samples):
            raise InputError("bad_block", f"index must lie between 0 and {MAX_INDEX}")
        if block.index - stream.next_index > MAX_GAP_S * self._rate:
            message = (
                f"index {block.index} leaves a gap of over {MAX_GAP_S / 3600:g} hours after {self.next_index}"
            )
            raise InputError("gap_too_long", message)
        while stream.next_index < block.index and len(samples):
            count = min(block.index, self._next_command) - stream.next_index
            stream.missing += count
            self.session.skip(count)
            self._advance(count, out, publish=False)
        while 0 <= (start := stream.next_index - block.index) < len(samples):
            to_publication = self._interval - stream.next_index % self._interval
            to_command = self._next_command - stream.next_index
            part = samples[start : start + min(self.session.room, to_publication, to_command)]
            if any_unusable:
                stream.invalid += channels.count_unusable(part)
            self.session.take(part)
            if self.session.setup.axes is not self._map.axes:  # the mounting has been found
                samples, _ = self._mapped(block)
            self._advance(len(part), out, publish=len(part) == to_publication)
        return out

    def command(self, command: Command) -> list[Event]:
        """Apply a command now, or queue it for its index. A resend, which names its index, has no effect."""
        if isinstance(command, LifeChange):
            self.session.use_lives(self.lives.with_life(command.life) if command.life else Lives(items=[]))
            return []
        stream, index = self.stream, self.next_index if command.index is None else command.index
        entry = command.model_dump(exclude_none=True) | {"index": index}
        repeatable = isinstance(command, CutChange) and index >= self.next_index
        if command.index is not None and not repeatable and (entry in stream.done or entry in stream.queued):
            return []
        if index < self.next_index:
            raise InputError(
                "index_in_past", f"index {index} has passed: the session is at {self.next_index}"
            )
        tool, known = self._tools_at(index)
        if isinstance(command, CutChange):
            self._checked(command, tool)
        elif command.tool_id not in known and len(self._tools_at(MAX_INDEX)[1]) >= MAX_TOOLS:
            raise InputError("too_many_tools", f"a session has at most {MAX_TOOLS} tools")
        if index > self.next_index and len(stream.queued) >= MAX_QUEUED_COMMANDS:
            raise InputError(
                "too_many_commands", f"{MAX_QUEUED_COMMANDS} commands are waiting for their index"
            )
        stream.queued = sorted([*(e for e in stream.queued if e != entry), entry], key=lambda e: e["index"])
        return self._run_commands()

    def finish(self) -> list[Output]:
        """At the end of a recording: a last try to lock on the samples still pending."""
        was_locked = self.session.machine.locked
        self.session.finish()
        return [
            *self._events(),
            *([self.estimate()] if self.session.machine.locked and not was_locked else []),
        ]

    def estimate(self) -> Estimate:
        """The estimate that covers every sample so far."""
        return estimate(self.stream, self.session)

    def profile(self) -> Profile | None:
        """Measured and predicted force over the tool angle; None while the angle is unknown."""
        return None if self.session.tracker.mean_only else self.session.quality.profile(self._channel_names())

    def waveform(self) -> Waveform | None:
        return self.session.quality.waveform(self._channel_names(), self._rate)

    def predict(self, request: PredictRequest) -> Prediction:
        session, cut, now = (
            self.session,
            self._checked(request, self.session.setup.config.tool),
            self.estimate(),
        )
        if session.rollback.last is None or now.estimators[now.lead].kc is None:
            raise InputError("not_identified", "there are no coefficients to predict with yet")
        findings = session.rollback.last.findings
        lead = session.bank.moments(findings.uncertainty.systematic)[0]
        runout = NO_RUNOUT if findings.runout is None else findings.runout
        known = prediction.Knowledge(lead.mean, lead.covariance, runout, lead.pairs, now.reference_chip_mm)
        return prediction.predict(
            announced(session.setup.engaged(session.engagement), cut, request, None).geometry,
            known,
            request.peak_limit_n,
            now.warnings,
        )

    def checkpoint(self) -> bytes:
        return checkpoint.dumps(self.stream, self.session)

    @classmethod
    def restore(cls, config: SessionConfig, data: bytes) -> Self:
        return cls(config, checkpoint.loads(config, data))

    def _mapped(self, block: Block) -> tuple[Floats, bool]:
        if self.session.setup.axes is not self._map.axes:
            self._map = channels.ChannelMap(self.config.signal, self.session.setup.axes)
        return self._map.samples(block)

    def _tools_at(self, index: int) -> tuple[ToolConfig, dict[str | None, ToolConfig]]:
        """The geometry in use once the commands up to this index have run, and that of every id by then."""
        tools, usual = self.session.tools, self.config.tool
        known = {tool.tool_id: tool.geometry or usual for tool in tools.others}
        geometry = known[tools.tool_id] = tools.geometry or usual
        for entry in self.stream.queued:
            if entry["type"] == "tool_change" and entry["index"] <= index:
                change = ToolChange.model_validate(entry)
                geometry = change.tool or (known.get(change.tool_id, usual) if change.tool_id else geometry)
                known[change.tool_id] = geometry
        return geometry, known

    def _checked(self, conditions: Conditions, tool: ToolConfig) -> CutConfig:
        cut = conditions.for_tool(tool, self.cut).applied_to(fitted_to(tool, self.cut)).over_arc(tool)
        try:
            check_cut(tool, cut, self._rate)
        except ValueError as error:
            raise InputError("bad_cut", str(error)) from None
        return cut

    @property
    def _next_command(self) -> int:
        return int(self.stream.queued[0]["index"]) if self.stream.queued else MAX_INDEX + 1

    def _advance(self, count: int, out: list[Output], publish: bool) -> None:
        stream = self.stream
        stream.next_index += count
        if self.session.events:
            out += self._events()
        if not self.session.filled:
            for kind, total in fault_counts(stream, self.session).items():
                if total != stream.faults.get(kind, (0, 0))[0]:
                    stream.faults[kind] = total, stream.next_index
        if publish:
            out.append(self.estimate())
        if stream.queued:
            out += self._run_commands()

    def _run_commands(self) -> list[Event]:
        stream, events = self.stream, self._events()
        while self._next_command == stream.next_index:
            entry = stream.queued.pop(0)
            stream.done = [*(e for e in stream.done if e != entry), entry][-_REMEMBERED_COMMANDS:]
            if entry["type"] == "cut":
                self._change_cut(CutChange.model_validate(entry))
            else:
                stated = self._stated_cut
                self.session.change_tool(ToolChange.model_validate(entry))
                self._cut_as(stated, Conditions(), None)
            events += self._events()
        return events

    @property
    def _stated_cut(self) -> CutConfig:
        return Conditions(radial_depth_mm=self.stream.radial_depth_mm).applied_to(self.cut)

    def _cut_as(self, stated: CutConfig, given: Conditions, feed_direction_deg: float | None) -> None:
        cut = fitted_to(self.session.setup.config.tool, stated)
        self.stream.radial_depth_mm = None if cut == stated else stated.radial_depth_mm
        self.session.change_cut(announced(self.session.setup, cut, given, feed_direction_deg))

    def _change_cut(self, change: CutChange) -> None:
        holds, session, direction = self.stream.holds, self.session, change.feed_direction_deg
        change = change.for_tool(session.setup.config.tool, self.cut, checked=False)
        for key, stopped in change.stops().items():
            holds.pop(key, None)
            if stopped:
                holds[key] = change.reason or f"{key} is 0"
        session.hold(bool(holds))
        self._cut_as(change.applied_to(self._stated_cut), change, direction)

    def _events(self) -> list[Event]:
        first, index, raised, self.session.events = (
            self.last_seq + 1,
            self.next_index,
            self.session.events,
            [],
        )
        self.stream.last_seq += len(raised)
        return [
            Event(
                seq=seq,
                kind=kind,
                index=index,
                time_s=index / self._rate,
                message=message,
                tool_id=self.session.tools.tool_id,
            )
            for seq, (kind, message) in enumerate(raised, first)
        ]

    def _channel_names(self) -> tuple[str, ...]:
        return channels.FRAME_CHANNELS[self.config.signal.frame][: self.session.tracker.channels]
