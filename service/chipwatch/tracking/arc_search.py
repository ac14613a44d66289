"""A coarse search for the arc that cuts: starting points for a fit.

With x + iy as one signal, an edge's force is -(Ft + i Fr) exp(-iφ). So the harmonics of every arc are
differences of one running integral. A turn of the feed rotates that force, and the tool's angle shifts it.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from chipwatch.mechanics.geometry import TURN
from chipwatch.numerics.compiled import Floats
from chipwatch.sensor.response import Complexes
from chipwatch.tracking.harmonics import Harmonics
from chipwatch.tracking.setup import Setup


@dataclass(frozen=True)
class Limits:
    steps: int = 24  # of the half turn, for each end of the arc
    harmonics: int = 30
    shifts: int = 96  # of a revolution, at least
    least_gain: float = 0.25  # of the dynamometer, that a harmonic is divided by
    apart_rad: float = 0.5  # by which two starts must differ, in their ends together


LIMITS = Limits()
_ENDS = np.array(np.triu_indices(LIMITS.steps + 1, 1))
ENTRIES, EXITS = _ENDS * math.pi / LIMITS.steps


class Arcs(NamedTuple):
    """For each arc of ENTRIES and EXITS, and each shift of the tool angle."""

    shifts: Floats
    gains: Complexes  # [arc, shift]: the force over the law's, with the angle by which it is rotated
    explained: Floats  # N²


@lru_cache(maxsize=16)
def _integrals(chip_mm: float, feed_mm: float, law: tuple[float, ...], orders: tuple[int, ...]) -> Complexes:
    angles = (np.arange(4 * LIMITS.steps) + 0.5) * math.pi / (4 * LIMITS.steps)
    chips = feed_mm * np.sin(angles) / chip_mm
    edge = (
        -chip_mm
        * (law[0] * chips ** (1 - law[1]) + 1j * law[2] * chips ** (1 - law[3]))
        * np.exp(-1j * angles)
    )
    parts = edge[:, None] * np.exp(-1j * np.outer(angles, orders)) / (2 * angles.size)
    running = np.vstack([np.zeros(len(orders)), np.cumsum(parts, axis=0)[3::4]])
    return np.asarray(running[_ENDS[1]] - running[_ENDS[0]])


def search(setup: Setup, found: Harmonics, law: Floats, feed_mm: float) -> Arcs:
    """Either law is taken as Kienzle's here. Shifts and rotations count from the stated feed direction."""
    geometry, count = setup.geometry, min(found.values.shape[1], LIMITS.harmonics + 1)
    repeats, values = round(TURN / geometry.period), found.values[:, :count]
    if setup.rings:
        shown = np.array([modes.gain(found.frequencies[:count]) for modes in setup.filters])
        values = values * shown.conj() / np.maximum(np.abs(shown), LIMITS.least_gain) ** 2
    own = np.arange(0, count, repeats)
    orders, (x, y) = np.concatenate([own, -own[1:]]), values[:, own] / np.where(own, math.sqrt(2), 1.0)
    seen = np.concatenate([x + 1j * y, (x.conj() + 1j * y.conj())[1:]]) * np.exp(
        -1j * math.radians(setup.feed_direction_deg)
    )
    table = _integrals(setup.law.chip_mm, feed_mm, tuple(law[:4].tolist()), tuple(orders.tolist()))
    table = table * geometry.harmonic_gains(orders.astype(float))
    steps = max(LIMITS.shifts // repeats, LIMITS.steps)
    shifts, power = (
        np.arange(steps) * geometry.period / steps,
        (np.abs(table) ** 2).sum(axis=1, keepdims=True),
    )
    gains = (table.conj() * seen) @ np.exp(-1j * np.outer(orders, shifts)) / (power + 1e-300)
    return Arcs(shifts, gains, (gains.real**2 + gains.imag**2) * power)


def best(scores: Floats, count: int) -> list[tuple[int, int]]:
    """Arc and shift of the highest scores, for arcs that are clearly different."""
    shifts, tops = scores.argmax(axis=1), scores.max(axis=1)
    found: list[tuple[int, int]] = []
    while len(found) < count and np.isfinite(tops[arc := int(tops.argmax())]):
        found.append((arc, int(shifts[arc])))
        tops[np.abs(ENTRIES - ENTRIES[arc]) + np.abs(EXITS - EXITS[arc]) < LIMITS.apart_rad] = -np.inf
    return found
