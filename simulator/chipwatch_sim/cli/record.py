"""`chipwatch-sim record`: a CSV with the truth, and the session's configuration beside it."""

from pathlib import Path
from typing import Annotated, TextIO

import numpy as np
import tomli_w
import typer

from chipwatch.errors import InputError
from chipwatch_sim.cli.flags import Angle, Estimators, session_overrides, with_scenario
from chipwatch_sim.coefficients import Floats
from chipwatch_sim.dynamometer import CHUNK, Dynamometer
from chipwatch_sim.record import Record
from chipwatch_sim.scenario import Scenario


@with_scenario
def record(
    scenario: Scenario,
    file: Annotated[Path, typer.Argument(help="The CSV to write.")] = Path("simulated.csv"),
    angle: Angle = False,
    estimators: Estimators = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
) -> None:
    """Write a CSV of samples and true values, and its configuration as TOML under the same name."""
    if scenario.length is None:
        raise InputError("invalid_scenario", "a file needs a finite --duration-s")
    if not file.name or file.suffix.lower() == ".toml" or file.is_dir():
        raise InputError("invalid_file", f"{file} cannot be the CSV: give a name such as cut.csv")
    config = scenario.session_config(**session_overrides(estimators))
    beside = file.with_suffix(".toml")
    for path in (file, beside):
        if path.exists() and not force:
            raise InputError("file_exists", f"{path} exists; --force replaces it")

    partial = file.with_name(file.name + ".part")  # an interrupted run must not pass for a whole one
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("w", encoding="ascii", newline="\n") as text:
                rows = _write(text, scenario, angle)
            beside.write_text(
                tomli_w.dumps(config.model_dump(mode="json", exclude_unset=True, exclude_none=True)), "utf-8"
            )
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError("invalid_file", f"cannot write {file}: {error.strerror}") from None
    typer.echo(f"Wrote {rows} samples to {file}, and their configuration to {beside}.")
    if scenario.changes or scenario.path:
        typer.echo("The configuration holds the first conditions only; `stream` announces changes.", err=True)


def _write(text: TextIO, scenario: Scenario, angle: bool) -> int:
    rows = 0
    for part in Dynamometer(scenario).blocks(CHUNK):
        columns = _columns(part, angle)
        np.savetxt(
            text,
            np.column_stack(list(columns.values())),
            fmt=["%.12g"] + ["%.9g"] * (len(columns) - 1),
            delimiter=",",
            header="" if rows else ",".join(columns),
            comments="",
        )
        rows += len(part)
    return rows


def _columns(part: Record, angle: bool) -> dict[str, Floats]:
    channels = part.scenario.channels
    truth = {
        **dict(zip(channels, part.clean, strict=True)),
        "angle_deg": part.angle_deg,
        "spindle_rpm": part.spindle_rpm,
        "engagement": part.engagement,
        "kc": part.kc,
        "radial_kc": part.radial_kc,
        **part.coefficients,
    }
    if part.position_mm is not None:
        names = ("entry_deg", "exit_deg", "feed_direction_deg", "feed_per_tooth_mm", "tool_number")
        truth |= {name: getattr(part, name) for name in names}
        truth |= dict(zip(("x_mm", "y_mm"), part.position_mm, strict=True))
    return {
        "time_s": part.time_s,
        **dict(zip(channels, part.forces, strict=True)),
        **({"angle_deg": part.angle_deg} if angle else {}),
        **{f"true_{name}": values for name, values in truth.items()},
    }
