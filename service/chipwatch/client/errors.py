"""What the client raises."""

from pydantic import ValidationError

from chipwatch.addresses import with_advice
from chipwatch.errors import ChipwatchError
from chipwatch.protocol.messages import Problem

_TRANSIENT = {"unreachable", "not_ready", "stopping", "session_busy", "session_moved", "storage_failed"}


class ServiceError(ChipwatchError):
    """The service refused, with its `code`; or the code is `unreachable`."""

    @property
    def transient(self) -> bool:
        """Whether the same may succeed later, or on another node."""
        return self.code in _TRANSIENT


def from_response(address: str, status: int, body: bytes) -> ServiceError:
    try:
        problem = Problem.model_validate_json(body)
    except ValidationError:
        code = "unreachable" if status in (502, 503, 504) else "bad_response"
        return ServiceError(code, f"{address} answered HTTP {status}, and not as a Chipwatch service does")
    return ServiceError(problem.code, problem.message)


def unreachable(address: str, cause: BaseException | str) -> ServiceError:
    why = with_advice(str(cause) or "no answer in time", "lenient_ca=True or CHIPWATCH_LENIENT_CA=1")
    return ServiceError("unreachable", f"cannot reach a Chipwatch service at {address}: {why}")
