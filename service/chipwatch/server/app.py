"""The FastAPI application."""

from importlib.metadata import version
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.cors import CORSMiddleware
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.exceptions import HTTPException

from chipwatch.errors import CheckpointError, ChipwatchError, InputError
from chipwatch.protocol.api import SESSION_ID_RULE
from chipwatch.protocol.messages import Problem
from chipwatch.server import metrics, page, routes, sockets
from chipwatch.server.access import Access
from chipwatch.server.sessions import Sessions
from chipwatch.server.statuses import error_response, internal_error

_DESCRIPTION = """
Milling force coefficients and tool wear, from dynamometer samples.

Samples go to the WebSocket `/v1/sessions/{id}/samples`. Estimates and events are pushed on
`/v1/sessions/{id}/estimates`. OpenAPI cannot describe these two; `docs/api.md` does.
"""

_DOCS_FILES = "static-offline-docs"

health = APIRouter(tags=["operation"], responses={"4XX": {"model": Problem, "description": "Refused"}})


@health.get("/healthz")
async def healthz() -> dict[str, str]:
    """The process answers."""
    return {"status": "ok"}


@health.get("/readyz", responses={503: {"model": Problem}})
async def readyz(sessions: routes.All) -> dict[str, str | list[str]]:
    """The service can compute samples; if not, the message says why. `warnings` lists what else is wrong."""
    sessions.check_ready()
    return (
        {"status": "ready", "warnings": troubles}
        if (troubles := sessions.troubles())
        else {"status": "ready"}
    )


@health.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def read_metrics(sessions: routes.All) -> Response:
    """Prometheus metrics."""
    return Response(await metrics.render(sessions), media_type=CONTENT_TYPE_LATEST)


@health.get("/docs", include_in_schema=False)
async def docs() -> Response:
    """Its addresses are relative, so a proxy may add a path."""
    return get_swagger_ui_html(
        openapi_url="docs/openapi.json",
        title="Chipwatch API",
        swagger_js_url=f"{_DOCS_FILES}/swagger-ui-bundle.js",
        swagger_css_url=f"{_DOCS_FILES}/swagger-ui.css",
        swagger_favicon_url=f"{_DOCS_FILES}/favicon.png",
        swagger_ui_parameters={"validatorUrl": None},  # the default is a host on the internet
    )


@health.get("/docs/openapi.json", include_in_schema=False)
async def described_from_docs(request: Request) -> Any:
    return request.app.openapi() | {"servers": [{"url": ".."}]}


def create_app(sessions: Sessions) -> FastAPI:
    """The sockets need `Link` as uvicorn's WebSocket protocol."""
    app = FastAPIOffline(
        title="Chipwatch",
        version=version("chipwatch"),
        description=_DESCRIPTION,
        docs_url=None,
        redoc_url=None,
        static_url=f"/{_DOCS_FILES}",
    )
    app.state.sessions = sessions
    app.include_router(routes.router, tags=["sessions"])
    app.include_router(sockets.router)
    app.include_router(health)
    page.mount(app)
    app.exception_handler(ChipwatchError)(_refused)
    app.exception_handler(RequestValidationError)(_invalid)
    app.exception_handler(HTTPException)(_no_route)
    app.exception_handler(Exception)(_failed)
    app.add_middleware(Access, settings=sessions.settings)
    if origins := sessions.settings.allowed_origins:
        app.add_middleware(CORSMiddleware, allow_origins=origins, allow_methods=["*"], allow_headers=["*"])
    return app


async def _refused(_: Request, error: ChipwatchError) -> Response:
    return error_response(error, 500 if isinstance(error, CheckpointError) else None)


async def _invalid(_: Request, error: RequestValidationError) -> Response:
    message = "; ".join(_describe(item) for item in error.errors()[:5])
    return error_response(InputError("invalid_request", message.encode(errors="backslashreplace").decode()))


def _describe(item: dict[str, Any]) -> str:
    """Names the field, without echoing its value."""
    if item["type"] == "json_invalid":
        return f"body: not valid JSON at character {item['loc'][-1]} ({item['ctx']['error']})"
    if item["loc"] == ("path", "id"):
        return f"id: must be {SESSION_ID_RULE}"
    if item["loc"] == ("body",) and isinstance(item.get("input"), bytes):
        return "body: must be JSON, sent with Content-Type: application/json"
    where = ".".join(str(step) for step in item["loc"][1:]) or item["loc"][0]
    what = "unknown key" if item["type"] == "extra_forbidden" else item["msg"].removeprefix("Value error, ")
    return f"{where}: {what}"


async def _no_route(_: Request, error: HTTPException) -> Response:
    code = {404: "not_found", 405: "method_not_allowed"}.get(error.status_code, "invalid_request")
    response = error_response(ChipwatchError(code, error.detail), error.status_code)
    response.headers.update(error.headers or {})
    return response


async def _failed(_: Request, error: Exception) -> Response:
    return error_response(internal_error(error))
