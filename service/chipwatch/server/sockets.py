"""The two WebSocket routes. A refusal is an `error` message, followed by a close."""

import logging
import re
from contextlib import suppress

from fastapi import APIRouter, WebSocket
from starlette.websockets import WebSocketState

from chipwatch.errors import ChipwatchError, InputError
from chipwatch.protocol.api import SESSION_ID, SESSION_ID_RULE
from chipwatch.server.access import SUBPROTOCOL
from chipwatch.server.link import Link
from chipwatch.server.producer import serve_producer
from chipwatch.server.statuses import internal_error
from chipwatch.server.subscriber import serve_subscriber

log = logging.getLogger(__name__)
router = APIRouter()


@router.websocket("/v1/sessions/{id}/samples")
async def samples(websocket: WebSocket) -> None:
    link = Link.of(websocket)
    try:
        await _accept(websocket)
        name = websocket.query_params.get("producer") or None
        await serve_producer(link, websocket.app.state.sessions, _session_id(websocket), name)
    except Exception as error:
        link.end(_explained(error))


@router.websocket("/v1/sessions/{id}/estimates")
async def estimates(websocket: WebSocket) -> None:
    link = Link.of(websocket)
    try:
        session_id, after = _session_id(websocket), _after(websocket)
        sessions = websocket.app.state.sessions
        await serve_subscriber(link, sessions, session_id, after, lambda: _accept(websocket))
    except Exception as error:
        await _accept(websocket)
        link.end(_explained(error))


def _explained(error: Exception) -> ChipwatchError:
    """A client that is told nothing would reconnect, and meet the same fault for ever."""
    if isinstance(error, ChipwatchError):
        return error
    log.error("A socket's handler failed", exc_info=error)
    return internal_error(error)


async def _accept(websocket: WebSocket) -> None:
    if websocket.application_state is WebSocketState.CONNECTING:
        with suppress(OSError):  # the client has left already, which the link will show
            await websocket.accept(SUBPROTOCOL if SUBPROTOCOL in websocket.scope["subprotocols"] else None)


def _session_id(websocket: WebSocket) -> str:
    session_id: str = websocket.path_params["id"]
    if not re.fullmatch(SESSION_ID, session_id):
        raise InputError("invalid_request", f"id: must be {SESSION_ID_RULE}")
    return session_id


def _after(websocket: WebSocket) -> int | None:
    after = websocket.query_params.get("after")
    if after is not None and not re.fullmatch(r"[0-9]{1,16}", after):
        raise InputError("invalid_request", "after: must be the seq of an event, or 0")
    return None if after is None else int(after)
