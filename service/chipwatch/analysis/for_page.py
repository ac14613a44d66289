"""Reads a file that was dropped on the page. The service runs this as a process of its own.

The request comes as JSON on standard input, and the answer leaves as JSON on standard output.
"""

import io
import json
import math
import sys
from pathlib import Path
from typing import Any

from chipwatch.analysis.inspection import inspect_table
from chipwatch.analysis.report import report
from chipwatch.analysis.series import identify_series
from chipwatch.analysis.wording import facts, pass_table, set_up
from chipwatch.errors import ChipwatchError
from chipwatch.recordings.columns import Choice
from chipwatch.recordings.config_file import Settings
from chipwatch.recordings.formats import open_table


def answer(file: Path, config: dict[str, Any] | None, choice: Choice) -> dict[str, Any]:
    """Without a configuration, what the file holds."""
    if config is None:
        return inspect_table(open_table(file, choice.sheet), choice).model_dump(mode="json")
    found = identify_series([file], Settings(config), choice)
    outcome, trace, signal = found.outcome, found.trace, found.outcome.recording.signal
    numbers, forces = trace.envelope.zigzag()
    channels = ("ft", "fr", "fz") if signal.frame == "edge" else ("fx", "fy", "fz")
    profile = trace.snapshots[-1].profile if trace.snapshots and outcome.passes else None
    outcome.write_passes(table := io.StringIO())
    return outcome.as_json() | {
        "facts": facts(outcome) + set_up(outcome),
        "tooth_hz": outcome.recording.config.tool.teeth * outcome.recording.config.cut.spindle_rpm / 60,
        "table": pass_table(outcome.passes),
        "signal": {
            "time_s": (numbers / signal.sample_rate_hz).tolist(),
            "force_n": {
                channel: [round(value, 3) if math.isfinite(value) else None for value in force]
                for channel, force in zip(channels, forces.tolist(), strict=False)
            },
        },
        "profile": profile.model_dump(mode="json") if profile else None,
        "report": report(outcome, trace),
        "csv": table.getvalue(),
    }


def main() -> None:
    request = json.load(sys.stdin)
    try:
        reply = {"answer": answer(Path(request["file"]), request["config"], Choice(**request["choice"]))}
    except ChipwatchError as error:
        message = error.message.removeprefix(f"{Settings({}).origin}: ")
        reply = {"error": {"code": error.code, "message": message}}
    json.dump(reply, sys.stdout, allow_nan=False)


if __name__ == "__main__":
    main()
