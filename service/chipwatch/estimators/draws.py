"""Random numbers that are a function of a seed and a counter, so that a counter is all the state.

Drawing normal numbers would cost more than the rest of the EnKF. Each request is instead a window, at a
hashed position, into one shuffled table of normal quantiles.
"""

from functools import cache
from statistics import NormalDist

import numpy as np

from chipwatch.config import MAX_MEMBERS
from chipwatch.numerics.compiled import Floats, inner, kernel

POSITIONS = 1 << 14


@kernel
def uniform(seed: int, counter: int) -> float:
    """A number in [0, 1), by the SplitMix64 hash."""
    z = np.uint64(seed) * np.uint64(0xD1342543DE82EF95) + np.uint64(counter + 1) * np.uint64(
        0x9E3779B97F4A7C15
    )
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@kernel
def uniforms(seed: int, counter: int, count: int) -> Floats:
    out = np.empty(count)
    for i in range(count):
        out[i] = uniform(seed, counter + i)
    return out


@inner
def window(seed: int, counter: int) -> int:
    """Where in `normal_table` this draw's numbers start."""
    return int(uniform(seed, counter) * POSITIONS)


@cache
def normal_table() -> Floats:
    quantiles = np.array([NormalDist().inv_cdf((i + 0.5) / POSITIONS) for i in range(POSITIONS)])
    shuffled = quantiles[np.argsort(uniforms(0, 0, POSITIONS), kind="stable")]
    return np.concatenate([shuffled, shuffled[:MAX_MEMBERS]])
