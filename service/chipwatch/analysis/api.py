"""`chipwatch.identify`: what the command does, from Python."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from chipwatch.analysis.outcome import Failure
from chipwatch.analysis.passes import Pass
from chipwatch.analysis.report import in_brief, report
from chipwatch.analysis.series import Identified, Listener, identify_series
from chipwatch.analysis.wording import as_text
from chipwatch.config import SessionConfig
from chipwatch.errors import InputError
from chipwatch.protocol.results import Event, Notice
from chipwatch.recordings.arrays import MemoryTable
from chipwatch.recordings.columns import Choice
from chipwatch.recordings.conditions import Conditions, files_of
from chipwatch.recordings.config_file import Settings
from chipwatch.recordings.table import Table

PathLike = str | os.PathLike[str]


@runtime_checkable
class DataFrame(Protocol):
    """Of pandas, Polars or any other library."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, name: Any, /) -> Any: ...


Source = PathLike | Mapping[str, ArrayLike] | DataFrame | NDArray[Any]


class Result:
    """`kc`, `kc_std` and `coefficients` are those of the last pass, and None if nothing was identified."""

    def __init__(self, found: Identified) -> None:
        self._outcome, self._trace = found.outcome, found.trace
        summary = found.outcome.summary
        self.kc: float | None = summary.kc
        self.kc_std: float | None = summary.kc_std
        self.coefficients: dict[str, float] | None = summary.coefficients
        self.passes: list[Pass] = found.outcome.passes
        self.warnings: list[Notice] = found.outcome.estimate.warnings
        self.events: list[Event] = found.outcome.events
        self.failures: list[Failure] = found.outcome.failures

    def to_dict(self) -> dict[str, Any]:
        """What `chipwatch identify --json` prints."""
        return self._outcome.as_json()

    def rows(self) -> list[dict[str, Any]]:
        """One flat row for each pass, as `pandas.DataFrame` takes them."""
        return self._outcome.rows()

    def write_report(self, path: PathLike) -> None:
        Path(path).write_text(report(self._outcome, self._trace), encoding="utf-8")

    def __repr__(self) -> str:
        warnings = (f"Warning ({notice.code}): {notice.message}" for notice in self.warnings)
        return "\n".join([*as_text(self._outcome), *warnings])

    def _repr_html_(self) -> str:
        return in_brief(self._outcome, self._trace)


class _Progress(Listener):
    def __init__(self, tell: Callable[[float], object]) -> None:
        self._tell = tell

    def progress(self, share: float) -> None:
        self._tell(share)


def identify(
    source: Source | Iterable[Source],
    config: SessionConfig | Mapping[str, Any] | PathLike,
    *,
    x: str | int | None = None,
    y: str | int | None = None,
    z: str | int | None = None,
    angle: str | int | None = None,
    tacho: str | int | None = None,
    tacho_deg: float | None = None,
    time: str | int | None = None,
    sheet: str | None = None,
    scale: float | None = None,
    from_s: float | None = None,
    to_s: float | None = None,
    conditions: PathLike | None = None,
    progress: Callable[[float], object] | None = None,
) -> Result:
    """Identify the force coefficients of each pass in recordings, with no service.

    `source` is a file, a folder, a mapping of arrays such as `{"fx": ..., "fy": ...}`, a data frame or a
    matrix. Several of them are one tool's life. `config` is a TOML file, or the same as a dict. The other
    arguments are the options of `chipwatch identify`, and `progress` is told the share that is done.

    Raises `chipwatch.errors.InputError` if the configuration is wrong, or no source can be read.
    """
    x, y, z, angle, time, tacho = (None if c is None else str(c) for c in (x, y, z, angle, time, tacho))
    choice = Choice(x, y, z, angle, time, sheet, scale, tacho, tacho_deg, from_s, to_s)
    table = None if conditions is None else Path(conditions)
    sources = _sources(source, [table] if table else [])
    listener = _Progress(progress) if progress else None
    return Result(
        identify_series(sources, Settings.of(config), choice, Conditions(table) if table else None, listener)
    )


def _sources(source: Any, apart_from: list[Path]) -> Sequence[Path | Table]:
    in_memory = (Mapping, DataFrame, np.ndarray)
    is_one = isinstance(source, (str, os.PathLike, *in_memory)) or not isinstance(source, Iterable)
    items: list[Any] = [source] if is_one else list(source)
    if all(isinstance(item, str | os.PathLike) for item in items):
        return files_of([Path(item) for item in items], apart_from)
    vectors = [
        item for item in items if isinstance(item, np.ndarray) and item.ndim < 2 and not item.dtype.names
    ]
    if vectors or not all(isinstance(item, in_memory) for item in items):
        message = 'give paths, data frames, matrices, or named arrays such as {"fx": ..., "fy": ...}.'
        raise InputError("invalid_option", message)
    return [MemoryTable(item, "arrays" if is_one else f"arrays {n}") for n, item in enumerate(items, 1)]
