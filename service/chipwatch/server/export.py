"""A session's history as CSV, in the layout of `identify --output` and then the time of day."""

import asyncio
import csv
import io
import json
import logging
from collections.abc import AsyncIterator

from starlette.responses import StreamingResponse
from starlette.types import Send

from chipwatch.config import SessionConfig
from chipwatch.errors import ChipwatchError
from chipwatch.recordings.estimates_csv import EstimateColumns
from chipwatch.server.sessions import Sessions
from chipwatch.storage.store import Row

log = logging.getLogger(__name__)

_ROWS_A_PAGE = 64  # small, since formatting holds the interpreter lock


class Download(StreamingResponse):
    async def stream_response(self, send: Send) -> None:
        """Too late for a status: the connection ends early, so that nobody takes the file for whole."""
        try:
            await super().stream_response(send)
        except ChipwatchError as error:
            log.warning("A download was cut short: %s", error)


async def history_csv(
    sessions: Sessions, session_id: str, config: SessionConfig, start: int, stop: int, step: int
) -> AsyncIterator[str]:
    columns = EstimateColumns(config)
    yield ",".join([*columns.headings, "at"]) + "\r\n"
    while rows := await sessions.history(session_id, start, stop, step, _ROWS_A_PAGE):
        yield await asyncio.to_thread(_format, rows, columns)
        start = rows[-1].key + step


def _format(rows: list[Row], columns: EstimateColumns) -> str:
    text = io.StringIO()
    estimates = (json.loads(row.text) for row in rows)
    csv.writer(text).writerows([*columns.cells(each), each.get("at")] for each in estimates)
    return text.getvalue()
