"""Materials, and schedules that change their coefficients over time."""

from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from chipwatch.errors import InputError

Floats = NDArray[np.float64]
Material = Literal["steel", "aluminium"]
Values = Mapping[str, float | Floats]
Schedule = Callable[[Floats], Values]
"""From times in seconds to factors on the named coefficients. Each factor depends on its own time alone."""

EXPONENTS = ("mt", "mr", "ma")
RADIAL = ("kr", "krc", "kre")
BREAK_IN = 0.025  # its time constant, as a share of the life
EDGE_SHARE = 0.7  # of the force that wear adds: plausible, not measured

# Steel's kt, mt, kr and mr are the paper's X5CrNi18-10. The rest are plausible values, not measurements.
MATERIALS: dict[Material, dict[str, float]] = {
    "steel": {"kt": 1700, "mt": 0.18, "kr": 350, "mr": 0.55, "ka": 300, "ma": 0.3}
    | {"ktc": 2200, "kte": 30, "krc": 700, "kre": 45, "kac": 450, "kae": 10},
    "aluminium": {"kt": 650, "mt": 0.21, "kr": 180, "mr": 0.35, "ka": 120, "ma": 0.25}
    | {"ktc": 800, "kte": 20, "krc": 220, "kre": 18, "kac": 180, "kae": 3},
}


def step(at_s: float, **factors: float) -> Schedule:
    """Multiply the named coefficients from `at_s` on, as in `step(2.0, kt=1.2)`."""
    return lambda time_s: {name: np.where(time_s >= at_s, value, 1.0) for name, value in factors.items()}


def ramp(start_s: float, end_s: float, **factors: float) -> Schedule:
    """Take the named coefficients linearly to these multiples, and hold them there."""
    if not start_s < end_s:
        raise InputError("invalid_scenario", "a ramp's end_s must be after its start_s")
    return lambda time_s: {
        name: np.interp(time_s, [start_s, end_s], [1.0, value]) for name, value in factors.items()
    }


def worn(values: Values, life: Floats, chip_mm: float) -> dict[str, float | Floats]:
    """The coefficients after this share of the tool's life: a quick break-in, then mostly radial force.

    The rises hold at `chip_mm`, and follow the measured lives of docs/wear.md. Most of the added force is
    rubbing on the flank, which does not grow with the chip.
    """
    break_in = 1 - np.exp(-life / BREAK_IN)
    tangential = 0.14 * break_in + 0.72 * life
    rises = {"t": tangential, "r": 0.2 * break_in + 1.9 * life + 2.7 * life**2, "a": tangential}
    result = dict(values)
    for axis, rise in rises.items():
        if f"m{axis}" in values:
            sharp = values[f"m{axis}"]
            exponent = (sharp + EDGE_SHARE * rise) / (1 + rise)
            result[f"k{axis}"] = values[f"k{axis}"] * (1 + rise) * chip_mm ** (exponent - sharp)
            result[f"m{axis}"] = exponent
        elif f"k{axis}c" in values:
            added = rise * (values[f"k{axis}c"] + values[f"k{axis}e"] / chip_mm)
            result[f"k{axis}c"] = values[f"k{axis}c"] + (1 - EDGE_SHARE) * added
            result[f"k{axis}e"] = values[f"k{axis}e"] + EDGE_SHARE * added * chip_mm
    return result


def specific_force(values: Values, axis: Literal["t", "r", "a"], chip_mm: float | Floats) -> Floats:
    """Tangential, radial or axial force per chip area at this thickness, N/mm², under either law."""
    if "kt" in values:
        return np.asarray(values[f"k{axis}"] * chip_mm ** -values[f"m{axis}"])
    return np.asarray(values[f"k{axis}c"] + values[f"k{axis}e"] / chip_mm)
