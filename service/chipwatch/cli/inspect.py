"""`chipwatch inspect`: what is in a recording, and a configuration to start from."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chipwatch.cli import file_options as options
from chipwatch.cli.file_output import progress_bar, say, say_json, say_rows, say_warnings
from chipwatch.errors import InputError

if TYPE_CHECKING:
    from chipwatch.analysis.inspection import Inspection


def inspect(
    file: options.File,
    x: options.X = None,
    y: options.Y = None,
    time: options.Time = None,
    sheet: options.Sheet = None,
    output: Annotated[
        Path | None,
        typer.Option(help="The configuration to write. FILE's name with .toml, here, if left out."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Show a recording's channels, rate and tooth-passing frequency, and write a starter configuration."""
    from chipwatch.analysis.inspection import inspect_table
    from chipwatch.analysis.starter import starter_config
    from chipwatch.recordings.columns import Choice
    from chipwatch.recordings.formats import open_table

    table = open_table(file, sheet)
    with progress_bar(file.name) as progress:
        found = inspect_table(table, Choice(x, y, time=time), progress)

    target = output or Path(file.stem + ".toml")
    problem = _create(target, starter_config(found, file.name))
    if as_json:
        say_json(found.model_dump(mode="json") | {"config": None if problem else str(target)})
    else:
        _show(found)
    say_warnings(found.warnings)
    if problem and output:
        raise InputError("unwritable_file", problem)
    if problem:
        say(f"No configuration was written. {problem}", err=True)
    elif not as_json:
        known = found.frame or len(found.channels) - (found.time_column is not None) == 2
        columns = "" if known and x is None else f' --x="{x or "COL"}" --y="{y or "COL"}"'
        say(f"Wrote {target}. Fill in the tool and the cut, then run:")
        say(f'  chipwatch identify "{file}" --config "{target}"{columns}')


def _create(path: Path, text: str) -> str | None:
    """Never replaces a file, which may hold the user's work. Gives the reason if nothing was written."""
    try:
        with path.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        return f"{path} exists, and was left alone. Choose another name with --output."
    except OSError as error:
        return f"Cannot write {path}: {error.strerror or error}. Choose another place with --output."
    return None


def _show(found: "Inspection") -> None:
    from chipwatch.analysis.starter import speeds

    length = f"{found.samples} samples" + (f", {found.duration_s:.6g} s" if found.duration_s else "")
    rows = [
        ("Format", found.format),
        ("Rate", f"{found.sample_rate_hz:.7g} Hz" if found.sample_rate_hz else "not known from the file"),
        ("Length", length + (f", and {found.missing} missing" if found.missing else "")),
    ]
    if found.tooth_passing_hz:
        rows.append(("Teeth", f"tooth-passing frequency {found.tooth_passing_hz:.1f} Hz"))
        rows.append(("", speeds(found.tooth_passing_hz)))
        rows.append(
            ("Lines", ", ".join(f"{hz:.1f}" for hz in found.strongest_lines_hz) + " Hz, strongest first")
        )
    elif found.tooth_period_samples:
        rows.append(("Teeth", f"one passes every {found.tooth_period_samples:.2f} samples"))
    else:
        rows.append(("Teeth", "no tooth-passing frequency stands out"))
    say_rows(rows)

    width = min(max(4, *(len(channel.name) for channel in found.channels)), 40)
    say()
    say(f"Column  {'Name':<{width}}  {'Unit':<8}{'Samples':>9}{'Min':>12}{'Mean':>12}{'Max':>12}")
    for channel in found.channels:
        values = channel.min, channel.mean, channel.max
        figures = "".join(f"{value:>12.5g}" for value in values if value is not None)
        role = "  time" if channel.number == found.time_column else ""
        name, unit = f"{channel.name[:width]:<{width}}", f"{channel.unit[:8]:<8}"
        say(f"{channel.number:>6}  {name}  {unit}{channel.samples:>9}{figures}{role}")
    say()
