"""Identifies recordings in this process, one after the other, as the life of one tool."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from chipwatch.analysis.outcome import MAX_EVENTS, Failure, Outcome, about_passes
from chipwatch.analysis.passes import Pass
from chipwatch.analysis.run import Session, later_by, run
from chipwatch.analysis.slips import likely_slips
from chipwatch.analysis.trace import Trace
from chipwatch.analysis.unknowns import completed
from chipwatch.config import SessionConfig
from chipwatch.errors import InputError
from chipwatch.protocol.commands import LifeChange
from chipwatch.protocol.life import Life, same_kind
from chipwatch.protocol.results import Estimate, Event, Notice
from chipwatch.recordings.columns import Choice
from chipwatch.recordings.conditions import Conditions, Entry
from chipwatch.recordings.config_file import Settings
from chipwatch.recordings.recording import Progress, Recording, check_choice, open_recording
from chipwatch.recordings.table import Table

_ONCE_A_LIFE = ("wear_warning", "wear_alarm")


class Listener:
    """Is told how the work goes on."""

    def prepare(self, config: SessionConfig) -> None:
        """Only now is the compiler loaded, so that a mistake in the files is reported without waiting."""
        from chipwatch.compiler import compile_kernels

        compile_kernels(config=config)

    def opened(self, recording: Recording) -> None:
        """Its configuration is complete."""

    def progress(self, share: float) -> None:
        """Of the whole series."""

    def done(self, number: int, name: str, passes: Sequence[Pass]) -> None:
        """A file is done, with or without a result."""

    published: Callable[[Estimate], None] | None = None
    """If set, it is given every estimate that the pipeline publishes."""


@dataclass(frozen=True)
class Identified:
    outcome: Outcome
    trace: Trace
    """Of `outcome.recording`."""


def identify_series(
    sources: Sequence[Path | Table],
    settings: Settings,
    choice: Choice,
    conditions: Conditions | None = None,
    listener: Listener | None = None,
    lives: Sequence[Life] = (),
) -> Identified:
    """A bad file is noted, and the rest go on. If none can be read, the first one's error is raised."""
    check_choice(choice)
    listener = listener or Listener()
    paths = [source.path if isinstance(source, Table) else source for source in sources]
    entries = conditions.for_files(paths) if conditions else [Entry()] * len(paths)
    life = _Life(several=len(sources) > 1)
    for number, (source, path, entry) in enumerate(zip(sources, paths, entries, strict=True)):

        def progress(share: float, before: int = number) -> None:
            listener.progress((before + share) / len(sources))

        known = len(life.passes)
        try:
            recording = open_recording(source, _for_file(settings, entry, life.passes), choice)
            recording = completed(recording, listener.prepare)
            listener.opened(recording)
            life.add(_identify(recording, life.passes, progress, listener, lives), entry)
        except InputError as error:
            if error.code in ("invalid_config", "unwritable_file") and not entry.cut and not life.passes:
                raise
            life.fail(path, error)
        listener.done(number + 1, path.name, life.passes[known:])
    return life.result(conditions.notices if conditions else [])


def _for_file(settings: Settings, entry: Entry, earlier: Sequence[Pass]) -> Settings:
    """A depth that was found stays, or the passes' kc would differ with the finding's error."""
    settings = settings.changed("cut", **entry.cut)
    found = (each for each in earlier if any(notice.code == "depth_from_signal" for notice in each.warnings))
    if "radial_depth_mm" not in settings.section("cut") and (first := next(found, None)):
        return settings.changed("cut", radial_depth_mm=first.cut.radial_depth_mm)
    return settings


def _identify(
    recording: Recording, earlier: list[Pass], progress: Progress, listener: Listener, lives: Sequence[Life]
) -> Identified:
    from chipwatch.analysis.local import LocalSession
    from chipwatch.session.pipeline import Pipeline

    trace, rate, tell = Trace(recording), recording.signal.sample_rate_hz, listener.published

    def new_session(config: SessionConfig, start: int) -> Session:
        pipeline = Pipeline(config)
        for life in lives:
            pipeline.command(LifeChange(life=life))
        trace.follow(pipeline, start)
        return LocalSession(pipeline, (lambda each: tell(later_by(each, start, rate))) if tell else None)

    outcome = run(recording, new_session, progress, trace, earlier)
    warnings = outcome.estimate.warnings + likely_slips(outcome)
    if lives and not any(same_kind(life.tool, recording.config.tool) for life in lives):
        warnings.append(
            Notice(
                code="other_tool", message="The taught life is of another tool's geometry, and is not used."
            )
        )
    return Identified(
        replace(outcome, estimate=outcome.estimate.model_copy(update={"warnings": warnings})), trace
    )


class _Life:
    """Keeps each pass's figures, and the details of one file only."""

    def __init__(self, several: bool) -> None:
        self.passes: list[Pass] = []
        self._several = several
        self._events: list[Event] = []
        self._failures: list[Failure] = []
        self._remarks: dict[str, Notice] = {}
        self._shown: Identified | None = None
        self._first_error: InputError | None = None

    def add(self, found: Identified, entry: Entry) -> None:
        outcome, path = found.outcome, found.outcome.recording.table.path
        self._shown = found if outcome.passes or not self.passes else self._shown
        noted = {"vb_um": entry.vb_um, "cutting_time_s": entry.cutting_time_s}
        self.passes += [each.model_copy(update=noted) for each in outcome.passes]
        prefix = f"{path.name}: " if self._several else ""
        for event in outcome.events[: MAX_EVENTS - len(self._events)]:
            if event.kind not in _ONCE_A_LIFE or all(event.kind != other.kind for other in self._events):
                changes = {"seq": len(self._events) + 1, "message": prefix + event.message}
                self._events.append(event.model_copy(update=changes))
        if not outcome.passes:
            reasons = " ".join(notice.message for notice in outcome.estimate.warnings)
            self.fail(path, InputError("no_result", f"{path}: {reasons}"))
        for notice in outcome.estimate.warnings if outcome.passes else ():
            if notice.code in ("pass_without_result", "likely_slip", "other_tool"):
                self._remarks[notice.code] = notice.model_copy(update={"message": prefix + notice.message})

    def fail(self, path: Path, error: InputError) -> None:
        self._first_error = self._first_error or InputError(error.code, error.message)  # without its frames
        message = error.message if error.message.startswith(str(path)) else f"{path}: {error.message}"
        if self._several:
            self._failures.append(Failure(file=str(path), code=error.code, message=message))

    def result(self, notices: list[Notice]) -> Identified:
        if self._shown is None:
            assert self._first_error is not None
            raise self._first_error
        outcome = self._shown.outcome
        warnings = outcome.estimate.warnings
        if self._several and self.passes:
            warnings = about_passes(self.passes) + list(self._remarks.values())
        bad = [Notice(code="bad_file", message=failure.message) for failure in self._failures]
        estimate = outcome.estimate.model_copy(update={"warnings": [*notices, *warnings, *bad]})
        return Identified(
            Outcome(outcome.recording, estimate, self.passes, self._events, self._failures), self._shown.trace
        )
