"""What a user tells a running session, or asks of it."""

from typing import Annotated, Literal

from pydantic import Field

from chipwatch.config import NUMBER, BaselineConfig, CutConfig, FeedMm, LengthMm, Rpm, Strict, TypedDirection
from chipwatch.protocol.block import MAX_INDEX

Index = Annotated[int, Field(ge=0, le=MAX_INDEX), NUMBER]


class Conditions(Strict):
    """Cutting conditions; those left out stay as they are."""

    spindle_rpm: Rpm | None = None
    feed_per_tooth_mm: FeedMm | None = None
    axial_depth_mm: LengthMm | None = None
    radial_depth_mm: LengthMm | None = None
    direction: TypedDirection | None = None

    def applied_to(self, cut: CutConfig) -> CutConfig:
        return cut.model_copy(update=self.model_dump(include=set(CutConfig.model_fields), exclude_none=True))


class CutChange(Conditions):
    """New conditions from sample `index` on, or from the next sample."""

    type: Literal["cut"] = "cut"
    index: Index | None = None
    feed_direction_deg: float | None = Field(None, ge=-360, le=360)


class ToolChange(Strict):
    """A new tool of the same geometry from sample `index` on, or from the next sample."""

    type: Literal["tool_change"] = "tool_change"
    index: Index | None = None
    baseline: BaselineConfig | None = None


Command = CutChange | ToolChange


class PredictRequest(Conditions):
    """Proposed conditions, and optionally a limit to find the highest feed for."""

    peak_limit_n: float | None = Field(None, ge=1e-3, le=1e9)
