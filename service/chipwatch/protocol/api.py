"""The bodies of REST answers that are not results of the pipeline."""

from pydantic import BaseModel, Field

from chipwatch.config import CutConfig, Indicator, SessionConfig, WearLimits
from chipwatch.protocol.results import Estimate, Event, ToolStatus

SESSION_ID = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"
SESSION_ID_RULE = "1 to 64 letters, digits, '_', '.' or '-', starting with a letter or a digit"


class SessionInfo(BaseModel):
    id: str
    config: SessionConfig
    created_at: float = Field(description="Unix time")
    cut: CutConfig = Field(description="The conditions now in force")
    producer_connected: bool
    last_sample_age_s: float | None = Field(description="Since the last new sample; null before the first")
    next_index: int
    durable_index: int
    index_offset: int = Field(0, description="The session's index less the sender's, if that has restarted")
    event_count: int = Field(description="The `seq` of the newest event")
    estimate: Estimate
    tools: list[ToolStatus] = Field([], description="Every tool that the session knows, with its wear")
    limits: dict[Indicator, WearLimits] = Field({}, description="Those in force for the tool in use")


class SessionList(BaseModel):
    items: list[SessionInfo]


class HistoryPage(BaseModel):
    items: list[Estimate]
    next_start: int | None = Field(description="The `start` of the next page; null on the last")


class EventPage(BaseModel):
    items: list[Event]
    next_after: int | None = Field(description="The `after` of the next page; null on the last")


class Signal(BaseModel):
    """The latest samples by channel, scaled but neither mapped nor zeroed. Null in a gap."""

    time_s: list[float] = Field(description="Where a time comes twice, it has a stretch's lowest and highest")
    force_n: dict[str, list[float | None]]


class CommandResult(BaseModel):
    index: int = Field(description="The first sample that the command applies to")
    durable: bool = Field(description="False only while the store fails: a crash would then undo it")
