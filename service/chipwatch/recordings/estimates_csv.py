"""Estimates over time, as CSV."""

import csv
from collections.abc import Mapping
from typing import Any, TextIO

from chipwatch.config import COEFFICIENTS, SessionConfig
from chipwatch.protocol.results import Estimate


def as_text_cell(text: str) -> str:
    """A user's text that a spreadsheet would take for a formula gets an apostrophe."""
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@")) else text


class EstimateColumns:
    """The headings, and the cells of an estimate in its JSON form. `kc` and `kc_std` are the lead's."""

    def __init__(self, config: SessionConfig) -> None:
        paths: dict[str, tuple[str, ...]] = {name: (name,) for name in ("index", "time_s", "state")}
        paths |= {name: ("estimators", config.estimators[0], name) for name in ("kc", "kc_std")}
        for estimator in config.estimators:
            for name in ("kc", "kc_std", "radial_kc", "radial_kc_std"):
                paths[f"{estimator}_{name}"] = ("estimators", estimator, name)
            for name in COEFFICIENTS[config.model]:
                paths[f"{estimator}_{name}"] = ("estimators", estimator, "coefficients", name)
                paths[f"{estimator}_{name}_std"] = ("estimators", estimator, "std", name)
        plain = ("coefficients_index", "reference_chip_mm", "spindle_rpm", "runout_um", "r2")
        paths |= {name: (name,) for name in plain}
        paths |= {f"wear_{name}": ("wear", name) for name in ("level", "kc_percent", "radial_percent")}
        counts = ("received", "used", "skipped", "missing", "invalid")
        self._paths = paths | {f"samples_{name}": ("samples", name) for name in counts}
        self.headings = [*self._paths, "warnings", "tool_id", "wear_life_used_percent", "wear_vb_um"]

    def cells(self, estimate: Mapping[str, Any]) -> list[Any]:
        codes = " ".join(notice["code"] for notice in estimate["warnings"])
        cells = [_follow(estimate, path) for path in self._paths.values()]
        life = [_follow(estimate, ("wear", name)) for name in ("life_used_percent", "vb_um")]
        return [*cells, codes, as_text_cell(estimate.get("tool_id") or ""), *life]


def _follow(value: Any, path: tuple[str, ...]) -> Any:
    for key in path:
        value = None if value is None else value.get(key)
    return value


class EstimatesCsv:
    """Writes one row for each index."""

    def __init__(self, stream: TextIO, config: SessionConfig) -> None:
        self._writer = csv.writer(stream)
        self._columns = EstimateColumns(config)
        self._held: Estimate | None = None
        self._writer.writerow(self._columns.headings)

    def add(self, estimate: Estimate) -> None:
        """Each is held back until the next, since the end of a file may give a newer one for its index."""
        if self._held is not None and self._held.index != estimate.index:
            self._write(self._held)
        self._held = estimate

    def finish(self) -> None:
        if self._held is not None:
            self._write(self._held)

    def _write(self, estimate: Estimate) -> None:
        self._writer.writerow(self._columns.cells(estimate.model_dump()))
