"""`chipwatch identify`: a recording through the pipeline, with no service."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from chipwatch.cli import file_options as options
from chipwatch.cli.file_output import progress_bar, refuse_overwriting, replacing, say_outcome


def identify(
    file: options.File,
    config: options.Config,
    x: options.X = None,
    y: options.Y = None,
    z: options.Z = None,
    angle: options.Angle = None,
    time: options.Time = None,
    sheet: options.Sheet = None,
    scale: options.Scale = None,
    output: Annotated[
        Path | None, typer.Option(help="Write the estimates over time to this CSV file.")
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write a report to this HTML file.")] = None,
    as_json: options.Json = False,
) -> None:
    """Identify the force coefficients from a recording."""
    from chipwatch.recordings.columns import Choice
    from chipwatch.recordings.recording import open_recording

    refuse_overwriting([output, report], [file, config])
    recording = open_recording(file, config, Choice(x, y, z, angle, time, sheet, scale))

    # Only now, so that a mistake in the files is reported without waiting for the compiler.
    from chipwatch.analysis.local import LocalSession
    from chipwatch.analysis.report import Report
    from chipwatch.analysis.run import run
    from chipwatch.recordings.estimates_csv import EstimatesCsv
    from chipwatch.session.pipeline import Pipeline
    from chipwatch.session.warm_up import warm_up

    with ExitStack() as stack:
        page_file = stack.enter_context(replacing(report)) if report else None
        table = EstimatesCsv(stack.enter_context(replacing(output)), recording.config) if output else None
        with progress_bar("Compiling (slow only the first time)") as progress:
            warm_up(lambda done, total: progress(done / total))
        pipeline = Pipeline(recording.config)
        page = Report(recording, pipeline) if report else None
        with progress_bar(file.name) as progress:
            session = LocalSession(pipeline, table.add if table else None)
            outcome = run(recording, session, progress, page.look if page else None)
        if table:
            table.finish(pipeline.estimate())
        if page and page_file:
            page_file.write(page.html(outcome))
    say_outcome(outcome, recording, as_json)
