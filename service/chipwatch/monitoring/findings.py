"""What the tracker knew at the end of a revolution, as it is published beside the coefficients."""

from dataclasses import dataclass, field

import numpy as np

from chipwatch.numerics.compiled import Floats
from chipwatch.numerics.linalg import times
from chipwatch.numerics.state import stored
from chipwatch.protocol.results import Notice
from chipwatch.tracking.first_pass import FirstLaw
from chipwatch.tracking.quality import Quality
from chipwatch.tracking.tracker import LIMITS, Tracker
from chipwatch.tracking.uncertainty import Uncertainty, no_uncertainty

NO_FIT = 0.6  # share of the force's variation: if the model misses more, there is no result
_NEVER_STEADY = Notice(
    code="never_steady",
    message="The tool has not yet cut steadily. The coefficients are those of its first pass, and assume "
    "that the face which it met runs along signal.feed_direction_deg or square to it.",
)


@stored
@dataclass(frozen=True)
class Findings:
    rpm: float | None = None
    runout: Floats | None = None  # mm; None where it cannot be seen
    loads: Floats | None = None
    visible_runout: Floats | None = None  # the part of it that is worth reporting
    uncertainty: Uncertainty = field(default_factory=no_uncertainty)
    r2: float | None = None
    unexplained: float = 0.0  # share of the force's variation that is model error
    mean_only: bool = False
    zero_assumed: bool = False
    rings: bool = False
    notice: Notice | None = None  # from the lock

    @property
    def explains_force(self) -> bool:
        """Where the dynamometer rings, the mean force over a measured zero is explanation enough."""
        return self.unexplained <= NO_FIT or self.mean_only or (self.rings and not self.zero_assumed)


def findings_of(tracker: Tracker, quality: Quality, zero_measured: bool, notice: Notice | None) -> Findings:
    setup, angle_known = tracker.setup, not tracker.mean_only
    has_runout = angle_known and setup.config.tool.teeth > 1
    noise, least = sum(tracker.repeating.noise.tolist()[:2]), LIMITS.least_ripple * tracker.force_rms**2
    return Findings(
        rpm=tracker.rpm if angle_known else None,
        runout=tracker.runout.copy() if has_runout else None,
        loads=tracker.loads.copy() if angle_known else None,
        visible_runout=times(setup.geometry.visible_runout, tracker.runout) if has_runout else None,
        uncertainty=tracker.uncertainty,
        r2=quality.r2,
        unexplained=max(tracker.unexplained, quality.unexplained(noise, least)),
        rings=setup.rings,
        mean_only=tracker.mean_only,
        zero_assumed=not zero_measured,
        notice=notice,
    )


def findings_from(first: FirstLaw) -> Findings:
    uncertainty = no_uncertainty()
    for pair in range(3):
        uncertainty.systematic.lasting[pair] = first.covariance[2 * pair :, 2 * pair :][:2, :2]
    return Findings(runout=np.array(first.cut.runout_mm), uncertainty=uncertainty, notice=_NEVER_STEADY)
