"""Everything that a simulated record depends on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, Self, get_args

import numpy as np
from pydantic import ValidationError

from chipwatch.config import COEFFICIENTS, Direction, Frame, Law, SessionConfig, check_cut
from chipwatch.errors import InputError, describe
from chipwatch.protocol.commands import CutChange
from chipwatch_sim.coefficients import EXPONENTS, MATERIALS, Material, Schedule
from chipwatch_sim.part.program import Program
from chipwatch_sim.part.toolpath import Point, Preset

Case = Literal["static", "ascending", "alternating"]
Transition = Literal["abrupt", "ramp", "geometric"]
Spans = Sequence[tuple[float, float]]

_TOOL = ("diameter_mm", "teeth", "helix_deg", "corner_radius_mm", "pitch_deg", "discs")
_CUT = ("spindle_rpm", "feed_per_tooth_mm", "axial_depth_mm", "radial_depth_mm", "direction")
_SIGNAL = ("sample_rate_hz", "frame", "scale", "feed_direction_deg")
_POSITIVE = (
    *("revolutions", "duration_s", "wander_period_s", "ramp_revolutions"),
    *("ringing_hz", "ringing_damping", "low_pass_hz", "clip_n", "quantum_n"),
)
_NOT_NEGATIVE = (
    *("air_before_s", "air_after_s", "wear_after_s", "runout_um", "wander_percent"),
    *("noise_n", "spikes_per_s", "break_at_s", "delay_s", "life_from_percent", "scatter_percent"),
)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A tool, a cut and a measuring chain. The defaults are the paper's static case, in the machine frame.

    Times count from the record's first sample. The record is `air_before_s`, then the cut with its
    pauses (`duration_s`, or else `revolutions`), then `air_after_s`. A path is machined once, or
    again and again for `duration_s`.
    """

    # Tool
    diameter_mm: float = 10.0
    teeth: int = 2
    helix_deg: float = 45.0
    corner_radius_mm: float = 0.0
    pitch_deg: Sequence[float] | None = None
    discs: int = 23
    runout_um: float = 0.0
    runout_angle_deg: float = 0.0  # how far the offset trails tooth 0's tip
    break_at_s: float | None = None
    broken_tooth: int = 0

    # Cut
    spindle_rpm: float = 600_000 / 234  # 234 samples a revolution at 10 kHz
    feed_per_tooth_mm: float = 0.1
    axial_depth_mm: float = 2.0
    radial_depth_mm: float = 3.0
    direction: Direction = "down"
    changes: Sequence[CutChange] = ()  # each with its index, in order
    trochoidal: bool = False

    # Path. With one, the cut above is what is programmed and stated, and the stock decides the rest.
    path: Preset | Sequence[Point | None] | None = None  # None among the points lifts the tool
    stock_mm: Sequence[float] | None = None  # length and width; a preset has its own
    holes_mm: Sequence[Sequence[float]] = ()  # x, y and diameter
    layers: int = 1
    corner_feed_percent: float = 50.0
    tool_number: int = 1
    operations: Sequence[Mapping[str, Any]] = ()  # those that follow, each by the fields that differ

    # Coefficients
    model: Law = "kienzle"
    material: Material = "steel"
    coefficients: Mapping[str, float] = field(default_factory=dict)  # replace the material's
    case: Case = "static"
    wear_percent: float = 0.0  # rise of kc by the end of the cut, linear in cutting time
    radial_wear_percent: float | None = None  # as wear_percent if unset
    life_percent: float | None = None  # of the tool's life, used by the end of the cut: wear as measured
    life_from_percent: float = 0.0  # used at its start
    scatter_percent: float = 0.0  # one sigma of the force from pass to pass
    wear_after_s: float = 0.0  # cutting time for which the tool stays sharp
    schedules: Sequence[Schedule] = ()

    # Spindle
    start_angle_deg: float = 0.0
    speed_error_percent: float = 0.0
    wander_percent: float = 0.0  # amplitude of a sine on the speed
    wander_period_s: float = 2.0

    # Timeline
    revolutions: float = 10.0
    duration_s: float | None = None  # math.inf for no end
    air_before_s: float = 0.0
    air_after_s: float = 0.0
    pauses: Spans = ()  # (start_s, length_s) in air
    transition: Transition = "abrupt"  # wherever the cut borders on air
    ramp_revolutions: float = 3.0

    # Control
    control_interval_s: float = 0.2  # between its reports
    control_delay_s: float = 0.2  # how old they are

    # Measuring chain
    sample_rate_hz: float = 10_000.0
    frame: Frame = "machine"
    axial: bool = False
    feed_direction_deg: float = 0.0
    axes: Sequence[str] = ("fx", "fy", "fz")  # the channel, and its sign, that carries x, y and z
    scale: float = 1.0  # newtons per unit of the samples
    # For "x", "y" or "z" of the table: (frequency_hz, damping_ratio, share), and a cross_share if it has one
    modes: Mapping[str, Sequence[Sequence[float]]] = field(default_factory=dict)
    mode_drift_percent: float = 0.0  # of their frequencies, from the first contact to the last
    crosstalk_percent: float | Sequence[float] = 0.0  # of y shown in x, and of x shown in y
    low_pass_hz: float | None = None  # the amplifier's: Butterworth, of second order
    delay_s: float = 0.0
    ringing_hz: float | None = None
    ringing_damping: float = 0.05
    snr_db: float | None = 15.0  # None for no noise
    noise_n: float | None = None  # one sigma; overrides snr_db
    offset_n: float | Sequence[float] = 0.0  # for all channels, or for each
    drift_n_per_s: float | Sequence[float] = 0.0
    zero_steps: Sequence[tuple[float, float | Sequence[float]]] = ()  # (at_s, newtons as for offset_n)
    spikes_per_s: float = 0.0
    spike_n: float = 2000.0
    clip_n: float | None = None
    quantum_n: float | None = None
    gaps: Spans = ()  # (start_s, length_s) of lost samples
    seed: int = 0

    def __post_init__(self) -> None:
        self._check_numbers()
        _require(len(self.axes) == 3, "axes needs three channels, for x, y and z")
        config = self.session_config()
        self._check_choices()
        self._check_path()
        self._check_timeline()
        self._check_changes(config)
        self._check_chain()
        self._check_response()

    def replace(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def session_config(self, **overrides: Any) -> SessionConfig:
        """What a user would configure: tool, programmed cut and mounting, but none of the truth.

        An override that is a dict merges into its section, as in `signal={"band_limit_hz": 500}`.
        """
        config: dict[str, Any] = {
            section: {name: getattr(self, name) for name in names}
            for section, names in (("tool", _TOOL), ("cut", _CUT), ("signal", _SIGNAL))
        }
        config["signal"]["axes"] = dict(zip("xyz", self.axes, strict=True))
        config["model"] = self.model
        for key, value in overrides.items():
            config[key] = config.get(key, {}) | value if isinstance(value, dict) else value
        try:
            return SessionConfig.model_validate(config)
        except ValidationError as error:
            raise InputError("invalid_scenario", describe(error)) from None

    @property
    def channels(self) -> tuple[str, ...]:
        names = ("fx", "fy", "fz") if self.frame == "machine" else ("ft", "fr", "fz")
        return names if self.axial else names[:2]

    @property
    def sharp_coefficients(self) -> dict[str, float]:
        """The coefficients before the case, the wear and the schedules act on them."""
        values = {**MATERIALS[self.material], **self.coefficients}
        return {name: float(values[name]) for name in COEFFICIENTS[self.model][: 2 * len(self.channels)]}

    @property
    def shows_true_force(self) -> bool:
        """Whether modes, cross-talk, low-pass and delay are all absent."""
        return not (self.modes or np.any(self.crosstalk_percent) or self.low_pass_hz or self.delay_s)

    @property
    def cut_s(self) -> float:
        """From the first contact to the last."""
        if self.path is not None and self.duration_s is None:
            return self.program.duration_s
        return 60 * self.revolutions / self.spindle_rpm if self.duration_s is None else self.duration_s

    @cached_property
    def program(self) -> Program:
        """Of a scenario with a path."""
        return Program(self)

    @property
    def length(self) -> int | None:
        """Samples in the record, lost ones included; None if it has no end."""
        if math.isinf(self.cut_s):
            return None
        return self.index_at(self.air_before_s + self.cut_s + self.air_after_s)

    def effective_radius(self, axial_depth_mm: float) -> float:
        """Of the tool at the top of the cut. The radial depth counts from there."""
        corner = self.corner_radius_mm
        below = max(corner - axial_depth_mm, 0.0)
        return self.diameter_mm / 2 - corner + math.sqrt(corner**2 - below**2)

    def index_at(self, time_s: float) -> int:
        return round(time_s * self.sample_rate_hz)

    def _check_numbers(self) -> None:
        for name in (item.name for item in fields(self)):
            value = getattr(self, name)
            if name == "duration_s" and value == math.inf:
                continue
            _require(_bounded(value), f"{name} must be a finite number, of at most 1e12")
        for name in _POSITIVE:
            value = getattr(self, name)
            _require(value is None or value >= 1e-12, f"{name} must be above 0")
        for name in (*_NOT_NEGATIVE, "seed"):
            _require((getattr(self, name) or 0) >= 0, f"{name} must not be negative")
        for name in ("wear_percent", "radial_wear_percent"):
            _require((getattr(self, name) or 0) > -100, f"{name} must be above -100")
        _require(
            self.life_from_percent <= (self.life_percent or 0) <= 200,
            "life_percent must lie from life_from_percent to 200",
        )
        _require(self.scatter_percent <= 50, "scatter_percent must be at most 50")
        _require(0.001 <= self.control_interval_s <= 10, "control_interval_s must lie within [0.001, 10]")
        _require(0 <= self.control_delay_s <= 10, "control_delay_s must lie within [0, 10]")
        _require(abs(self.snr_db or 0) <= 300, "snr_db must lie within ±300")
        _require(
            abs(self.speed_error_percent) + self.wander_percent <= 50,
            "speed_error_percent and wander_percent must stay within 50 together",
        )
        _require(self.runout_um < 250 * abs(self.diameter_mm) or not self.runout_um, "runout_um is too large")

    def _check_choices(self) -> None:
        for name, choices in (("material", Material), ("case", Case), ("transition", Transition)):
            _require(
                getattr(self, name) in get_args(choices),
                f"{name} must be one of {', '.join(get_args(choices))}",
            )
        _require(0 <= self.broken_tooth < self.teeth, f"broken_tooth must lie in 0 to {self.teeth - 1}")
        scheduled = [name for schedule in self.schedules for name in schedule(np.zeros(1))]
        for name in (*self.coefficients, *scheduled):
            _require(
                name in COEFFICIENTS[self.model], f"{name!r} is no coefficient of the {self.model} model"
            )
        for name, value in self.coefficients.items():
            _require(_bounded(value), f"coefficients.{name} must be a finite number, of at most 1e12")
            _require(name not in EXPONENTS or 0 <= value <= 1, f"coefficients.{name} must lie within [0, 1]")

    def _check_path(self) -> None:
        if self.path is None:
            _require(not self.operations, "operations need a path")
            return
        _require(self.frame == "machine", "a path needs the machine frame")
        _require(not self.changes and not self.pauses, "a path takes operations, not changes or pauses")
        _require(self.program.duration_s > 0, "the path has no length")

    def _check_timeline(self) -> None:
        _require(self.cut_s * self.sample_rate_hz >= 1, "duration_s or revolutions is less than one sample")
        if self.length is None:
            steady = self.case == "static" and not self.wear_percent and not self.radial_wear_percent
            _require(
                steady and (self.life_percent or 0) == self.life_from_percent,
                "case, wear_percent and life_percent span the whole cut, so duration_s must be finite",
            )
        for name in ("pauses", "gaps"):
            for start, length in getattr(self, name):
                _require(start >= 0 and length > 0, f"{name} needs a start from 0 on and a length above 0")

    def _check_changes(self, config: SessionConfig) -> None:
        cut, previous = config.cut, -1
        for change in self.changes:
            if change.index is None or change.index <= previous:
                raise InputError("invalid_scenario", "changes need an index each, in rising order")
            _require(
                self.frame == "machine" or not change.feed_direction_deg,
                "changes: feed_direction_deg applies to the machine frame only",
            )
            cut, previous = change.for_tool(config.tool, cut).applied_to(cut), change.index
            try:
                check_cut(config.tool, cut, self.sample_rate_hz)
            except ValueError as error:
                raise InputError("invalid_scenario", f"change at sample {change.index}: {error}") from None

    def _check_chain(self) -> None:
        count = len(self.channels)
        _require(self.axial or self.axes[2].endswith("fz"), "axes puts x or y on fz, which needs axial")
        _require(
            (self.ringing_hz or 0) < self.sample_rate_hz / 2,
            "ringing_hz must be below half of sample_rate_hz",
        )
        zeros = [(name, getattr(self, name)) for name in ("offset_n", "drift_n_per_s")]
        for name, value in [*zeros, *(("zero_steps", step_n) for _, step_n in self.zero_steps)]:
            _require(
                not isinstance(value, Sequence) or len(value) == count,
                f"{name} needs one value, or one for each of the {count} channels",
            )

    def _check_response(self) -> None:
        _require(
            self.frame == "machine" or self.shows_true_force,
            "modes, crosstalk_percent, low_pass_hz and delay_s apply to the machine frame only",
        )
        _require(np.size(self.crosstalk_percent) in (1, 2), "crosstalk_percent needs one value, or two")
        _require(abs(self.mode_drift_percent) <= 50, "mode_drift_percent must lie within ±50")
        _require(
            self.length is not None or not self.mode_drift_percent,
            "mode_drift_percent spans the whole cut, so duration_s must be finite",
        )
        highest_hz = 4 * self.sample_rate_hz
        _require(1 <= (self.low_pass_hz or 1) <= highest_hz, "low_pass_hz must lie from 1 to 4 sample rates")
        for axis, modes in self.modes.items():
            _require(f"f{axis}" in self.channels, f"modes: {axis!r} is not x or y, nor z with axial")
            for mode in modes:
                _require(
                    len(mode) in (3, 4) and _bounded(mode),
                    "modes: each is a frequency_hz, a damping_ratio, a share and perhaps a cross_share",
                )
                _require(1 <= mode[0] <= highest_hz, "modes: frequency_hz must lie from 1 to 4 sample rates")
                _require(0 < mode[1] < 1, "modes: damping_ratio must lie between 0 and 1")


def _bounded(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_bounded, value))
    return not isinstance(value, float) or abs(value) <= 1e12


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError("invalid_scenario", message)
