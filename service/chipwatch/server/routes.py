"""The REST routes of /v1."""

import json
import secrets
from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, Path, Query, Request, Response
from fastapi.security import HTTPBearer

from chipwatch.config import SessionConfig
from chipwatch.protocol.api import (
    SESSION_ID,
    SESSION_ID_RULE,
    CommandResult,
    EventPage,
    HistoryPage,
    SessionInfo,
    SessionList,
    Signal,
)
from chipwatch.protocol.block import MAX_INDEX
from chipwatch.protocol.commands import CutChange, LifeChange, PredictRequest, ToolChange
from chipwatch.protocol.life import Life, Lives
from chipwatch.protocol.messages import Problem
from chipwatch.protocol.results import Estimate, Prediction, Profile
from chipwatch.server.export import Download, history_csv
from chipwatch.server.recent_force import KEPT_S
from chipwatch.server.sessions import END, Sessions
from chipwatch.storage.store import Row

MAX_PAGE = 10_000

_EXAMPLE = {
    "tool": {"diameter_mm": 10, "teeth": 2, "helix_deg": 45},
    "cut": {"spindle_rpm": 2564.1, "feed_per_tooth_mm": 0.1, "axial_depth_mm": 2, "radial_depth_mm": 3},
    "signal": {"sample_rate_hz": 10000},
}


async def _sessions(request: Request) -> Sessions:
    sessions: Sessions = request.app.state.sessions
    return sessions


All = Annotated[Sessions, Depends(_sessions)]
Id = Annotated[str, Path(pattern=SESSION_ID, description=SESSION_ID_RULE, examples=["mill-1"])]
Config = Annotated[SessionConfig, Body(examples=[_EXAMPLE])]
Patch = Annotated[dict[str, Any], Body(examples=[{"cut": {"axial_depth_mm": 2}}])]
Start = Annotated[int, Query(ge=0, le=END, description="The lowest `index`")]
Stop = Annotated[int, Query(ge=0, le=END, description="Every `index` is below this")]
Limit = Annotated[int, Query(ge=1, le=MAX_PAGE, description="Items a page")]
MaxPoints = Annotated[
    int | None,
    Query(ge=1, le=MAX_PAGE, description="Thin the range evenly to this many or fewer, on one page"),
]

router = APIRouter(
    prefix="/v1/sessions",
    # Only describes the scheme: `Access` checks the token.
    dependencies=[Depends(HTTPBearer(auto_error=False, description="If the service was given a token"))],
    responses={"4XX": {"model": Problem, "description": "Refused"}, "5XX": {"model": Problem}},
)


@router.get("")
async def list_sessions(sessions: All) -> SessionList:
    """Every session, with its current estimate."""
    return SessionList(items=await sessions.infos())


@router.post("", status_code=201)
async def create_session(sessions: All, config: Config, request: Request, response: Response) -> SessionInfo:
    """Create a session with a generated id."""
    session_id = secrets.token_hex(6)
    await sessions.create(session_id, config)
    response.headers["Location"] = f"{request.scope['root_path']}{router.prefix}/{session_id}"
    return await sessions.info(session_id)


@router.put("/{id}", status_code=201, responses={200: {"model": SessionInfo, "description": "It exists"}})
async def put_session(sessions: All, id: Id, config: Config, response: Response) -> SessionInfo:
    """Create a session. The same configuration again gives 200, another 409."""
    if not await sessions.create(id, config):
        response.status_code = 200
    return await sessions.info(id)


@router.patch("/{id}")
async def correct_session(sessions: All, id: Id, patch: Patch) -> SessionInfo:
    """Correct the configuration by a JSON merge patch. History, events and wear are kept."""
    await sessions.correct(id, patch)
    return await sessions.info(id)


@router.get("/{id}")
async def read_session(sessions: All, id: Id) -> SessionInfo:
    return await sessions.info(id)


@router.delete("/{id}", status_code=204)
async def delete_session(sessions: All, id: Id) -> None:
    """Delete a session with its history and events, and close its sockets."""
    await sessions.delete(id)


@router.get("/{id}/coefficients")
async def read_coefficients(sessions: All, id: Id) -> Estimate:
    """The current estimate, covering every acknowledged sample."""
    return (await sessions.status(id)).estimate


@router.get("/{id}/history", response_model=HistoryPage)
async def read_history(
    sessions: All,
    id: Id,
    start: Start = 0,
    stop: Stop = END,
    limit: Limit = 1000,
    max_points: MaxPoints = None,
) -> Response:
    """The published estimates, oldest first."""
    step = 1
    if max_points is not None:
        step, limit = await sessions.thinning_step(id, start, stop, max_points), max_points
    rows = await sessions.history(id, start, stop, step, limit + 1)
    more = len(rows) > limit and max_points is None
    return _page(rows[:limit], next_start=rows[limit].key if more else None)


@router.get("/{id}/history.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
async def export_history(
    sessions: All, id: Id, start: Start = 0, stop: Stop = END, max_points: MaxPoints = None
) -> Response:
    """The published estimates as CSV, up to the time of the request."""
    info = await sessions.info(id)
    stop = min(stop, info.next_index + 1)
    step = 1 if max_points is None else await sessions.thinning_step(id, start, stop, max_points)
    headers = {"Content-Disposition": f'attachment; filename="{id}.csv"'}
    return Download(history_csv(sessions, id, info.config, start, stop, step), 200, headers, "text/csv")


@router.get("/{id}/events", response_model=EventPage)
async def read_events(
    sessions: All,
    id: Id,
    after: Annotated[int, Query(ge=0, le=MAX_INDEX, description="Every `seq` is above this")] = 0,
    limit: Limit = 1000,
) -> Response:
    """The events, oldest first."""
    rows = await sessions.events(id, after, limit + 1)
    return _page(rows[:limit], next_after=rows[limit - 1].key if len(rows) > limit else None)


@router.get("/{id}/signal", response_model=Signal | None)
async def read_signal(
    sessions: All, id: Id, seconds: Annotated[float, Query(gt=0, le=KEPT_S)] = 5
) -> Response:
    """The latest samples as they were sent, in about 1200 points at most; null if none is held."""
    return _json(await sessions.signal(id, seconds))


@router.get("/{id}/profile", response_model=Profile | None)
async def read_profile(sessions: All, id: Id) -> Response:
    """Measured and predicted force over the tool angle; null until there is one."""
    return _json(await sessions.profile(id))


@router.post("/{id}/cut", response_model=CommandResult)
async def change_cut(sessions: All, id: Id, change: CutChange) -> Response:
    """Change the cutting conditions from sample `index`, or from the next sample."""
    return _json(await sessions.command(id, change))


@router.post("/{id}/tool-change", response_model=CommandResult)
async def change_tool(sessions: All, id: Id, change: ToolChange | None = None) -> Response:
    """Another tool from sample `index`, or from the next sample. Each keeps its own wear."""
    return _json(await sessions.command(id, change or ToolChange()))


@router.get("/{id}/lives", response_model=Lives)
async def read_lives(sessions: All, id: Id) -> Response:
    """The lives that worn-out tools have taught, and those that were added."""
    return _json(await sessions.lives(id))


@router.post("/{id}/lives", response_model=CommandResult)
async def add_life(sessions: All, id: Id, life: Life) -> Response:
    """Judge the tools of this geometry by a life from elsewhere."""
    return _json(await sessions.command(id, LifeChange(life=life)))


@router.delete("/{id}/lives", response_model=CommandResult)
async def forget_lives(sessions: All, id: Id) -> Response:
    """Drop every taught life, so that the default limits apply again."""
    return _json(await sessions.command(id, LifeChange()))


@router.post("/{id}/predict", response_model=Prediction)
async def predict(sessions: All, id: Id, request: PredictRequest | None = None) -> Response:
    """Force, torque and power under proposed conditions. Advice only; changes nothing."""
    return _json(await sessions.predict(id, request or PredictRequest()))


def _json(text: str) -> Response:
    return Response(text, media_type="application/json")


def _page(rows: list[Row], **cursor: Any) -> Response:
    """The stored text goes out as it is."""
    return _json(f'{{"items":[{",".join(row.text for row in rows)}],{json.dumps(cursor)[1:]}')
