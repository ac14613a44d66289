"""Feeds a recording to a session, here or in a service, and sums up what it reports."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from chipwatch.analysis.summary import Summariser, Summary
from chipwatch.config import SessionConfig
from chipwatch.protocol.block import Block
from chipwatch.protocol.results import Estimate, Event, Notice
from chipwatch.recordings.recording import Progress, Recording

MAX_EVENTS = 1000

# Model error repeats with the tool angle, so estimates ripple with it. Looks that are whole revolutions
# apart would all meet the ripple at one point; adding the golden section spreads them evenly over it.
_GOLDEN = 0.381966
_LONGEST_STEP_REVOLUTIONS = 4
_IDLE_STEP_S = 0.02


class Session(Protocol):
    def push(self, block: Block) -> None: ...

    def estimate(self) -> Estimate:
        """Covers everything pushed so far."""

    def finish(self) -> list[Event]:
        """After the last block. Gives the first MAX_EVENTS events of the whole run."""


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    """The last one, with the warnings of the file and of the whole run."""
    summary: Summary
    events: list[Event]

    def as_json(self) -> dict[str, Any]:
        return self.estimate.model_dump(mode="json") | {
            "summary": self.summary.model_dump(mode="json"),
            "events": [event.model_dump(mode="json") for event in self.events],
        }


def run(
    recording: Recording,
    session: Session,
    progress: Progress | None = None,
    on_look: Callable[[Estimate], None] | None = None,
) -> Outcome:
    """The summary comes from looks at the session, taken at sample numbers that the signal alone decides.

    So it depends neither on the publish interval nor on what a service keeps of its history.
    """
    summariser = Summariser()
    for last, events in looks(recording.config, recording.blocks(progress), session):  # noqa: B007
        summariser.add(last)
        if on_look:
            on_look(last)
    summary = summariser.summary()
    warnings = recording.notices + summariser.warnings() + _lost_locks(events)
    if summary.kc is None:
        warnings.append(_no_result(last, recording.config))
    return Outcome(last.model_copy(update={"warnings": warnings}), summary, events)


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


def _lost_locks(events: list[Event]) -> list[Notice]:
    times = [event.time_s for event in events if event.kind == "lock_lost"]
    if not times:
        return []
    when = f"at {times[0]:.2f} s" if len(times) == 1 else f"{len(times)} times, first at {times[0]:.2f} s"
    return [
        Notice(code="interrupted", message=f"The tool angle was lost {when}. The summary covers the rest.")
    ]


def _no_result(last: Estimate, config: SessionConfig) -> Notice:
    revolutions = last.samples.received * config.cut.spindle_rpm / 60 / config.signal.sample_rate_hz
    if revolutions < 4:
        why = f"The recording is only {revolutions:.1f} revolutions long; it needs about four in the cut."
    else:
        why = (
            "No cut like the configured one was found. Check the columns, the speed and the number of teeth."
        )
    if last.samples.pending and last.samples.pending == last.samples.received:
        why += " A service waits for more samples, where `chipwatch identify` makes a last try."
    return Notice(code="no_result", message=why)
