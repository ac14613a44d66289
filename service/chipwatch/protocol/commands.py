"""What a user tells a running session, or asks of it."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from chipwatch.config import (
    AGREEMENT,
    ALTERNATIVES,
    NUMBER,
    ArcDeg,
    BaselineConfig,
    CutConfig,
    FeedMm,
    LengthMm,
    Rpm,
    Strict,
    ToolConfig,
    TypedDirection,
)
from chipwatch.errors import InputError
from chipwatch.protocol.block import MAX_INDEX
from chipwatch.protocol.life import MAX_POINTS, Life, ToolId, VbReading

Index = Annotated[int, Field(ge=0, le=MAX_INDEX), NUMBER]
_SLOWEST = {"spindle_rpm": 1, "feed_per_tooth_mm": 1e-4}
_FASTEST = {"spindle_rpm": 500_000, "feed_per_tooth_mm": 10}
# Left out of the JSON unless given, so that stored checksums of commands still match.
_OtherForm = Annotated[
    Annotated[float, Field(ge=0, le=1e6), NUMBER] | None, Field(exclude_if=lambda value: value is None)
]


class Conditions(Strict):
    """Cutting conditions; those left out stay as they are."""

    spindle_rpm: Rpm | None = None
    feed_per_tooth_mm: FeedMm | None = None
    axial_depth_mm: LengthMm | None = None
    radial_depth_mm: LengthMm | None = None
    direction: TypedDirection | None = None
    entry_deg: ArcDeg | None = None
    exit_deg: ArcDeg | None = None
    cutting_speed_m_per_min: _OtherForm = None
    feed_mm_per_min: _OtherForm = None

    def for_tool(self, tool: ToolConfig, cut: CutConfig, *, checked: bool = True) -> Self:
        """With a cutting speed as rpm, and a feed in mm/min as a feed per tooth. `cut` is the one so far.

        Unless `checked`, it refuses nothing: a command that has waited may meet another tool or speed.
        """
        if self.cutting_speed_m_per_min is None and self.feed_mm_per_min is None:
            return self
        plain: dict[str, float | None] = dict.fromkeys(ALTERNATIVES.values())

        def settle(key: str, value: float) -> None:
            stated, origin = getattr(self, key), f"{ALTERNATIVES[key]} gives a {key} of {value:.4g}"
            if checked and stated is not None and not math.isclose(stated, value, rel_tol=AGREEMENT):
                raise InputError("bad_cut", f"{origin}, not {stated:g}. Give only one of them")
            slowest = 0 if isinstance(self, CutChange) else _SLOWEST[key]
            if checked and not slowest <= value <= _FASTEST[key]:
                raise InputError("bad_cut", f"{origin}; {_SLOWEST[key]:g} to {_FASTEST[key]:g} are supported")
            plain[key] = min(float(f"{value:.12g}"), _FASTEST[key]) if stated is None else stated

        if self.cutting_speed_m_per_min is not None:
            settle("spindle_rpm", 1000 * self.cutting_speed_m_per_min / (math.pi * tool.diameter_mm))
        if self.feed_mm_per_min is not None:
            rpm = self.model_copy(update=plain).applied_to(cut).spindle_rpm
            settle("feed_per_tooth_mm", self.feed_mm_per_min / (rpm * tool.teeth))
        return self.model_copy(update=plain)

    @property
    def sets_arc(self) -> bool:
        return (self.radial_depth_mm, self.direction, self.entry_deg, self.exit_deg) != (None,) * 4

    def stops(self) -> dict[str, bool]:
        """For the speed and the feed, where given: whether it stands still."""
        given = {key: getattr(self, key) for key in _SLOWEST}
        return {key: value < _SLOWEST[key] for key, value in given.items() if value is not None}

    def applied_to(self, cut: CutConfig) -> CutConfig:
        """A speed or feed that stands still leaves the last one in place."""
        keys = set(CutConfig.model_fields) - {key for key, stopped in self.stops().items() if stopped}
        no_arc = dict.fromkeys(("entry_deg", "exit_deg") if self.radial_depth_mm or self.direction else ())
        return cut.model_copy(update=no_arc | self.model_dump(include=keys, exclude_none=True))


class CutChange(Conditions):
    """New conditions from sample `index` on, or from the next sample. A speed or feed of 0 is a hold."""

    type: Literal["cut"] = "cut"
    index: Index | None = None
    spindle_rpm: Annotated[float, Field(ge=0, le=500_000), NUMBER] | None = None
    feed_per_tooth_mm: Annotated[float, Field(ge=0, le=10), NUMBER] | None = None
    reason: str | None = Field(None, max_length=200, description="For a hold; shown in its warning")
    feed_direction_deg: float | None = Field(None, ge=-360, le=360)


class ToolChange(Strict):
    """Another tool from sample `index` on, or from the next sample. By default a new one like the last."""

    type: Literal["tool_change"] = "tool_change"
    index: Index | None = None
    baseline: BaselineConfig | None = None
    tool_id: ToolId | None = Field(None, description="A known one resumes its wear")
    tool: ToolConfig | None = Field(None, description="Its geometry, which a known `tool_id` remembers")
    new: bool | None = Field(None, description="A new tool has taken the place of this `tool_id`")
    worn_out: bool | None = Field(None, description="The outgoing tool teaches its life to those of its kind")
    vb: list[VbReading] | None = Field(
        None, max_length=MAX_POINTS, description="Of the tool that is worn out"
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.vb and not self.worn_out:
            raise ValueError("vb belongs to the life that is taught, so it needs worn_out")
        return self


class LifeChange(Strict):
    """Adds a taught life at once, or without one forgets them all. It comes over REST only."""

    type: Literal["life"] = "life"
    index: None = None
    life: Life | None = None


Command = CutChange | ToolChange | LifeChange


class PredictRequest(Conditions):
    """Proposed conditions, and optionally a limit to find the highest feed for."""

    peak_limit_n: float | None = Field(None, ge=1e-3, le=1e9)
