"""A session's configuration: JSON over HTTP, or the same as TOML."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ModelWrapValidatorHandler,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from chipwatch.config_hints import INCHES, Sections, hinted

MAX_TEETH = 24
MAX_DISCS = 200
MAX_MEMBERS = 2000
MAX_MODES = 4  # of an axis
MIN_SAMPLES_PER_REVOLUTION = 8
MAX_SAMPLES_PER_REVOLUTION = 60_000

Law = Literal["kienzle", "altintas"]
Frame = Literal["machine", "edge"]
Direction = Literal["up", "down"]
EstimatorName = Literal["adaptive", "enkf_star", "enkf", "rls"]
Axis = Literal["fx", "-fx", "fy", "-fy", "fz", "-fz"]
Coefficient = Literal["kt", "mt", "kr", "mr", "ka", "ma", "ktc", "kte", "krc", "kre", "kac", "kae"]

# Tangential, radial and axial pair of each law.
COEFFICIENTS: dict[Law, tuple[Coefficient, ...]] = {
    "kienzle": ("kt", "mt", "kr", "mr", "ka", "ma"),
    "altintas": ("ktc", "kte", "krc", "kre", "kac", "kae"),
}

ALTERNATIVES = {"spindle_rpm": "cutting_speed_m_per_min", "feed_per_tooth_mm": "feed_mm_per_min"}
"""Keys of `cut`, and what may be given in their place. A change that gives either must drop the other."""
AGREEMENT = 0.02  # between the two, where both are given; a catalogue's figures are rounded


def _as_up_or_down(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    word = value.strip().lower()
    return {"climb": "down", "conventional": "up"}.get(word, word)


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


NUMBER = BeforeValidator(_not_a_flag)
Rpm = Annotated[float, Field(ge=1, le=500_000), NUMBER]
FeedMm = Annotated[float, Field(ge=1e-4, le=10), NUMBER]
LengthMm = Annotated[float, Field(ge=1e-3, le=2000), NUMBER]
ArcDeg = Annotated[float, Field(ge=0, le=180), NUMBER]
Value = Annotated[float, Field(ge=-1e6, le=1e6), NUMBER]
TypedDirection = Annotated[
    Direction,
    BeforeValidator(_as_up_or_down, json_schema_input_type=Literal["up", "down", "conventional", "climb"]),
]
Members = Annotated[int, Field(ge=10, le=MAX_MEMBERS), NUMBER]


class Strict(BaseModel):
    """Refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class ToolConfig(Strict):
    diameter_mm: LengthMm
    teeth: Annotated[int, Field(ge=1, le=MAX_TEETH), NUMBER]
    helix_deg: float = Field(30.0, ge=-75, le=75)
    corner_radius_mm: float = Field(0.0, ge=0, description="0 for a flat end, half the diameter for a ball")
    pitch_deg: list[Annotated[float, Field(ge=1, le=360)]] | None = Field(
        None,
        max_length=MAX_TEETH,
        description="Angle from each tooth to the one that follows it; sums to 360",
    )
    discs: Annotated[int, Field(ge=1, le=MAX_DISCS), NUMBER] = 23

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.corner_radius_mm > self.diameter_mm / 2:
            raise ValueError("corner_radius_mm is more than half of diameter_mm")
        if self.pitch_deg is not None:
            if len(self.pitch_deg) != self.teeth:
                raise ValueError(f"pitch_deg has {len(self.pitch_deg)} angles for {self.teeth} teeth")
            if abs(sum(self.pitch_deg) - 360) > 0.1:
                raise ValueError(f"pitch_deg sums to {sum(self.pitch_deg):g}, not 360")
        return self

    def diameter_at(self, height_mm: float) -> float:
        """Within the corner radius, the effective one."""
        corner = self.corner_radius_mm
        below = max(corner - height_mm, 0.0)
        return self.diameter_mm - 2 * (corner - math.sqrt(corner**2 - below**2))


class CutConfig(Strict):
    spindle_rpm: Rpm
    feed_per_tooth_mm: FeedMm
    axial_depth_mm: LengthMm
    radial_depth_mm: LengthMm
    direction: TypedDirection = "down"
    entry_deg: ArcDeg | None = Field(None, description="With exit_deg, any arc in place of the two above")
    exit_deg: ArcDeg | None = None

    def over_arc(self, tool: ToolConfig) -> Self:
        """With the radial depth and the direction that its arc has, if it states one."""
        if self.entry_deg is None or self.exit_deg is None:
            return self
        share = (math.cos(math.radians(self.entry_deg)) - math.cos(math.radians(self.exit_deg))) / 2
        depth = max(round(share * tool.diameter_at(self.axial_depth_mm), 9), tool.diameter_mm / 1000, 1e-3)
        direction = "up" if self.entry_deg + self.exit_deg < 180 else "down"
        return self.model_copy(update={"radial_depth_mm": depth, "direction": direction})


class TypedCut(Strict):
    """A cut as people give it: the speed and the feed in either of their two forms."""

    spindle_rpm: Rpm | None = None
    cutting_speed_m_per_min: Annotated[float, Field(ge=0.01, le=1e5), NUMBER] | None = None
    feed_per_tooth_mm: FeedMm | None = None
    feed_mm_per_min: Annotated[float, Field(ge=0.01, le=1e6), NUMBER] | None = None
    axial_depth_mm: LengthMm
    radial_depth_mm: LengthMm | None = None
    direction: TypedDirection = "down"
    entry_deg: ArcDeg | None = None
    exit_deg: ArcDeg | None = None


def _with_radial_depth(cut: Any, info: ValidationInfo) -> Any:
    if not isinstance(cut, dict) or (cut.get("entry_deg"), cut.get("exit_deg")) == (None, None):
        return cut
    typed, tool = CutConfig.model_validate(cut | {"radial_depth_mm": 1}), info.data.get("tool")
    return typed.over_arc(tool) if tool else typed


def _as_rpm_and_feed_per_tooth(cut: Any, info: ValidationInfo) -> Any:
    if not isinstance(cut, dict) or not cut.keys() & ALTERNATIVES.values():
        return cut
    typed = TypedCut.model_validate({key: cut[key] for key in cut.keys() & TypedCut.model_fields.keys()})
    plain = {key: value for key, value in cut.items() if key not in ALTERNATIVES.values()}
    if (tool := info.data.get("tool")) is None:  # it has been refused, and that error is enough
        return plain | dict.fromkeys(ALTERNATIVES, 1)

    def settle(key: str, derived: float, formula: str) -> None:
        stated = getattr(typed, key)
        if stated is None:
            plain[key] = float(f"{derived:.12g}")
        elif abs(stated / derived - 1) > AGREEMENT:
            raise ValueError(f"{key} is {stated:g}, but {formula} gives {derived:.4g}. Give only one of them")

    if speed := typed.cutting_speed_m_per_min:
        settle("spindle_rpm", 1000 * speed / (math.pi * tool.diameter_mm), "cutting_speed_m_per_min")
    if typed.feed_mm_per_min and (rpm := typed.spindle_rpm or plain.get("spindle_rpm")):
        feed = typed.feed_mm_per_min / (rpm * tool.teeth)
        settle("feed_per_tooth_mm", feed, "feed_mm_per_min / (spindle_rpm * teeth)")
    elif typed.feed_mm_per_min:
        plain.setdefault("feed_per_tooth_mm", 1)  # so that only the speed is missed
    return plain


class AxesConfig(Strict):
    """Which channel of a block carries each axis of the model, and with which sign."""

    x: Axis = "fx"
    y: Axis = "fy"
    z: Axis = "fz"

    @model_validator(mode="after")
    def _each_once(self) -> Self:
        if len({axis.lstrip("-") for axis in (self.x, self.y, self.z)}) < 3:
            raise ValueError("x, y and z must name three different channels")
        return self


class ModeConfig(Strict):
    frequency_hz: Annotated[float, Field(ge=1, le=500_000), NUMBER]
    damping_ratio: Annotated[float, Field(ge=0.001, le=0.9), NUMBER]
    share: Annotated[
        float, Field(ge=-2, le=2, description="Of the static force that passes through it"), NUMBER
    ] = 1.0


class ModesConfig(Strict):
    """The dynamometer's modes, on the model's axes."""

    x: list[ModeConfig] = Field([], max_length=MAX_MODES)
    y: list[ModeConfig] = Field([], max_length=MAX_MODES)


class SignalConfig(Strict):
    sample_rate_hz: Annotated[float, Field(ge=10, le=1e6), NUMBER]
    frame: Frame = "machine"
    axes: AxesConfig = AxesConfig()
    scale: float = Field(1.0, ge=1e-9, le=1e9, description="Newtons per unit of the samples")
    feed_direction_deg: float = Field(
        0.0, ge=-360, le=360, description="Direction of the feed, from the mapped x towards the mapped y"
    )
    band_limit_hz: float | None = Field(None, gt=0, description="Low-pass for measurement and model alike")
    clip_n: float | None = Field(None, gt=0, description="The amplifier's range; found by itself if unset")
    max_force_n: float = Field(1e5, gt=0, le=1e9, description="Larger values count as invalid")
    noise_n: float | None = Field(None, ge=1e-6, le=1e6, description="One sigma; estimated if unset")
    modes: ModesConfig | None = Field(None, description="Starting values; found from the cut if unset")
    find_mounting: bool = Field(
        True, description="Adopt the axes that clearly fit. True unless axes is given"
    )

    @model_validator(mode="before")
    @classmethod
    def _mounting_is_sought_unless_given(cls, data: Any) -> Any:
        return {"find_mounting": "axes" not in data, **data} if isinstance(data, dict) else data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        rate = self.sample_rate_hz
        if self.band_limit_hz is not None and not rate / 1000 <= self.band_limit_hz < rate / 2:
            raise ValueError("band_limit_hz must lie between a thousandth and half of sample_rate_hz")
        if self.frame == "edge" and (self.axes != AxesConfig() or self.feed_direction_deg):
            raise ValueError("axes and feed_direction_deg apply to the machine frame only")
        modes = self.modes.x + self.modes.y if self.modes else []
        if modes and self.frame == "edge":
            raise ValueError("modes apply to the machine frame only")
        if any(mode.frequency_hz >= rate / 2 for mode in modes):
            raise ValueError("modes must lie below half of sample_rate_hz")
        return self


class EnkfConfig(Strict):
    members: Members = 100
    initial_spread: float = Field(1.0, ge=0.01, le=5, description="Scales the first ensemble's width")


class EnkfStarConfig(EnkfConfig):
    inflation_step: int = Field(50, ge=1, le=10**9, description="Used samples between inflations")
    inflation_lambda: float = Field(10.0, ge=0.01, le=1e9, description="Redrawn with covariance P0 / lambda")
    inflation_fraction: float = Field(0.1, gt=0, le=1, description="Share of the members that is redrawn")


class RlsConfig(Strict):
    forgetting: float = Field(0.98, ge=0.5, le=1)
    initial_covariance: float = Field(1e5, ge=1e-6, le=1e12)


class AdaptiveConfig(Strict):
    switch_probability: float = Field(
        1e-4, ge=1e-12, le=0.1, description="Chance, each revolution, that the pace of change changes"
    )


class BaselineConfig(Strict):
    """The sharp tool's values, where they are known already."""

    kc: float = Field(ge=1, le=1e6)
    radial_kc: float | None = Field(None, ge=1, le=1e6)
    chip_mm: FeedMm | None = Field(None, description="Where they hold; the cut's reference chip if unset")


class WearLimits(BaseModel):
    """One indicator's, in per cent. None is no limit."""

    warning: float | None
    alarm: float | None


Indicator = Literal["kc", "radial", "life"]
Limit = Annotated[float, Field(gt=0, le=10_000), NUMBER]

# Six measured lives end at +77 to +102 % of kc and +425 to +585 % of the radial kc, and have +50 and +185 %
# half way. These leave room for a layer that takes a quarter more force, and for a baseline that comes late.
DEFAULT_LIMITS: dict[Indicator, tuple[float, float]] = {
    "kc": (65, 95),
    "radial": (200, 300),
    "life": (70, 85),
}
COMMON_LIMITS = {"warning_percent": 15.0, "alarm_percent": 30.0}


class MonitoringConfig(Strict):
    enabled: bool = True
    warning_percent: float = Field(15.0, gt=0, le=1000, description="For kc and the radial kc, if given")
    alarm_percent: float = Field(30.0, gt=0, le=1000, description="Likewise")
    percents_given: bool = Field(
        False, description="Set by the service. While false, 15 and 30 above only fill their places"
    )
    kc_warning_percent: Limit | None = None
    kc_alarm_percent: Limit | None = None
    radial_warning_percent: Limit | None = None
    radial_alarm_percent: Limit | None = None
    life_warning_percent: Limit | None = None
    life_alarm_percent: Limit | None = None
    hysteresis_percent: float = Field(5.0, ge=0, le=1000)
    breakage_fraction: float = Field(
        0.35, ge=0.05, le=0.6, description="A tooth under this share of its usual load is broken"
    )
    baseline: BaselineConfig | None = None

    @model_validator(mode="before")
    @classmethod
    def _note_what_is_given(cls, data: Any) -> Any:
        """The first release stored both percents and no such flag, so its sessions keep their limits."""
        if not isinstance(data, dict):
            return data
        named = data.keys() & COMMON_LIMITS.keys()
        echoed = data.get("percents_given") is False and all(data[key] == COMMON_LIMITS[key] for key in named)
        return (
            data | {"percents_given": bool(named) and not echoed}
            if named or "percents_given" in data
            else data
        )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.alarm_percent <= self.warning_percent:
            raise ValueError("alarm_percent must be above warning_percent")
        for name, limits in (self.limits(taught=True) | self.limits(taught=False)).items():
            if limits.warning and limits.alarm and limits.alarm <= limits.warning:
                raise ValueError(
                    f"{name}_alarm_percent ({limits.alarm:g}) must be above "
                    f"{name}_warning_percent ({limits.warning:g})"
                )
        return self

    def given_limit(self, name: Indicator, level: str) -> float | None:
        """The indicator's own limit, or else the common one."""
        common = self.percents_given or any(
            getattr(self, key) != usual for key, usual in COMMON_LIMITS.items()
        )
        own: float | None = getattr(self, f"{name}_{level}_percent")
        return own or (getattr(self, f"{level}_percent") if common and name != "life" else None)

    def limits(self, taught: bool) -> dict[Indicator, WearLimits]:
        """Those in force. A taught life takes the place of the defaults, but not of limits that are given."""
        return {
            name: WearLimits(
                **{
                    level: self.given_limit(name, level) or (default if taught == (name == "life") else None)
                    for level, default in zip(("warning", "alarm"), defaults, strict=True)
                }
            )
            for name, defaults in DEFAULT_LIMITS.items()
            if taught or name != "life"
        }


class SessionConfig(Strict):
    name: str | None = Field(None, max_length=200, description="Free text, shown on the page")
    tool: ToolConfig
    cut: Annotated[
        CutConfig,
        BeforeValidator(_with_radial_depth),
        BeforeValidator(_as_rpm_and_feed_per_tooth, json_schema_input_type=TypedCut),
    ]
    signal: SignalConfig
    follow_path: bool = Field(True, description="The arc and the feed direction are starting values")
    model: Law = "kienzle"
    estimators: list[EstimatorName] = Field(["adaptive", "enkf_star", "rls"], min_length=1, max_length=4)
    chip_threshold_mm: float = Field(0.01, ge=0, le=1000)
    publish_interval_s: float = Field(0.02, ge=1e-4, le=3600, description="In signal time")
    seed: int = Field(0, ge=0, lt=2**63)
    initial_coefficients: dict[Coefficient, Value] = Field(
        {}, description="Starting values, in pairs of either law; taken from the signal if unset"
    )
    bounds: dict[Coefficient, tuple[Value, Value]] = Field({}, description="Lowest and highest value")
    adaptive: AdaptiveConfig = AdaptiveConfig()
    enkf_star: EnkfStarConfig = EnkfStarConfig()
    enkf: EnkfConfig = EnkfConfig()
    rls: RlsConfig = RlsConfig()
    monitoring: MonitoringConfig = MonitoringConfig()

    @model_validator(mode="wrap")
    @classmethod
    def _naming_slips(cls, data: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        try:
            return validate(data)
        except ValidationError as error:
            errors = [hinted(each, _SECTIONS, ALTERNATIVES) for each in error.errors()]
            raise ValidationError.from_exception_data(error.title, errors) from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.estimators)) < len(self.estimators):
            raise ValueError("estimators names an estimator twice")
        check_cut(self.tool, self.cut, self.signal.sample_rate_hz)
        self._check_coefficients()
        return self

    def _check_coefficients(self) -> None:
        for name, (low, high) in self.bounds.items():
            if name not in COEFFICIENTS[self.model]:
                raise ValueError(f"bounds.{name} is no coefficient of the {self.model} model")
            if low >= high:
                raise ValueError(f"bounds.{name} must be [lowest, highest]")
            if name in ("mt", "mr", "ma") and (low < 0 or high > 1):
                raise ValueError(f"bounds.{name} must lie within [0, 1]")
        for names in COEFFICIENTS.values():
            for pair in zip(names[::2], names[1::2], strict=True):
                if sum(name in self.initial_coefficients for name in pair) == 1:
                    raise ValueError(f"initial_coefficients needs {pair[0]} and {pair[1]} together")
        for name, value in self.initial_coefficients.items():
            if name in ("mt", "mr", "ma") and not 0 <= value <= 1:
                raise ValueError(f"initial_coefficients.{name} must lie within [0, 1]")


_SECTIONS: Sections = {
    "tool": ToolConfig,
    "cut": TypedCut,
    "signal": SignalConfig,
    "monitoring": MonitoringConfig,
    "": SessionConfig,
}


def check_cut(tool: ToolConfig, cut: CutConfig, sample_rate_hz: float) -> None:
    """Raise ValueError, naming the field, if this tool and sample rate cannot have this cut."""
    if (cut.entry_deg is None) != (cut.exit_deg is None):
        raise ValueError("cut.entry_deg and cut.exit_deg must be given together")
    if cut.entry_deg is not None and cut.exit_deg is not None and cut.exit_deg < cut.entry_deg + 2:
        raise ValueError("cut.exit_deg must lie at least 2 degrees beyond cut.entry_deg")
    if cut.radial_depth_mm > tool.diameter_mm and not math.isclose(cut.radial_depth_mm, tool.diameter_mm):
        hint = "Is it a percentage, or swapped with axial_depth_mm?"
        hint = "Is the diameter in inches? " + INCHES if tool.diameter_mm <= 2 else hint
        raise ValueError(f"cut.radial_depth_mm is more than tool.diameter_mm. {hint}")
    if cut.radial_depth_mm < tool.diameter_mm / 1000:
        raise ValueError("cut.radial_depth_mm is less than a thousandth of tool.diameter_mm")
    samples = 60 * sample_rate_hz / cut.spindle_rpm
    if not MIN_SAMPLES_PER_REVOLUTION <= samples <= MAX_SAMPLES_PER_REVOLUTION:
        hint = "A cutting speed goes in cutting_speed_m_per_min"
        hint = "Is the rate in kHz?" if samples < MIN_SAMPLES_PER_REVOLUTION else hint
        raise ValueError(
            f"cut.spindle_rpm and signal.sample_rate_hz give {samples:.4g} samples a revolution; "
            f"{MIN_SAMPLES_PER_REVOLUTION} to {MAX_SAMPLES_PER_REVOLUTION} are supported. {hint}"
        )
