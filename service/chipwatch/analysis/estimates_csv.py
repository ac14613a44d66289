"""Estimates over time, as CSV. Only numbers and the product's own words go into it."""

import csv
from typing import TextIO

from chipwatch.config import COEFFICIENTS, SessionConfig
from chipwatch.protocol.results import Estimate

_PLAIN = ("time_s", "index", "state", "coefficients_index", "spindle_rpm", "runout_um", "r2")


class EstimatesCsv:
    """A row for each estimate. The lead's columns have bare names, the others start with the estimator's."""

    def __init__(self, stream: TextIO, config: SessionConfig, axial: bool) -> None:
        self._writer = csv.writer(stream, lineterminator="\n")
        self._estimators = config.estimators
        self._coefficients = COEFFICIENTS[config.model][: 6 if axial else 4]
        self._held: Estimate | None = None
        figures = [
            f"{name}{part}" for name in ("kc", "radial_kc", *self._coefficients) for part in ("", "_std")
        ]
        others = [f"{estimator}_{name}" for estimator in self._estimators[1:] for name in figures]
        self._writer.writerow([*_PLAIN, *figures, *others, "wear_percent", "samples_used", "warnings"])

    def add(self, estimate: Estimate) -> None:
        """Each is held back until the next, since the end of the file may give a newer one for its index."""
        if self._held is not None and self._held.index != estimate.index:
            self._write(self._held)
        self._held = estimate

    def finish(self, last: Estimate) -> None:
        self.add(last)
        self._write(last)

    def _write(self, estimate: Estimate) -> None:
        row = [getattr(estimate, name) for name in _PLAIN]
        for estimator in self._estimators:
            found = estimate.estimators[estimator]
            row += [found.kc, found.kc_std, found.radial_kc, found.radial_kc_std]
            for name in self._coefficients:
                row += [(found.coefficients or {}).get(name), (found.std or {}).get(name)]
        row += [estimate.wear.kc_percent if estimate.wear else None, estimate.samples.used]
        row.append(" ".join(notice.code for notice in estimate.warnings))
        self._writer.writerow(f"{value:.10g}" if isinstance(value, float) else value for value in row)
