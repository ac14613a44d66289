"""What samples look like without a model."""

import math
from typing import NamedTuple

import numpy as np

from chipwatch.numerics.compiled import Flags, Floats, Matrix, inner, kernel

_CHANCE_SIGMAS = 4.0  # by which white noise's variance may exceed its estimate
_MEDIAN_SIGMAS = 8.0  # three sigmas of a tapered spectrum's median, in those of a variance


class Scatter(NamedTuple):
    """For each of three channels. The white part is half the mean square difference of nearby samples."""

    mean: Floats
    variance: Floats
    white: Floats


@inner
def scatter_of(values: Floats, ok: Flags, lag: int) -> tuple[float, float, float]:
    """`Scatter` of one channel, whose white noise is independent `lag` samples apart."""
    count, pairs, total, squares, steps = 0, 0, 0.0, 0.0, 0.0
    for i in range(ok.size):
        if ok[i]:
            count, total = count + 1, total + values[i]
    mean = total / max(count, 1)
    for i in range(ok.size):
        if ok[i]:
            squares += (values[i] - mean) ** 2
            if i >= lag and ok[i - lag]:
                pairs, steps = pairs + 1, steps + (values[i] - values[i - lag]) ** 2
    variance = squares / max(count - 1, 1)
    return mean, variance, steps / (2 * pairs) if pairs else variance


@kernel
def scatter(values: Matrix, ok: Flags, lag: int) -> Scatter:
    """Of `values` [channel, sample]."""
    out = Scatter(np.zeros(3), np.zeros(3), np.zeros(3))
    for c in range(values.shape[0]):
        out.mean[c], out.variance[c], out.white[c] = scatter_of(values[c], ok, lag)
    return out


def noise_floor(values: Floats, ok: Flags) -> Floats:
    """An upper bound on each channel's white noise, from its spectrum's median, which lines leave alone."""
    taper = np.hanning(ok.size + 2)[1:-1] * ok
    centred = values - (values @ taper / taper.sum())[:, None]
    median = np.median(np.abs(np.fft.rfft(centred * taper)) ** 2, axis=1) / math.log(2) / (taper @ taper)
    return np.asarray(median * (1 + _MEDIAN_SIGMAS / math.sqrt(ok.sum())))


class Summary(NamedTuple):
    """`variance` and `white` are those of x and y together."""

    usable: int
    mean: Floats
    variances: Floats
    variance: float
    white: float

    @property
    def structured(self) -> float:
        """The variance that white noise cannot account for."""
        return max(self.variance - self.white * (1 + _CHANCE_SIGMAS / math.sqrt(max(self.usable, 1))), 0.0)


def summarise(samples: Floats) -> Summary:
    ok = ~np.isnan(samples[:, 0])
    mean, variance, white = scatter(np.ascontiguousarray(samples[:, :3].T), ok, 1)
    return Summary(int(ok.sum()), mean, variance, float(variance[:2].sum()), float(white[:2].sum()))
