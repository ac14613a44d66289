"""The HTTP status and WebSocket close code of each error code."""

from starlette.responses import Response

from chipwatch.errors import ChipwatchError
from chipwatch.protocol.messages import refusal

_INVALID = 422  # every refusal of input that is not listed
_STATUS = {
    "unauthorized": 401,
    "read_only": 403,
    "foreign_host": 403,
    "foreign_origin": 403,
    "session_not_found": 404,
    "session_deleted": 404,
    "session_exists": 409,
    "producer_busy": 409,
    "superseded": 409,
    "not_identified": 409,
    "too_large": 413,
    "too_many_sessions": 429,
    "too_many_subscribers": 429,
    "session_failed": 500,
    "internal_error": 500,
    "store_damaged": 500,
    "store_newer": 500,
    "not_ready": 503,
    "stopping": 503,
    "session_busy": 503,
    "session_moved": 503,
    "storage_failed": 507,
}


def internal_error(cause: Exception) -> ChipwatchError:
    return ChipwatchError("internal_error", f"the service failed ({type(cause).__name__}); see its log")


def close_code(code: str) -> int:
    return 1012 if code == "stopping" else 4000 + _STATUS.get(code, _INVALID)


def error_response(error: ChipwatchError, status: int | None = None) -> Response:
    status = status or _STATUS.get(error.code, _INVALID)
    headers = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}.get(status)
    return Response(refusal(error), status, headers, "application/json")
