"""Where a tool stands in a taught life."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chipwatch.monitoring.indicator import Rise
from chipwatch.numerics.compiled import Floats
from chipwatch.protocol.life import Life
from chipwatch.protocol.results import TimeToLimit


@dataclass(frozen=True)
class Limits:
    """Relative sigmas, unless said otherwise."""

    common_scatter: float = 0.08  # of both indicators at once: hardness, stock, an unannounced depth
    own_scatter: float = 0.05  # of each by itself
    between_tools: float = 0.08  # of the life used
    least_sigma: float = 0.03  # of the whole life
    chip_exponent: float = 0.5  # the rises grow as the chip gets thinner, by a power that is not known
    duration: float = 0.25  # of one life against another
    least_ratio: float = 0.05  # of an indicator to its baseline, so that it has a logarithm


LIMITS = Limits()


class Used(NamedTuple):
    share: float
    sigma: float


class _Scale:
    """From the logarithms of some indicators to the share of the life, through one score that only rises.

    The score weighs them by generalised least squares along the life's course. Where the radial force
    outgrows the tangential one, it leans on their ratio, which a harder layer leaves alone.
    """

    def __init__(self, shares: Floats, logarithms: Floats) -> None:
        scatter = LIMITS.common_scatter**2 + LIMITS.own_scatter**2 * np.eye(len(logarithms))
        weights = np.linalg.solve(scatter, logarithms[:, -1])
        self.weights: list[float] = weights.tolist()
        levels, group = np.unique(_rising(weights @ logarithms).round(9), return_inverse=True)
        at = np.bincount(group, shares) / np.bincount(group)
        ahead = levels > 0
        self._scores, self._shares = np.append(0.0, levels[ahead]), np.append(0.0, at[ahead])
        self.usable = bool(ahead.any())
        if self.usable:  # beyond its end, the life goes on at the pace of its later half
            half = np.interp(self._shares[-1] / 2, self._shares, self._scores)
            self._scores = np.append(self._scores, self._scores[-1] + 20 * (self._scores[-1] - half))
            self._shares = np.append(self._shares, 11 * self._shares[-1])

    def used(self, rises: list[Rise]) -> Used:
        score = variance = 0.0
        for weight, rise in zip(self.weights, rises, strict=True):
            ratio = max(1 + rise.share, LIMITS.least_ratio)
            score += weight * math.log(ratio)
            variance += (weight * rise.sigma / ratio) ** 2
        sigma = math.sqrt(variance)
        low, share, high = np.interp(
            [score - sigma, score, score + sigma], self._scores, self._shares
        ).tolist()
        return Used(share, (high - low) / 2)


def _rising(values: Floats) -> Floats:
    """The nearest sequence that never falls: at i, the max for j <= i of the min for k >= i of mean j..k."""
    sums, index = np.append(0.0, values.cumsum()), np.arange(len(values))
    lengths = index - index[:, None] + 1
    means = np.where(lengths > 0, (sums[1:] - sums[:-1, None]) / np.maximum(lengths, 1), np.inf)
    lowest = np.minimum.accumulate(means[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(np.where(lengths > 0, lowest, -np.inf).max(axis=0))


class Reference:
    """A taught life, ready for looking other tools up in."""

    def __init__(self, life: Life) -> None:
        self.life = life
        shares = np.array([point.cutting_time_s for point in life.points]) / life.cutting_time_s
        percents = np.array(
            [(point.kc_percent, point.radial_percent) for point in life.points], dtype=float
        ).T
        logarithms = np.log(np.maximum(1 + percents / 100, LIMITS.least_ratio))
        self._by_kc = _Scale(shares, logarithms[:1])
        self._by_both = None if np.isnan(logarithms).any() else _Scale(shares, logarithms)
        end_s = life.cutting_time_s
        vb = {0.0: 0.0} | {
            (end_s if each.cutting_time_s is None else each.cutting_time_s) / end_s: each.vb_um
            for each in life.vb
        }
        self._vb = np.array(sorted(vb.items())).T if len(vb) > 1 else None

    def used(self, tangential: Rise, radial: Rise | None, chip_mm: float) -> Used | None:
        """None if the indicators that this tool has did not rise in the taught life."""
        scale, rises = self._by_kc, [tangential]
        if radial and self._by_both:
            scale, rises = self._by_both, [tangential, radial]
        if not scale.usable:
            return None
        share, sigma = scale.used(rises)
        other_chip = LIMITS.chip_exponent * math.log(chip_mm / self.life.chip_mm)
        return Used(
            share, math.hypot(sigma, LIMITS.least_sigma, share * LIMITS.between_tools, share * other_chip)
        )

    def vb_um(self, share: float) -> float | None:
        """Past the last reading it grows in proportion to the life."""
        if self._vb is None:
            return None
        shares, widths = self._vb
        return float(np.interp(share, shares, widths) * max(share / shares[-1], 1.0))

    def time_to(self, limit: float, used: Used, cutting_s: float) -> TimeToLimit:
        """At the taught life's pace at first, and more and more at this tool's own."""
        log_s, sigma = math.log(self.life.cutting_time_s), LIMITS.duration
        if used.share > used.sigma and cutting_s > 0:
            off, own_sigma = math.log(cutting_s / used.share) - log_s, used.sigma / used.share
            sigma = max(sigma, abs(off) / 2)  # in another cut a tool may last many times as long
            weight = sigma**2 / (sigma**2 + own_sigma**2)
            log_s, sigma = log_s + weight * off, own_sigma * math.sqrt(weight)
        seconds, low_s, high_s = (
            max(limit - used.share + sigmas * used.sigma, 0.0) * math.exp(log_s + sigmas * sigma)
            for sigmas in (0, -2, 2)
        )
        return TimeToLimit(seconds=seconds, low_s=low_s, high_s=high_s)
