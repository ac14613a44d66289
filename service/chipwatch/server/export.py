"""A session's history as CSV."""

import csv
import io
import json
from collections.abc import AsyncIterator
from functools import partial
from typing import Any

from chipwatch.config import COEFFICIENTS, SessionConfig
from chipwatch.server.sessions import Sessions
from chipwatch.server.store import Row

_ROWS_A_PAGE = 128  # small, since formatting holds the interpreter lock

Columns = dict[str, tuple[str, ...]]  # the heading, and the path to the value in an estimate


async def history_csv(
    sessions: Sessions, session_id: str, config: SessionConfig, start: int, stop: int, step: int
) -> AsyncIterator[str]:
    columns = _columns(config)
    yield ",".join([*columns, "warnings"]) + "\r\n"
    while rows := await sessions.history(session_id, start, stop, step, _ROWS_A_PAGE):
        yield await sessions.workers.run(partial(_format, rows, columns))
        start = rows[-1].key + step


def _columns(config: SessionConfig) -> Columns:
    columns: Columns = {name: (name,) for name in ("index", "time_s", "state")}
    for estimator in config.estimators:
        for name in ("kc", "kc_std", "radial_kc", "radial_kc_std"):
            columns[f"{estimator}_{name}"] = ("estimators", estimator, name)
        for name in COEFFICIENTS[config.model]:
            columns[f"{estimator}_{name}"] = ("estimators", estimator, "coefficients", name)
            columns[f"{estimator}_{name}_std"] = ("estimators", estimator, "std", name)
    columns |= {name: (name,) for name in ("reference_chip_mm", "spindle_rpm", "runout_um", "r2")}
    columns |= {f"wear_{name}": ("wear", name) for name in ("level", "kc_percent", "radial_percent")}
    counts = ("received", "used", "skipped", "missing", "invalid")
    return columns | {f"samples_{name}": ("samples", name) for name in counts}


def _format(rows: list[Row], columns: Columns) -> str:
    """No cell holds a user's text, so none can turn into a spreadsheet formula."""
    text = io.StringIO()
    writer = csv.writer(text)
    for row in rows:
        estimate = json.loads(row.text)
        cells = [_follow(estimate, path) for path in columns.values()]
        writer.writerow([*cells, " ".join(notice["code"] for notice in estimate["warnings"])])
    return text.getvalue()


def _follow(value: Any, path: tuple[str, ...]) -> Any:
    for key in path:
        value = None if value is None else value.get(key)
    return value
