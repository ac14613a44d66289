"""The two force laws, in one form.

Inside the pipeline each direction (tangential, radial, axial) has a kc, c, and an exponent, s:

    Kienzle   F = c b h0 (h / h0)^(1 - s)          c = k h0^-m        s = m
    Altintas  F = c b ((1 - s) h + s h0)           c = kc + ke / h0   s = ke / (c h0)

c is the force per chip area at the chip thickness h0, which a cut determines well whatever s is. Summed
over the discs, either law is c times a polynomial in s - 1/2, whose coefficients depend on the geometry
alone. For Altintas, whose "exponent" is the edge force's share, that is exact. For Kienzle the polynomial
interpolates nine even steps of m in [0, 1], which need square roots only. Its error, for each disc, stays
under INTERPOLATION_ERROR times c b h0 for chips from h0 / 100 to 20 h0; thinner chips carry next to no force.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chipwatch.config import COEFFICIENTS, Law
from chipwatch.numerics.compiled import Floats, Stack, Vector, inner, kernel, vector_inner
from chipwatch.numerics.state import stored

TERMS = 9
INTERPOLATION_ERROR = 1e-4
EXPONENTS = np.arange(TERMS) / (TERMS - 1)

# What is expected of an exponent before any sample: tangential, radial, axial.
TYPICAL_EXPONENTS = (0.25, 0.45, 0.45)
TYPICAL_RADIAL = 0.4  # over the tangential kc, of a sharp tool
EXPONENT_SPREADS = (0.15, 0.25, 0.25)


@stored
class Systematic(NamedTuple):
    """Covariances [direction, 2, 2] of (kc, exponent) that do not come from the noise.

    `tracked` comes from angle, run-out and zero. Their errors are partly new in every revolution and average
    out as the noise does, so it counts for at most `most_ratio` times an estimator's own variance of kc.
    `lasting` comes from model error and drift.
    """

    tracked: Stack
    most_ratio: Vector
    lasting: Stack


def _kienzle_matrix() -> Floats:
    """Column k holds the Lagrange polynomial of the node m = 1 - k / 8, in powers of m - 1/2."""
    nodes = 0.5 - EXPONENTS
    matrix = np.empty((TERMS, TERMS))
    for k, node in enumerate(nodes):
        others = np.delete(nodes, k)
        matrix[:, k] = np.poly(others)[::-1] / np.prod(node - others)
    return matrix


def _altintas_matrix() -> Floats:
    matrix = np.zeros((TERMS, TERMS))
    matrix[0, [0, -1]] = 0.5
    matrix[1, [0, -1]] = 1.0, -1.0
    return matrix


_MATRICES = {"kienzle": _kienzle_matrix(), "altintas": _altintas_matrix()}


@vector_inner
def polynomial(rows: Floats, i: int, first: int, exponent: float) -> tuple[float, float]:
    """Force per unit kc, and its slope in the exponent, from rows[i, first:first + TERMS]."""
    x = exponent - 0.5
    value, slope = rows[i, first + TERMS - 1], 0.0
    for k in range(TERMS - 2, -1, -1):
        slope = slope * x + value
        value = value * x + rows[i, first + k]
    return value, slope


@kernel
def to_coefficients(kienzle: bool, h0: float, kc: float, exponent: float) -> tuple[float, float]:
    if kienzle:
        return kc * math.exp(exponent * math.log(h0)), exponent
    return kc * (1 - exponent), kc * exponent * h0


@kernel
def to_kc(kienzle: bool, h0: float, first: float, second: float) -> tuple[float, float]:
    if kienzle:
        return first * math.exp(-second * math.log(h0)), second
    kc = first + second / h0
    return kc, second / (h0 * kc) if kc != 0 else 0.5


@kernel
def _to_law(kienzle: bool, h0: float, coefficients: Vector) -> Floats:
    law = np.empty(6)
    for p in range(0, 6, 2):
        law[p], law[p + 1] = to_kc(kienzle, h0, coefficients[p], coefficients[p + 1])
    return law


@kernel
def coefficient_slopes(kienzle: bool, h0: float, kc: float, exponent: float) -> tuple[float, ...]:
    """The Jacobian of `to_coefficients`, row by row."""
    if kienzle:
        scale = math.exp(exponent * math.log(h0))
        return scale, kc * scale * math.log(h0), 0.0, 1.0
    return 1 - exponent, -kc, exponent * h0, kc * h0


@inner
def coefficient_moments(kienzle: bool, h0: float, law: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Mean and covariance of three (kc, exponent) pairs, as those of the law's own coefficients."""
    mean, slopes, out = np.empty(6), np.empty((6, 2)), np.zeros((6, 6))
    for p in range(0, 6, 2):
        mean[p], mean[p + 1] = to_coefficients(kienzle, h0, law[p], law[p + 1])
        a, b, c, d = coefficient_slopes(kienzle, h0, law[p], law[p + 1])
        slopes[p, 0], slopes[p, 1], slopes[p + 1, 0], slopes[p + 1, 1] = a, b, c, d
    for i in range(6):
        for j in range(6):
            for k in range(2):
                for m in range(2):
                    out[i, j] += slopes[i, k] * covariance[i - i % 2 + k, j - j % 2 + m] * slopes[j, m]
    return mean, out


@dataclass(frozen=True)
class ForceLaw:
    """A law, with the chip thickness h0 that its kc values refer to."""

    name: Law
    chip_mm: float

    @cached_property
    def kienzle(self) -> bool:
        return self.name == "kienzle"

    @property
    def names(self) -> tuple[str, ...]:
        return COEFFICIENTS[self.name]

    @property
    def matrix(self) -> Floats:
        """Turns the sums of b h0 (h / h0)^EXPONENTS into the polynomial's coefficients."""
        return _MATRICES[self.name]

    def from_coefficients(self, coefficients: Floats) -> Floats:
        """Three pairs of coefficients as three (kc, exponent) pairs."""
        return _to_law(self.kienzle, self.chip_mm, coefficients)

    def specific_force(self, kc: float, exponent: float, chip_mm: float) -> float:
        """Force per chip area at another chip thickness."""
        ratio = self.chip_mm / chip_mm
        return kc * (math.pow(ratio, exponent) if self.kienzle else 1 - exponent + exponent * ratio)


def typical_law(kc: float = 1.0) -> Floats:
    """(kc, exponent) of the three directions for a usual metal."""
    return np.array(
        [kc, TYPICAL_EXPONENTS[0], TYPICAL_RADIAL * kc, TYPICAL_EXPONENTS[1], 0.0, TYPICAL_EXPONENTS[2]]
    )
