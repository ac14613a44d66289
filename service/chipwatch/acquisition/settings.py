"""The tables of a session's TOML that only `chipwatch acquire` reads: [source], [control] and [[tools]]."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from chipwatch.config import NUMBER, Direction, FeedMm, LengthMm, Strict, ToolConfig
from chipwatch.errors import InputError, describe
from chipwatch.recordings.columns import Choice
from chipwatch.recordings.config_file import read_settings

Quantity = Literal["speed", "feed", "tool"]
QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)
NONE = "none"


def tool_id(value: object) -> str:
    """One spelling for each tool: controls write 7, "07" and "7.000000"."""
    text = str(value).strip()
    whole, _, decimals = text.partition(".")
    return whole.lstrip("0") or "0" if whole.isdecimal() and not decimals.strip("0") else text


def _as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


Channel = Annotated[str, BeforeValidator(_as_text)]
Seconds = Annotated[float, Field(ge=0, le=10), NUMBER]


class SourceSettings(Strict):
    """Channels are named or numbered as the columns of a file are, and may be summed."""

    x: Channel | None = None
    y: Channel | None = None
    z: Channel | None = None
    angle: Channel | None = None
    tacho: Channel | None = None
    tacho_deg: float | None = Field(None, ge=-360, le=360, description="The tool angle at the pulse")
    time: Channel | None = Field(None, description="Standard input: the time column, or none")
    range_v: float = Field(10.0, gt=0, le=1000, description="NI: the input range, either side of 0")
    terminals: Literal["default", "differential", "rse", "nrse", "pseudo_differential"] = "default"
    channels: list[Annotated[int, Field(ge=1, le=8)]] | None = Field(
        None, min_length=2, description="LabAmp: the inputs to stream; as on the amplifier if unset"
    )
    measure: bool = Field(False, description="LabAmp 5167A: switch from RESET to MEASURE")

    @property
    def choice(self) -> Choice:
        return Choice(**self.model_dump(include={"x", "y", "z", "angle", "tacho", "tacho_deg", "time"}))


class ControlSettings(Strict):
    url: str | None = None
    delay_s: Seconds = Field(0.0, description="How old a value is when it gets its time stamp")
    interval_s: Seconds = Field(0.2, description="How often the control refreshes its values")
    wait_s: Seconds = Field(0.25, description="How long a value may take from its time stamp to this PC")
    items: dict[Quantity, str] = Field({}, description="MTConnect names or OPC UA node ids; or none")
    device: str | None = Field(None, description="MTConnect: which of the agent's devices")
    preset: Literal["sinumerik"] | None = None
    feed_unit: Literal["mm/min", "mm/s", "in/min"] | None = Field(None, description="Overrides the control's")
    user: str | None = None
    certificate: Path | None = None
    private_key: Path | None = None
    server_certificate: Path | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.certificate is None) != (self.private_key is None):
            raise ValueError("certificate and private_key go together")
        if self.server_certificate and not self.certificate:
            raise ValueError("server_certificate needs certificate and private_key")
        if not self.quantities:
            raise ValueError("items leaves nothing to read")
        return self

    @property
    def quantities(self) -> list[Quantity]:
        return [quantity for quantity in QUANTITIES if self.items.get(quantity, "").lower() != NONE]

    @property
    def age_s(self) -> float:
        """How long before its time stamp a change took place: on average, midway between two refreshes."""
        return self.delay_s + self.interval_s / 2


class ListedTool(Strict):
    """A row of the tool table. What it leaves out is as in [tool] and [cut]."""

    number: Annotated[Channel, Field(min_length=1, max_length=64)]
    geometry: ToolConfig | None = None
    axial_depth_mm: LengthMm | None = None
    radial_depth_mm: LengthMm | None = None
    direction: Direction | None = None
    max_feed_per_tooth_mm: FeedMm | None = Field(None, description="A faster move is a rapid")

    @model_validator(mode="before")
    @classmethod
    def _gather_geometry(cls, row: Any) -> Any:
        if not isinstance(row, dict) or not (keys := row.keys() & ToolConfig.model_fields.keys()):
            return row
        return {key: row[key] for key in row.keys() - keys} | {"geometry": {key: row[key] for key in keys}}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if tool_id(self.number) == "0":
            raise ValueError("number 0 stands for an empty spindle")
        return self


class AcquireSettings(Strict):
    source: SourceSettings = SourceSettings()
    control: ControlSettings | None = None
    tools: list[ListedTool] = Field([])

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        numbers = [tool_id(tool.number) for tool in self.tools]
        if twice := sorted({number for number in numbers if numbers.count(number) > 1}):
            raise ValueError(f"tools lists number {twice[0]} twice")
        if self.control is None:
            return self
        if self.control.url is None:
            raise ValueError("control.url is missing. Set it, or give --control")
        if "tool" in self.control.quantities and not self.tools:
            raise ValueError(
                "the control's tool numbers need a table. Add [[tools]] with a number for each end mill, "
                'or set control.items.tool = "none" if the tool never changes'
            )
        return self


def load_settings(path: Path, control_url: str | None = None) -> AcquireSettings:
    """Raises InputError, naming the key."""
    tables = {
        name: table for name, table in read_settings(path).items() if name in AcquireSettings.model_fields
    }
    if control_url is not None and isinstance(control := tables.setdefault("control", {}), dict):
        control["url"] = control_url
    try:
        settings = AcquireSettings.model_validate(tables)
    except ValidationError as error:
        problems = describe(error, most=12).replace(".geometry", "")
        raise InputError("invalid_config", f"{path}: {problems}") from None
    if settings.control is None:
        return settings
    beside = {name: path.parent / value for name, value in settings.control if isinstance(value, Path)}
    return settings.model_copy(update={"control": settings.control.model_copy(update=beside)})
