"""A seeded family of cuts on dynamometers that ring."""

import math

import numpy as np

from tests.support.cuts import kc, random_cut, run

LOWEST_HZ, HIGHEST_HZ = 400, 3000
SLOWEST_RPM, FASTEST_RPM = 800, 24_000


def ringing_cut(seed):
    """One to three modes an axis, and tooth passing from a tenth of the lowest mode to 1.2 times it.

    With an odd seed the response is one that no few modes match: the amplifier has a low-pass and a delay,
    and each axis's list ends with a weak stray mode.
    """
    rng, cut = np.random.default_rng([seed, 2]), random_cut(seed)
    modes = {axis: _modes(rng) for axis in "xy"}
    passing_hz = rng.uniform(0.1, 1.2) * min(listed[0][0] for listed in modes.values())
    passing_hz = min(passing_hz, 6 * FASTEST_RPM / 60)
    teeth = int(rng.choice([n for n in range(1, 7) if SLOWEST_RPM <= 60 * passing_hz / n <= FASTEST_RPM]))
    revolution_s = teeth / passing_hz
    rate = float(rng.choice([hz for hz in (10_000, 20_000, 25_000, 50_000) if hz * revolution_s >= 25]))
    amplifier = {}
    if seed % 2:
        amplifier = {"low_pass_hz": rng.uniform(0.25, 0.45) * rate, "delay_s": rng.uniform(20e-6, 100e-6)}
        for listed in modes.values():
            listed.append((rng.uniform(300, 4500), rng.uniform(0.02, 0.06), rng.uniform(-0.03, 0.03)))
    return cut.replace(
        teeth=teeth,
        spindle_rpm=60 / revolution_s,
        sample_rate_hz=rate,
        speed_error_percent=rng.uniform(-0.7, 0.7),
        runout_um=rng.uniform(0, 10),
        modes=modes,
        crosstalk_percent=tuple(rng.uniform(-3, 3, 2)),
        offset_n=tuple(rng.uniform(-50, 50, 2)),
        drift_n_per_s=tuple(rng.uniform(-0.5, 0.5, 2)),
        snr_db=rng.uniform(15, 35),
        air_before_s=revolution_s * rng.uniform(10, 20),
        revolutions=100,
        **amplifier,
    )


def _modes(rng):
    """In rising order, with shares that sum to about one and a few per cent of cross-talk."""
    count = rng.integers(1, 4)
    frequencies = np.sort(np.exp(rng.uniform(math.log(LOWEST_HZ), math.log(HIGHEST_HZ), count)))
    shares = rng.dirichlet(np.full(count, 2.0)) * rng.uniform(0.9, 1.05)
    return [
        (float(frequency), rng.uniform(0.02, 0.15), float(share), float(share * rng.uniform(-0.03, 0.03)))
        for frequency, share in zip(frequencies, shares, strict=True)
    ]


def judge_ringing(seed):
    """The last kc's error, whether its 95 % interval holds the truth, and the worst unwarned error."""
    cut = ringing_cut(seed)
    result = run(cut, estimators=["adaptive"], publish_interval_s=30 / cut.spindle_rpm)
    found, truth = result.last.estimators["adaptive"], result.record.kc[-1]
    unwarned = max((abs(result.error(e)) for e in result.estimates if kc(e) and not e.warnings), default=0.0)
    if found.kc is None:
        return math.inf, False, unwarned
    return abs(found.kc / truth - 1), abs(found.kc - truth) <= 1.96 * found.kc_std, unwarned
