"""What can be told of a session without its pipeline."""

import time
from functools import lru_cache

from pydantic import BaseModel

from chipwatch.config import CutConfig
from chipwatch.protocol.results import Estimate, ToolStatus
from chipwatch.server.history import Idleness
from chipwatch.server.sender import Numbering


class Status(BaseModel):
    estimate: Estimate
    cut: CutConfig
    tools: list[ToolStatus] = []  # the first release stored none
    event_count: int = 0
    last_sample_at: float | None = None  # Unix time
    durable_index: int = 0
    index_offset: int = 0
    # Known only to the node that is asked, or that computes the session.
    producer_connected: bool = False
    last_sample_age_s: float | None = None


class StoredStatus(Status):
    """Stored with each checkpoint. It adds what the service itself needs to go on from there."""

    numbering: Numbering = Numbering()
    idleness: Idleness = Idleness()
    created_with: str | None = None  # the first configuration, once it has been corrected


def time_of_day(unix_s: float) -> str:
    """In ISO 8601, to the millisecond."""
    seconds, milliseconds = divmod(int(unix_s * 1000), 1000)
    return f"{_to_the_second(seconds)}.{milliseconds:03}Z"


@lru_cache(1)
def _to_the_second(unix_s: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(unix_s))
