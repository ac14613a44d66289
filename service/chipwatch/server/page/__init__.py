"""The live page at `/`: static files, with uPlot from its installed package."""

import hashlib
import hmac
from importlib.metadata import distribution
from pathlib import Path

from fastapi import APIRouter, FastAPI, HTTPException, Request, Response
from fastapi.responses import JSONResponse

from chipwatch.server.page import dropped
from chipwatch.server.settings import Settings

# Not left to `mimetypes`: a Windows registry may call scripts text/plain, and browsers refuse such modules.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",  # revalidate, so that an upgrade never mixes old and new modules
}


def mount(app: FastAPI) -> None:
    """Add `/` and `/page/...`. They hold no session data, so they need no token.

    The route for dropped files lies under `/v1`, and needs it.
    """
    uplot = Path(str(distribution("uplot-python").locate_file("uplot/static")))
    paths = [*Path(__file__).with_name("static").iterdir(), uplot / "uPlot.iife.js", uplot / "uPlot.min.css"]
    files = {path.name: path.read_bytes() for path in paths if path.suffix in _TYPES}
    router = APIRouter(include_in_schema=False)

    @router.api_route("/", methods=["GET", "HEAD"])
    async def index(request: Request) -> Response:
        return await file(request, "index.html")

    @router.post("/page/access")
    async def access(request: Request) -> Response:
        """Tells the page whether to ask for a token, and which buttons to offer. It grants nothing."""
        level = _access(app.state.sessions.settings, request.headers.get("authorization", ""))
        return JSONResponse(
            {"access": level, "max_file_bytes": dropped.MAX_BYTES}, headers={"Cache-Control": "no-store"}
        )

    @router.api_route("/page/{name}", methods=["GET", "HEAD"])
    async def file(request: Request, name: str) -> Response:
        if name not in files:
            raise HTTPException(404)
        headers = _HEADERS | {"ETag": f'"{hashlib.sha256(files[name]).hexdigest()[:20]}"'}
        if request.headers.get("if-none-match") == headers["ETag"]:
            return Response(status_code=304, headers=headers)
        return Response(files[name], headers=headers, media_type=_TYPES[Path(name).suffix])

    app.include_router(router)
    app.include_router(dropped.router())


def _access(settings: Settings, authorization: str) -> str:
    if settings.token is None:
        return "open"
    for level, secret in (("write", settings.token), ("read", settings.read_token)):
        if secret and hmac.compare_digest(
            authorization.encode(), f"Bearer {secret.get_secret_value()}".encode()
        ):
            return level
    return "none"
