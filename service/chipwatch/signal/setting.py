"""All that follows from the configuration and the cutting conditions now in force."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from chipwatch.config import CutConfig, SessionConfig
from chipwatch.mechanics.geometry import TURN, Geometry, reference_chip_mm
from chipwatch.mechanics.laws import ForceLaw
from chipwatch.numerics.compiled import Floats
from chipwatch.signal import band_limit

_SHORTEST_LAP = 24  # samples; fewer cannot carry a fit


@dataclass(frozen=True)
class Setting:
    config: SessionConfig
    cut: CutConfig
    feed_direction_deg: float
    lost_teeth: int = 0  # one bit a tooth

    @classmethod
    def first(cls, config: SessionConfig) -> "Setting":
        return cls(config, config.cut, config.signal.feed_direction_deg)

    def under(self, cut: CutConfig) -> "Setting":
        return replace(self, cut=cut)

    def without(self, tooth: int) -> "Setting":
        return replace(self, lost_teeth=self.lost_teeth | 1 << tooth)

    @cached_property
    def law(self) -> ForceLaw:
        """Levels refer to the first cut's reference chip for the whole session."""
        return ForceLaw(self.config.model, reference_chip_mm(self.config.tool, self.config.cut))

    @cached_property
    def revolution(self) -> float:
        """Samples in a revolution at the programmed speed."""
        return 60 * self.config.signal.sample_rate_hz / self.cut.spindle_rpm

    @cached_property
    def lap(self) -> int:
        """Samples judged together: one revolution, or several if they are very short."""
        return math.ceil(self.revolution * math.ceil(_SHORTEST_LAP / self.revolution) - 0.01)

    @cached_property
    def lap_s(self) -> float:
        return self.lap / self.config.signal.sample_rate_hz

    @cached_property
    def geometry(self) -> Geometry:
        tool, frame, step = self.config.tool, self.config.signal.frame, TURN / self.revolution
        return Geometry(tool, self.cut, self.law, frame, self.feed_direction_deg, step, self.lost_teeth)

    @cached_property
    def sections(self) -> Floats:
        return band_limit.design(self.config.signal.band_limit_hz, self.config.signal.sample_rate_hz)

    @cached_property
    def lag(self) -> int:
        """How far apart samples of white noise are still independent after the band limit."""
        signal = self.config.signal
        if signal.band_limit_hz is None:
            return 1
        return max(1, min(math.ceil(signal.sample_rate_hz / (2 * signal.band_limit_hz)), self.lap // 4))

    @cached_property
    def has_gaps(self) -> bool:
        return bool(self.geometry.between_teeth.any())

    @cached_property
    def model_error_freedom(self) -> float:
        """How many independent values a revolution's model error is taken to have, on each channel."""
        return 16.0 * self.config.tool.teeth

    @cached_property
    def softest_kc(self) -> float:
        """Less force than this gives is taken for air. Starting values lower it, for foams and woods."""
        given = self.config.initial_coefficients
        return min(30.0, max(0.1 * given.get("kt", given.get("ktc", math.inf)), 1e-3))
