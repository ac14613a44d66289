"""A taught life: how one tool's wear indicators rose from new to worn out. This is also its file format."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from chipwatch.config import NUMBER, FeedMm, Strict, ToolConfig

MAX_TOOLS = 256  # of a session, and as many lives
MAX_POINTS = 128
LEAST_RISE_PERCENT = 10.0  # of either indicator over a life: less is lost in the scatter between passes


def _as_text(value: Any) -> Any:
    """A control numbers its tools."""
    return str(value) if type(value) is int else value


ToolId = Annotated[
    str,
    Field(min_length=1, max_length=64, pattern=r"^[^\x00-\x1f\x7f]*$"),
    BeforeValidator(_as_text, json_schema_input_type=str | int),
]
VbUm = Annotated[float, Field(ge=0, le=10_000), NUMBER]
CuttingTime = Annotated[float, Field(ge=0, le=1e9), NUMBER]
Rise = Annotated[float, Field(gt=-100, le=1e6), NUMBER]


class VbReading(Strict):
    """The width of the flank wear land, as measured."""

    vb_um: VbUm
    cutting_time_s: CuttingTime | None = Field(None, description="The tool's; the end of its life if unset")


class LifePoint(Strict):
    cutting_time_s: CuttingTime
    kc_percent: Rise
    radial_percent: Rise | None = None


class Life(Strict):
    """It starts at no rise, and ends with its last point."""

    format: Literal[1] = 1
    tool: ToolConfig
    tool_id: ToolId | None = Field(None, description="Of the tool that taught it")
    chip_mm: FeedMm = Field(description="The chip thickness that the rises refer to")
    points: list[LifePoint] = Field(min_length=2, max_length=MAX_POINTS)
    vb: list[VbReading] = Field([], max_length=MAX_POINTS)

    @property
    def cutting_time_s(self) -> float:
        return self.points[-1].cutting_time_s

    @model_validator(mode="after")
    def _shows_wear(self) -> Self:
        if any(
            after.cutting_time_s - before.cutting_time_s < 1e-6 for before, after in pairwise(self.points)
        ):
            raise ValueError("the points' cutting_time_s must rise")
        last = self.points[-1]
        radial = [point.radial_percent for point in self.points]
        rise = max(last.kc_percent, -100 if None in radial else radial[-1] or 0)
        if rise < LEAST_RISE_PERCENT:
            raise ValueError(
                f"the force has risen by {rise:.0f} % only, and a life needs {LEAST_RISE_PERCENT:g} %"
            )
        return self


class Lives(Strict):
    """A session's taught lives, the oldest first."""

    items: list[Life] = Field(max_length=MAX_TOOLS)

    def with_life(self, life: Life) -> "Lives":
        """It replaces an earlier one of the same tool."""
        others = (e for e in self.items if e.tool_id != life.tool_id or not same_kind(e.tool, life.tool))
        return Lives(items=[*others, life][-MAX_TOOLS:])

    def of(self, tool: ToolConfig, tool_id: str | None) -> Life | None:
        """The life that this id taught, or else the newest of this geometry."""
        alike = [life for life in reversed(self.items) if same_kind(life.tool, tool)]
        return max(alike, key=lambda life: tool_id is not None and life.tool_id == tool_id, default=None)


def same_kind(one: ToolConfig, other: ToolConfig) -> bool:
    """The number of discs belongs to the model, and not to the tool."""
    return one.model_copy(update={"discs": other.discs}) == other
