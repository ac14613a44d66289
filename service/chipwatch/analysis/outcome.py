"""What came of a recording, or of a series of them."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

from pydantic import BaseModel

from chipwatch.analysis.passes import Pass
from chipwatch.analysis.summary import Summary
from chipwatch.protocol.results import Estimate, Event, Notice
from chipwatch.recordings.encoding import printable
from chipwatch.recordings.estimates_csv import as_text_cell
from chipwatch.recordings.recording import Recording

MAX_EVENTS = 1000
ALIKE = 1.05
"""Within this ratio of their kc, it matters little which of a file's passes stands for it."""


class Failure(BaseModel):
    """A file of a series that gave no result."""

    file: str
    code: str
    message: str


@dataclass(frozen=True)
class Outcome:
    recording: Recording
    """Of a series, the last one with a result."""
    estimate: Estimate
    """Its last one, with the warnings of all files and passes."""
    passes: list[Pass]
    events: list[Event]
    failures: list[Failure] = field(default_factory=list)

    @property
    def last_pass(self) -> Pass | None:
        return self.passes[-1] if self.passes else None

    @property
    def summary(self) -> Summary:
        return Summary.model_validate(self.last_pass.model_dump()) if self.last_pass else Summary()

    def as_json(self) -> dict[str, Any]:
        lists: dict[str, Sequence[BaseModel]] = {
            "events": self.events,
            "passes": self.passes,
            "failures": self.failures,
        }
        return (
            self.estimate.model_dump(mode="json")
            | {"summary": self.summary.model_dump(mode="json")}
            | {name: [item.model_dump(mode="json") for item in items] for name, items in lists.items()}
        )

    def rows(self) -> list[dict[str, Any]]:
        """One flat row for each pass."""
        return [{"pass": number} | _flat(each) for number, each in enumerate(self.passes, 1)]

    def write_passes(self, stream: TextIO) -> None:
        """As CSV."""
        rows = self.rows()
        writer = csv.DictWriter(stream, list(dict.fromkeys(key for row in rows for key in row)) or ["pass"])
        writer.writeheader()
        for row in rows:
            writer.writerow(row | {"file": as_text_cell(printable(row["file"]))})


def _flat(each: Pass) -> dict[str, Any]:
    plain = ("file", "start_s", "end_s", "from_s", "to_s", "kc", "kc_std", "radial_kc", "radial_kc_std")
    row = {name: getattr(each, name) for name in plain}
    for name, value in (each.coefficients or {}).items():
        row |= {name: value, f"{name}_std": (each.std or {}).get(name)}
    row |= {name: getattr(each, name) for name in ("reference_chip_mm", "spindle_rpm", "runout_um", "r2")}
    row |= {name: getattr(each, name) for name in ("entry_deg", "exit_deg", "radial_depth_mm")}
    row |= {f"cut_{name}": value for name, value in each.cut if value is not None}
    for name in ("level", "kc_percent", "radial_percent", "life_used_percent", "vb_um"):
        row[f"wear_{name}"] = getattr(each.wear, name, None)
    return row | {"vb_um": each.vb_um, "warnings": " ".join(notice.code for notice in each.warnings)}


def about_passes(passes: Sequence[Pass]) -> list[Notice]:
    """Each of their warnings once, saying which passes it is about."""
    raised: dict[str, list[tuple[int, Notice]]] = {}
    for number, each in enumerate(passes, 1):
        for notice in each.warnings:
            raised.setdefault(notice.code, []).append((number, notice))
    warnings, is_one_file = [], len({each.file for each in passes}) == 1
    for found in raised.values():
        number, notice = found[-1]
        if not is_one_file or len(found) < len(passes):
            where = f"pass {number}" + ("" if is_one_file else f" ({Path(passes[number - 1].file).name})")
            where = where if len(found) == 1 else f"{len(found)} of {len(passes)} passes, last in {where}"
            notice = notice.model_copy(update={"message": f"In {where}: {notice.message}"})
        warnings.append(notice)
    values = [each.kc for each in passes]
    if is_one_file and max(values) > ALIKE * min(values):
        message = (
            f"kc ranges from {min(values):.0f} to {max(values):.0f} N/mm² over the {len(passes)} passes, and "
            "the result is that of the last. Unless this is wear, they were not cut alike: choose one with "
            "--from and --to."
        )
        warnings.append(Notice(code="passes_differ", message=message))
    return warnings
