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


def specific_force(values: Values, axis: Literal["t", "r", "a"], chip_mm: float | Floats) -> Floats:
    """Tangential, radial or axial force per chip area at this thickness, N/mm², under either law."""
    if "kt" in values:
        return np.asarray(values[f"k{axis}"] * chip_mm ** -values[f"m{axis}"])
    return np.asarray(values[f"k{axis}c"] + values[f"k{axis}e"] / chip_mm)
