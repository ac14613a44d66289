"""Force, torque and power under proposed conditions, with first-order uncertainty."""

import math
from dataclasses import dataclass, replace

import numpy as np

from chipwatch.mechanics.discs import forces
from chipwatch.mechanics.geometry import TURN, Geometry, reference_chip_mm
from chipwatch.numerics.compiled import Floats
from chipwatch.protocol.results import Notice, Prediction, Uncertain

_STEPS = 720
_ANGLES = (np.arange(_STEPS) + 0.5) * TURN / _STEPS
_FEEDS_MM = (1e-4, 10.0)
_SAFE_RATIO = 2.5  # of chip thicknesses, beyond which the law is an extrapolation


@dataclass(frozen=True)
class Knowledge:
    """The identified coefficients with their covariance, the run-out (mm), and the chip they hold at."""

    mean: Floats
    covariance: Floats
    runout: Floats
    channels: int
    chip_mm: float


def _revolution(geometry: Geometry, known: Knowledge) -> tuple[Floats, Floats]:
    """Force [angle, channel], and its slopes [coefficient, angle, channel]."""
    law = replace(geometry.law, chip_mm=reference_chip_mm(geometry.tool, geometry.cut))
    rows = replace(geometry, law=law).rows(_ANGLES, known.runout)[0]
    force, steps = forces(rows, law.from_coefficients(known.mean)), 1e-6 * (np.abs(known.mean) + 1)
    moved = np.array([forces(rows, law.from_coefficients(known.mean + step)) for step in np.diag(steps)])
    return force, (moved - force) / steps[:, None, None]


def _uncertain(value: float, slopes: Floats, known: Knowledge) -> Uncertain:
    return Uncertain(value=value, std=math.sqrt(max(float(slopes @ known.covariance @ slopes), 0.0)))


def _peak(force: Floats, slopes: Floats, known: Knowledge) -> Uncertain:
    size = np.hypot(force[:, 0], force[:, 1])
    at = int(size.argmax())
    return _uncertain(float(size[at]), slopes[:, at, :2] @ force[at, :2] / max(size[at], 1e-30), known)


def _highest_feed(geometry: Geometry, known: Knowledge, limit_n: float) -> float | None:
    def holds(feed: float) -> bool:
        cut = geometry.cut.model_copy(update={"feed_per_tooth_mm": feed})
        peak = _peak(*_revolution(replace(geometry, cut=cut), known), known)
        return peak.value + 2 * peak.std <= limit_n

    # Start from the proposed feed: far from what was measured, the uncertainty alone can break the limit.
    low = high = geometry.cut.feed_per_tooth_mm
    while not holds(low):
        if low <= _FEEDS_MM[0]:
            return None
        low, high = max(low / 2, _FEEDS_MM[0]), low
    while holds(high):
        if high >= _FEEDS_MM[1]:
            return high
        low, high = high, min(2 * high, _FEEDS_MM[1])
    for _ in range(10):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def predict(
    geometry: Geometry, known: Knowledge, peak_limit_n: float | None, warnings: list[Notice]
) -> Prediction:
    geometry, warnings = replace(geometry, frame="machine"), list(warnings)
    force, slopes = _revolution(geometry, known)
    spread = np.sqrt(np.maximum(np.einsum("aic,ab,bic->ic", slopes, known.covariance, slopes), 0))
    torque, torque_slopes = (
        v[..., 0] / 1000 for v in _revolution(replace(geometry, frame="edge", levered=True), known)
    )
    mean_torque, at = (
        _uncertain(float(torque.mean()), torque_slopes.mean(axis=1), known),
        int(torque.argmax()),
    )
    speed = geometry.cut.spindle_rpm * TURN / 60

    feed = None if peak_limit_n is None else _highest_feed(geometry, known, peak_limit_n)
    if peak_limit_n is not None and feed is None:
        warnings.append(
            Notice(
                code="limit_unreachable", message="No feed keeps the peak under the limit at these depths."
            )
        )
    ratio = geometry.reference_chip_mm / known.chip_mm
    ratios = [ratio, ratio * feed / geometry.cut.feed_per_tooth_mm if feed else ratio]
    farthest = max(ratios, key=lambda r: abs(math.log(r)))
    if not 1 / _SAFE_RATIO <= farthest <= _SAFE_RATIO:
        message = f"The chip would be {farthest:.3g} times the one measured; the law may not hold that far."
        warnings.append(Notice(code="extrapolated", message=message))

    names = ("fx", "fy", "fz")[: known.channels]
    return Prediction(
        angle_deg=np.degrees(_ANGLES).tolist(),
        force_n=dict(zip(names, force.T.tolist(), strict=False)),
        force_std_n=dict(zip(names, spread.T.tolist(), strict=False)),
        peak_force_n=_peak(force, slopes, known),
        peak_torque_nm=_uncertain(float(torque[at]), torque_slopes[:, at], known),
        mean_torque_nm=mean_torque,
        mean_power_w=Uncertain(value=mean_torque.value * speed, std=mean_torque.std * speed),
        max_feed_per_tooth_mm=feed,
        warnings=warnings,
    )
