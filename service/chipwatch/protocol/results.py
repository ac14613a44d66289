"""What a session reports. Whatever is not known is None, never NaN.

Unknown keys are ignored when these are parsed, so an older client reads a newer service.
"""

from typing import Any, Literal

from pydantic import BaseModel, Field

from chipwatch.config import ToolConfig

State = Literal["waiting", "locking", "tracking", "air"]


class Notice(BaseModel):
    """A reason to doubt the estimate, or why there is none."""

    code: str
    message: str
    advice: list[dict[str, Any]] | None = Field(
        None, description="Merge patches of the configuration that may mend it, one for each alternative"
    )


class Mode(BaseModel):
    frequency_hz: float
    damping_ratio: float
    share: float


class Engagement(BaseModel):
    """How the tool lies in the work. An edge's angle runs from 0 at the feed's left to 180 at its right."""

    entry_deg: float
    exit_deg: float
    radial_depth_mm: float
    axial_depth_mm: float
    feed_direction_deg: float = Field(description="From the mapped x towards the mapped y, within ±180")


class Dynamometer(BaseModel):
    modes: dict[str, list[Mode]] = Field(description="Of the model's x and y; empty lists if it is rigid")


class Identified(BaseModel):
    """One estimator's result. `kc` and `radial_kc` are in N/mm², at the reference chip."""

    coefficients: dict[str, float] | None = None
    std: dict[str, float] | None = None
    kc: float | None = None
    kc_std: float | None = None
    radial_kc: float | None = None
    radial_kc_std: float | None = None


class SampleCounts(BaseModel):
    """received = used + skipped + invalid + pending."""

    received: int = 0
    used: int = 0
    skipped: int = Field(0, description="Below the chip threshold, in air, clipped, or without a lock")
    missing: int = Field(0, description="Never received: the gaps in the index")
    invalid: int = 0
    pending: int = Field(0, description="Held until the angle is found")
    clipped: int = Field(0, description="The part of `skipped` at the amplifier's limit")


class TimeToLimit(BaseModel):
    """Cutting time until the alarm limit, with its 95 % interval."""

    seconds: float
    low_s: float
    high_s: float


class Wear(BaseModel):
    """Rise against the baseline, at the baseline's chip thickness."""

    level: Literal["ok", "warning", "alarm"]
    kc_percent: float
    kc_percent_std: float
    radial_percent: float | None
    radial_percent_std: float | None
    baseline_kc: float
    baseline_radial_kc: float | None
    baseline_chip_mm: float
    cutting_time_s: float
    time_to_limit: TimeToLimit | None
    life_used_percent: float | None = Field(None, description="Against a taught life; null without one")
    life_used_percent_std: float | None = None
    vb_um: float | None = Field(None, description="Flank wear, if the taught life has readings of it")

    def in_words(self) -> str:
        figures = (
            ("kc {:+z.1f} %", self.kc_percent),
            ("radial {:+z.0f} %", self.radial_percent),
            ("life {:.0f} %", self.life_used_percent),
            ("VB {:.0f} µm", self.vb_um),
        )
        return ", ".join(form.format(value) for form, value in figures if value is not None)


class Estimate(BaseModel):
    type: Literal["estimate"] = "estimate"
    index: int = Field(description="Covers every sample before this one")
    time_s: float = Field(description="`index` in signal time")
    at: str | None = Field(None, description="UTC, in ISO 8601: when the service took in the last sample")
    state: State
    tool_id: str | None = Field(None, description="The tool in use, if a `tool_change` has named it")
    lead: str
    estimators: dict[str, Identified]
    coefficients_index: int | None = Field(
        None, description="The coefficients rest on samples before this one; it steps back after an exit"
    )
    reference_chip_mm: float
    spindle_rpm: float | None = None
    runout_um: float | None = None
    runout_angle_deg: float | None = Field(None, description="How far the offset trails tooth 0's tip")
    tooth_load: list[float] | None = Field(None, description="Each tooth's share; sums to 1")
    zero_n: list[float] | None = Field(None, description="The amplifier's zero on the model's axes")
    axes: dict[str, str] | None = Field(None, description="The mounting in use, as in `signal.axes`")
    engagement: Engagement | None = Field(None, description="Null while no cut is tracked")
    dynamometer: Dynamometer | None = None
    r2: float | None = None
    wear: Wear | None = None
    samples: SampleCounts
    warnings: list[Notice] = []


class Event(BaseModel):
    """`kind` is wear_warning, wear_alarm, breakage, tool_changed, lock_lost or config_changed."""

    type: Literal["event"] = "event"
    seq: int = Field(description="Numbers a session's events from 1")
    kind: str
    index: int
    time_s: float
    at: str | None = Field(None, description="UTC, in ISO 8601: when the service raised it")
    message: str
    tool_id: str | None = Field(None, description="The tool that it is about; of a change, the incoming one")


class ToolStatus(BaseModel):
    """One of a session's tools."""

    tool_id: str | None
    tool: ToolConfig
    in_use: bool
    broken: bool = Field(False, description="It has lost a tooth")
    worn_out: bool = Field(False, description="It was taken out as such, and has not come back")
    wear: Wear | None


class Profile(BaseModel):
    """Mean force of recent revolutions over the tool angle, zero removed, by channel name."""

    angle_deg: list[float]
    measured_n: dict[str, list[float]]
    predicted_n: dict[str, list[float]]


class Waveform(BaseModel):
    """The last whole revolution, sample by sample, by channel name. Samples left out are absent."""

    time_s: list[float]
    measured_n: dict[str, list[float]]
    predicted_n: dict[str, list[float]]


class Uncertain(BaseModel):
    value: float
    std: float


class Prediction(BaseModel):
    """One revolution under proposed conditions, in the machine frame. Advice only."""

    angle_deg: list[float]
    force_n: dict[str, list[float]]
    force_std_n: dict[str, list[float]]
    peak_force_n: Uncertain = Field(description="Largest resultant in the x-y plane")
    peak_torque_nm: Uncertain
    mean_torque_nm: Uncertain
    mean_power_w: Uncertain
    max_feed_per_tooth_mm: float | None = Field(
        None, description="Highest feed whose peak, plus two sigma, stays under `peak_limit_n`"
    )
    warnings: list[Notice] = []
