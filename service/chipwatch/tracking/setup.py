"""All that follows from the configuration and the cutting conditions now in force."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from chipwatch.config import AxesConfig, CutConfig, ModesConfig, SessionConfig, ToolConfig
from chipwatch.mechanics.geometry import TURN, Engagement, Geometry, reference_chip_mm
from chipwatch.mechanics.laws import ForceLaw
from chipwatch.numerics.compiled import Flags, Floats
from chipwatch.protocol.commands import Conditions
from chipwatch.protocol.results import Dynamometer
from chipwatch.sensor import band_limit
from chipwatch.sensor.response import Modes


@dataclass(frozen=True)
class Limits:
    fewest_samples: int = 24  # that can carry a fit
    window_revolutions: int = 12  # at most, that are fitted together; fewer if they have more than the next
    window_samples: int = 48_000
    error_values: float = 16.0  # independent values of the model error, a tooth and channel: a judgement
    ringing_decays: float = 4.0  # time constants, after which a mode no longer hides the zero
    slight_speed: float = 0.003  # share by which an announced speed may differ, and be the same one
    slight_feed: float = 0.03  # the same for the feed: a message that is late then does no harm
    softest_kc: float = 30.0  # N/mm²: less force is taken for air
    softest_share: float = 0.1  # of a configured starting value, which lowers that for foams and woods


LIMITS = Limits()


@dataclass(frozen=True)
class Setup:
    config: SessionConfig
    cut: CutConfig
    feed_direction_deg: float
    axes: AxesConfig
    modes: ModesConfig
    lost_teeth: int = 0  # one bit a tooth
    engagement: Engagement | None = None  # where the force has shown it to be other than stated

    @classmethod
    def first(cls, config: SessionConfig) -> "Setup":
        signal = config.signal
        return cls(config, config.cut, signal.feed_direction_deg, signal.axes, signal.modes or ModesConfig())

    def under(self, cut: CutConfig) -> "Setup":
        return replace(self, cut=cut)

    def engaged(self, engagement: Engagement) -> "Setup":
        return replace(
            self, engagement=None if engagement == Engagement.stated(self.tool, self.cut) else engagement
        )

    @property
    def tool(self) -> ToolConfig:
        return self.config.tool

    @property
    def follows_path(self) -> bool:
        return self.config.follow_path and self.config.signal.frame == "machine"

    def can_wait_for(self, other: "Setup") -> bool:
        """It differs only as a control's reports do: in the feed, and a little in the speed."""
        reported = {key: getattr(other.cut, key) for key in ("feed_per_tooth_mm", "spindle_rpm")}
        same_speed = abs(other.cut.spindle_rpm / self.cut.spindle_rpm - 1) < LIMITS.slight_speed
        same_rest = self.under(self.cut.model_copy(update=reported)) == other
        return same_speed and same_rest and (self.follows_path or self.is_nearly(other))

    def is_nearly(self, other: "Setup") -> bool:
        return abs(other.cut.feed_per_tooth_mm / self.cut.feed_per_tooth_mm - 1) < LIMITS.slight_feed

    def without(self, tooth: int) -> "Setup":
        return replace(self, lost_teeth=self.lost_teeth | 1 << tooth)

    @cached_property
    def law(self) -> ForceLaw:
        """Its kc refers to the first cut's reference chip for the whole session."""
        return ForceLaw(self.config.model, reference_chip_mm(self.config.tool, self.config.cut))

    @cached_property
    def samples_per_turn(self) -> float:
        """At the programmed speed."""
        return 60 * self.config.signal.sample_rate_hz / self.cut.spindle_rpm

    @cached_property
    def revolution(self) -> int:
        """Samples that are fitted together. Several very short turns count as one revolution."""
        turn = self.samples_per_turn
        return math.ceil(turn * math.ceil(LIMITS.fewest_samples / turn) - 0.01)

    @cached_property
    def revolution_s(self) -> float:
        return self.revolution / self.config.signal.sample_rate_hz

    @cached_property
    def window_revolutions(self) -> int:
        return min(LIMITS.window_revolutions, max(4, LIMITS.window_samples // self.revolution))

    @cached_property
    def geometry(self) -> Geometry:
        tool, frame, step = self.config.tool, self.config.signal.frame, TURN / self.samples_per_turn
        return Geometry(
            tool,
            self.cut,
            self.law,
            frame,
            self.feed_direction_deg,
            step,
            self.lost_teeth,
            found=self.engagement,
        )

    @cached_property
    def per_tooth(self) -> float:
        """Samples in a tooth's pass."""
        return self.samples_per_turn * self.geometry.cutting_share / self.config.tool.teeth

    @cached_property
    def used_per_turn(self) -> float:
        used = np.mean(self.geometry.table[1] >= max(self.config.chip_threshold_mm, 1e-12))
        return max(float(used) * self.samples_per_turn, 1.0)

    @cached_property
    def sections(self) -> Floats:
        return band_limit.design(self.config.signal.band_limit_hz, self.config.signal.sample_rate_hz)

    @cached_property
    def lag(self) -> int:
        """How far apart samples of white noise are still independent after the band limit."""
        signal = self.config.signal
        if signal.band_limit_hz is None:
            return 1
        return max(
            1, min(math.ceil(signal.sample_rate_hz / (2 * signal.band_limit_hz)), self.revolution // 4)
        )

    @cached_property
    def noise_share(self) -> float:
        """Of white noise's variance, that passes the band limit."""
        signal = self.config.signal
        return min(2.1 * signal.band_limit_hz / signal.sample_rate_hz, 1.0) if signal.band_limit_hz else 1.0

    @cached_property
    def colour_samples(self) -> int:
        """Coloured noise counts with its power over so many."""
        return max(2, 3 * (self.lag - 1), round(self.per_tooth / 3))

    @cached_property
    def rings(self) -> bool:
        return bool(self.modes.x or self.modes.y)

    @property
    def mode_count(self) -> int:
        return len(self.modes.x) + len(self.modes.y)

    @cached_property
    def published_modes(self) -> Dynamometer:
        return Dynamometer.model_validate({"modes": self.modes.model_dump()})

    @cached_property
    def filters(self) -> list[Modes]:
        """The modes of x and y."""
        return [
            Modes.configured(axis, self.config.signal.sample_rate_hz) for axis in (self.modes.x, self.modes.y)
        ]

    def shown(self, table: Floats) -> Floats:
        """One revolution [step, axis] of a steady force, as the dynamometer shows it."""
        if not self.rings:
            return table
        frequencies = np.minimum(np.arange(len(table) // 2 + 1) * self.geometry.step_rad, math.pi)
        gains = np.array([modes.gain(frequencies) for modes in self.filters])
        return np.fft.irfft(np.fft.rfft(table, axis=0) * gains.T, axis=0)

    @cached_property
    def unit_peak(self) -> float:
        return float(np.abs(self.shown(self.geometry.unit_force)).max())

    @cached_property
    def between_teeth(self) -> Flags:
        slowest = max(float(np.abs(modes.poles).max(initial=1e-300)) for modes in self.filters)
        ringing = LIMITS.ringing_decays / -math.log(slowest) if self.rings else 0.0
        return self.geometry.between_teeth(ringing * self.geometry.step_rad)

    @cached_property
    def zero_between_teeth(self) -> bool:
        """The zero can be read in every revolution."""
        return bool(self.between_teeth.any())

    @cached_property
    def model_error_values(self) -> float:
        return LIMITS.error_values * self.config.tool.teeth

    @cached_property
    def model_error_repeats(self) -> float:
        """How often each value of the model error is seen in a revolution."""
        return max(self.revolution / self.model_error_values, 1.0)

    @cached_property
    def softest_kc(self) -> float:
        given = self.config.initial_coefficients
        return min(
            LIMITS.softest_kc, max(LIMITS.softest_share * given.get("kt", given.get("ktc", math.inf)), 1e-3)
        )


def announced(setup: Setup, cut: CutConfig, given: Conditions, feed_direction_deg: float | None) -> Setup:
    """The setup under `cut`. What has just been `given` takes the place of what was found."""
    cut = cut.over_arc(setup.tool)
    found, stated = setup.geometry.engagement, Engagement.stated(setup.tool, cut)
    ends = stated if given.sets_arc or setup.engagement is None else found
    depth = stated if given.axial_depth_mm else found
    turned = found.turned if feed_direction_deg is None else 0.0
    direction = setup.feed_direction_deg if feed_direction_deg is None else feed_direction_deg
    setup = replace(setup, cut=cut, feed_direction_deg=direction)
    return setup.engaged(Engagement(ends.entry, ends.exit, depth.axial_depth_mm, turned))
