"""A step of the amplifier's zero in the middle of a cut.

It moves the mean force and leaves the ripple alone, where a change of the coefficients moves both.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chipwatch.numerics.compiled import Floats
from chipwatch.tracking.parameters import KC, RADIAL_KC
from chipwatch.tracking.revolution import RevolutionFit


@dataclass(frozen=True)
class Limits:
    least: float = 0.03  # share of the force, that the mean must jump by; less is followed as drift
    chance_chi2: float = 25.0  # of that jump
    clear_chi2: float = 16.0  # by which one explanation must beat the other
    clear_share: float = 0.5  # of the misfit that the other leaves, that it may leave


LIMITS = Limits()


class Jump(NamedTuple):
    force_n: Floats  # of the mean, on each channel
    is_zero: bool  # beyond doubt; otherwise it may be


def jump(fit: RevolutionFit, noise_n2: float, force_n: float) -> Jump | None:
    """None if a revolution's mean force is as predicted, or has clearly moved with the coefficients."""
    linear, usable, by_zero = fit.linear, fit.usable, fit.usable * fit.shift_n2
    if by_zero < max(usable * (LIMITS.least * force_n) ** 2, LIMITS.chance_chi2 * noise_n2):
        return None
    residual, slopes = (
        linear.residual[:2].ravel(),
        linear.slopes[:2, [KC, RADIAL_KC]].swapaxes(0, 1).reshape(2, -1),
    )
    mean = linear.residual.sum(axis=1) / usable
    by_law = float(np.linalg.lstsq(slopes.T, residual)[0] @ slopes @ residual)
    excess = float(residual @ residual) - 2 * usable * noise_n2

    def clearly(gain: float, other: float) -> bool:
        return gain > other + LIMITS.clear_chi2 * noise_n2 and excess - gain < LIMITS.clear_share * (
            excess - other
        )

    return (
        None if clearly(by_law, by_zero) else Jump(np.pad(mean, (0, 3 - mean.size)), clearly(by_zero, by_law))
    )
