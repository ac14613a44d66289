"""What can be told of a session without its pipeline."""

from pydantic import BaseModel

from chipwatch.config import CutConfig
from chipwatch.protocol.results import Estimate


class Status(BaseModel):
    """Stored with each checkpoint."""

    estimate: Estimate
    cut: CutConfig
    event_count: int = 0
    last_sample_at: float | None = None
    durable_index: int = 0
    producer_connected: bool = False
