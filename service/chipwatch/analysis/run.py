"""Feeds a recording to a session, here or in a service, and sums up what it reports."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Protocol, TypeVar

from chipwatch.analysis.outcome import MAX_EVENTS, Outcome, about_passes
from chipwatch.analysis.passes import Pass, PassFinder, carried_on
from chipwatch.config import SessionConfig
from chipwatch.protocol.block import Block
from chipwatch.protocol.results import Estimate, Event, Notice, SampleCounts
from chipwatch.recordings.recording import Progress, Recording
from chipwatch.recordings.timing import IGNORE_TIME

# Model error repeats with the tool angle, so estimates ripple with it. Looks that are whole revolutions
# apart would all meet the ripple at one point; adding the golden section spreads them evenly over it.
_GOLDEN = 0.381966
_LONGEST_STEP_REVOLUTIONS = 2  # so that a short time in air is seen
_IDLE_STEP_S = 0.02

Dated = TypeVar("Dated", Estimate, Event)


class Session(Protocol):
    def push(self, block: Block) -> None: ...

    def estimate(self) -> Estimate:
        """Covers everything pushed so far."""

    def finish(self) -> list[Event]:
        """After the last block. Gives the first MAX_EVENTS events of the whole run."""


class Watcher(Protocol):
    def block(self, block: Block) -> None: ...

    def look(self, estimate: Estimate) -> None: ...


def run(
    recording: Recording,
    new_session: Callable[[SessionConfig, int], Session],
    progress: Progress | None = None,
    watcher: Watcher | None = None,
    earlier: Iterable[Pass] = (),
) -> Outcome:
    """Each cycle gets a session of its own, which is told the number of its first sample and counts from 0.

    The summaries come from looks at the session, taken at sample numbers that the signal alone decides. So
    they depend neither on the publish interval nor on what a service keeps of its history.
    """
    rate, earlier = recording.signal.sample_rate_hz, list(earlier)
    finder = PassFinder(str(recording.table.path), recording.config)
    events: list[Event] = []
    counts, cycles = SampleCounts(), 0
    for start, blocks in recording.cycles(progress):
        config = carried_on(recording.config, earlier + finder.passes)
        finder.begin(start / rate)
        for look, raised in looks(config, _from_zero(blocks, start, watcher), new_session(config, start)):
            finder.add(last := later_by(look, start, rate))
            if watcher:
                watcher.look(last)
            events += [later_by(event, start, rate) for event in raised[: MAX_EVENTS - len(events)]]
        finder.end()
        counts = SampleCounts(**{name: count + getattr(last.samples, name) for name, count in counts})
        cycles += 1
    last = last.model_copy(update={"samples": counts})
    passes = [
        each.model_copy(update={"warnings": recording.notices + each.warnings + _lost_locks(events, each)})
        for each in finder.passes
    ]
    if passes:
        warnings = about_passes(passes) + finder.about_the_rest()
    else:
        reasons = list(finder.reasons.values())
        warnings = [*recording.notices, *reasons, _no_result(last, recording.config, cycles, reasons)]
    return Outcome(recording, last.model_copy(update={"warnings": warnings}), passes, events)


def _from_zero(blocks: Iterable[Block], start: int, watcher: Watcher | None) -> Iterator[Block]:
    for block in blocks:
        if watcher:
            watcher.block(block)
        yield replace(block, index=block.index - start)


def later_by(item: Dated, samples: int, rate_hz: float) -> Dated:
    """From a session's own count to the file's. A service's time of day says nothing about a recording."""
    changes = {"index": item.index + samples, "time_s": (item.index + samples) / rate_hz, "at": None}
    if isinstance(item, Estimate) and item.coefficients_index is not None:
        changes["coefficients_index"] = item.coefficients_index + samples
    return item.model_copy(update=changes)


def looks(
    config: SessionConfig, blocks: Iterable[Block], session: Session
) -> Iterator[tuple[Estimate, list[Event]]]:
    """Feeds the session, and gives its estimate now and then. The last comes with all the events."""
    due = _step(config, None)
    for block in blocks:
        start, end = block.index, block.index + len(block)
        while start < end:
            if start >= due:
                yield (estimate := session.estimate()), []
                due = start + _step(config, estimate)
            stop = min(due, end)
            session.push(_part(block, start, stop))
            start = stop
    events = session.finish()
    yield session.estimate(), events


def _step(config: SessionConfig, estimate: Estimate | None) -> int:
    """Samples until the next look: about a hundredth of those used so far, within limits."""
    rate = config.signal.sample_rate_hz
    revolution = 60 * rate / config.cut.spindle_rpm
    if estimate is None or estimate.state != "tracking":
        return round(max(revolution / 2, _IDLE_STEP_S * rate))
    whole = min(estimate.samples.used / 100 // revolution, _LONGEST_STEP_REVOLUTIONS)
    fraction = _GOLDEN if estimate.samples.used > 10 * revolution else _GOLDEN / 4
    return max(round((whole + fraction) * revolution), 1)


def _part(block: Block, start: int, stop: int) -> Block:
    part = slice(start - block.index, stop - block.index)
    angle = None if block.angle_deg is None else block.angle_deg[part]
    return Block(start, block.forces[:, part], angle, block.frame)


def _lost_locks(events: list[Event], of: Pass) -> list[Notice]:
    times = [event.time_s for event in events if event.kind == "lock_lost"]
    times = [time for time in times if of.start_s <= time <= of.end_s]
    if not times:
        return []
    when = f"at {times[0]:.2f} s" if len(times) == 1 else f"{len(times)} times, first at {times[0]:.2f} s"
    return [
        Notice(code="interrupted", message=f"The tool angle was lost {when}. The summary covers the rest.")
    ]


def _no_result(last: Estimate, config: SessionConfig, cycles: int, reasons: list[Notice]) -> Notice:
    revolutions = last.samples.received * config.cut.spindle_rpm / 60 / config.signal.sample_rate_hz
    if revolutions < 4:
        why = f"The recording is only {revolutions:.1f} revolutions long; it needs about four in the cut."
    elif named := [each.code for each in reasons if each.advice or each.code in ("no_fit", "resonance")]:
        why = f"A cut was found, but no coefficients: see {' and '.join(named)}."
    elif revolutions < 4 * cycles:
        why = f"The time begins anew {cycles - 1} times, and each part is too short. {IGNORE_TIME}"
    else:
        why = (
            "No cut like the configured one was found. Check the columns, the speed and the number of teeth."
        )
    if last.samples.pending and last.samples.pending == last.samples.received:
        why += " A service waits for more samples, where `chipwatch identify` makes a last try."
    return Notice(code="no_result", message=why)
