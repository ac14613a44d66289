"""`chipwatch calibrate`: the average-force method over recordings at several feeds."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chipwatch.cli import file_options as options
from chipwatch.cli.file_output import compile_with_progress, progress_bar, say, say_json, say_warnings
from chipwatch.errors import InputError

if TYPE_CHECKING:
    from chipwatch.analysis.calibration import Calibration


def calibrate(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="One recording for each feed.")],
    config: options.Config,
    feeds: Annotated[
        str, typer.Option(metavar="F1,F2,...", help="Feeds per tooth in mm, in the order of the files.")
    ],
    x: options.X = None,
    y: options.Y = None,
    z: options.Z = None,
    time: options.Time = None,
    sheet: options.Sheet = None,
    scale: options.Scale = None,
    as_json: options.Json = False,
) -> None:
    """Find ktc, kte, krc and kre from the mean forces at several feeds."""
    from chipwatch.analysis.calibration import calibrate_recordings
    from chipwatch.recordings.columns import NONE, Choice
    from chipwatch.recordings.config_file import Settings
    from chipwatch.recordings.recording import open_recording

    choice = Choice(x, y, z, NONE, time, sheet, scale)
    pairs = zip(files, _parse_feeds(feeds, len(files)), strict=True)
    settings = Settings.of(config)
    recordings = [
        open_recording(file, settings.changed("cut", feed_per_tooth_mm=feed), choice) for file, feed in pairs
    ]
    compile_with_progress()
    with progress_bar("Averaging") as progress:
        result = calibrate_recordings(recordings, progress)
    if as_json:
        say_json(result.model_dump(mode="json"))
    else:
        _show(result)
    say_warnings(result.warnings)


def _parse_feeds(text: str, files: int) -> list[float]:
    try:
        feeds = [float(part) for part in re.split(r"[,;\s]+", text.strip(", ;"))]
    except ValueError:
        raise InputError("invalid_option", "--feeds takes numbers in mm, like 0.025,0.05,0.1.") from None
    if len(feeds) != files:
        message = f"--feeds has {len(feeds)} values for {files} files. Give one each, with decimal points."
        raise InputError("invalid_option", message)
    if not all(1e-4 <= feed <= 10 for feed in feeds):
        raise InputError("invalid_option", "--feeds are per tooth, in mm, from 0.0001 to 10.")
    if len(set(feeds)) < 2:
        raise InputError("invalid_option", "--feeds needs at least two different feeds, and better four.")
    return feeds


def _show(result: "Calibration") -> None:
    """As TOML, with everything else in comments, so that all of it can be added to a configuration."""
    from chipwatch.analysis.mounting import as_toml
    from chipwatch.analysis.wording import figure, unit_of

    say()
    say(
        "#  Feed, mm"
        + "".join(f"{name.capitalize() + ', N':>11}" for name in result.r2)
        + "  Revolutions  File"
    )
    for point in result.points:
        forces = "".join(f"{force:>11.2f}" for force in point.mean_force_n.values())
        say(f"# {point.feed_per_tooth_mm:>9g}{forces}{point.revolutions:>13}  {Path(point.file).name}")
    say("#        R2" + "".join(f"{'-' if r2 is None else f'{r2:.4f}':>11}" for r2 in result.r2.values()))
    say(f"# With axes = {as_toml(result.axes)}")
    say("[initial_coefficients]")
    for name, value in result.coefficients.items():
        error = result.standard_errors[name]
        unit = unit_of(name).replace("²", "^2")  # redirected output has the console's code page, TOML has not
        say(
            f"{name} = {figure(value):<9} # {unit}"
            + ("" if error is None else f", standard error {error:.3g}")
        )
