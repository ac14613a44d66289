"""`chipwatch identify`: recordings through the pipeline, with no service."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from chipwatch.cli import file_options as options
from chipwatch.cli.file_output import refuse_overwriting, replacing, say_outcome
from chipwatch.cli.life import read_lives, write_lives


def identify(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="DynoWare or plain text, .lvm, .tdms, .mat, .npy, .npz or .xlsx. "
            "Several files, or a folder, are one tool's life.",
            show_default=False,
        ),
    ],
    config: options.Config,
    x: options.X = None,
    y: options.Y = None,
    z: options.Z = None,
    angle: options.Angle = None,
    tacho: options.Tacho = None,
    tacho_deg: options.TachoDeg = None,
    time: options.Time = None,
    sheet: options.Sheet = None,
    scale: options.Scale = None,
    from_s: options.From = None,
    to_s: options.To = None,
    conditions: Annotated[
        Path | None, typer.Option(help="A CSV table with each file's cutting conditions and VB.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(help="Write the estimates over time, or a series' passes, to this CSV file."),
    ] = None,
    passes: Annotated[Path | None, typer.Option(help="Write a row for each pass to this CSV file.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write a report to this HTML file.")] = None,
    teach: Annotated[
        Path | None,
        typer.Option(help="The files run from new to worn out: write that life to this JSON file."),
    ] = None,
    life: Annotated[Path | None, typer.Option(help="Judge the wear by the taught life in this file.")] = None,
    as_json: options.Json = False,
) -> None:
    """Identify the force coefficients of each pass in recordings."""
    from chipwatch.analysis.report import report as as_html
    from chipwatch.analysis.series import identify_series
    from chipwatch.cli.identify_progress import Terminal
    from chipwatch.recordings.columns import Choice
    from chipwatch.recordings.conditions import Conditions, files_of
    from chipwatch.recordings.config_file import Settings

    inputs = [config, *filter(None, [conditions, life])]
    sources = files_of(files, inputs)
    sources = [file for file in sources if file in files or not _is_table_of_passes(file)]
    refuse_overwriting([output, passes, report, teach], [*sources, *inputs])
    is_series = len(files) > 1 or files[0].is_dir()
    choice = Choice(x, y, z, angle, time, sheet, scale, tacho, tacho_deg, from_s, to_s)
    settings, table = Settings.of(config), Conditions(conditions) if conditions else None
    lives = read_lives(life).items if life else []
    with ExitStack() as stack:
        output_file, passes_file, report_file = (
            stack.enter_context(replacing(path)) if path else None for path in (output, passes, report)
        )
        with Terminal(sources, None if is_series else output_file) as terminal:
            found = identify_series(sources or files, settings, choice, table, terminal, lives)
        for stream in filter(None, (passes_file, output_file if is_series else None)):
            found.outcome.write_passes(stream)
        if report_file:
            report_file.write(as_html(found.outcome, found.trace))
    say_outcome(found.outcome, as_json)
    if teach:
        from chipwatch.analysis.teaching import life_of

        write_lives(teach, [life_of(found.outcome.passes, found.outcome.recording.config.tool)])


def _is_table_of_passes(file: Path) -> bool:
    """An earlier run may have left one in the folder."""
    try:
        with file.open("rb") as binary:
            return binary.read(18).startswith((b"pass,file,start_s,", b"pass\r\n"))
    except OSError:
        return False
