"""Sample by sample, while locked: what reaches the estimators, and what does not."""

import math

from chipwatch.mechanics.discs import MEASURED, ONE, force
from chipwatch.numerics.compiled import Flags, Floats, kernel
from chipwatch.signal import ripple as learned
from chipwatch.signal.ripple import locate, pattern

# Entries of `memory`, which runs on from sample to sample.
SPIKE_RUN, OUTLIER_RUN, AGREEMENT, POWER, HALTED, MEMORY = range(6)
# Rows of `levels`, one column a channel: the zero, the noise, the trust in the ripple, two limits on a
# residual, and the rails.
ZERO, SIGMA, TRUST, OUTLIER, SPIKE, LOW, HIGH, LEVELS = range(8)
_LONGEST_SPIKE = 3
_UNSTEADY_RIPPLE = 0.1  # share of the ripple's power that may come and go, and so counts as noise


@kernel
def set_levels(
    zero: Floats,
    offsets: Floats,
    stats: Floats,
    rails: Floats,
    peak: float,
    floor: float,
    repeats: float,
    lag: int,
    slip: float,
    given_n: float,
    flat: bool,
    out: tuple[Floats, Floats, Floats],
) -> None:
    """Write a lap's `levels` to `out`, and the noise (N²) as the tracker and as the estimators meet it.

    `stats` is the ripple's, `peak` the force's, `floor` the least noise, and `given_n` the configured one.
    The estimators take the angle as given, so its error `slip` is noise to them.
    """
    levels, noise, variance = out
    for c in range(3):
        plain, periodic = stats[learned.PLAIN, c], stats[learned.PERIODIC, c]
        levels[ZERO, c], levels[TRUST, c] = zero[c] + offsets[c], 0.0 if flat else stats[learned.TRUST, c]
        sigma = math.sqrt(stats[learned.VARIANCE, c] + _UNSTEADY_RIPPLE * repeats * periodic + floor**2)
        levels[SIGMA, c] = given_n if given_n else sigma * math.sqrt(1 + max(slip, 0.0) / 2)
        noise[c], variance[c] = sigma**2, levels[SIGMA, c] ** 2
        levels[OUTLIER, c] = 5 * math.sqrt(plain) + 0.02 * peak
        levels[SPIKE, c] = 8 * math.sqrt(plain * lag + periodic) + 2 * peak
        levels[LOW, c], levels[HIGH, c] = rails[0, c], rails[1, c]


@kernel
def admit(
    samples: Floats, channels: int, law: Floats, levels: Floats, memory: Floats, rows: Floats, ok: Flags
) -> tuple[int, int]:
    """Put the measurement into its rows, or clear those left out. Returns the spikes and the clipped.

    A sample that is predicted near a rail goes too: keeping only those that noise pulled back would bias.
    """
    spikes = clipped = 0
    for i in range(ok.size):
        ok[i] = not math.isnan(samples[i, 0])
        if ok[i]:
            predicted, spike, at_rail = force(rows, i, law), False, False
            for c in range(channels):
                expected = predicted[c] + levels[ZERO, c]
                value = expected if math.isnan(samples[i, c]) else samples[i, c]
                rows[i, MEASURED + c] = value
                spike = spike or abs(value - expected) > levels[SPIKE, c]
                margin = 2 * levels[SIGMA, c]
                at_rail = at_rail or min(value, expected - margin) <= levels[LOW, c]
                at_rail = at_rail or max(value, expected + margin) >= levels[HIGH, c]
            memory[SPIKE_RUN] = memory[SPIKE_RUN] + 1 if spike else 0
            if at_rail:
                ok[i], clipped = False, clipped + 1
            elif spike and memory[SPIKE_RUN] <= _LONGEST_SPIKE:
                ok[i], spikes = False, spikes + 1
        rows[i, ONE] = 1.0
        if not ok[i]:
            for k in range(rows.shape[1]):
                rows[i, k] = 0.0
    return spikes, clipped


@kernel
def _has_collapsed(agreement: float, power: float) -> bool:
    """The force is under half the predicted one, by three sigma."""
    return 0.5 * power - agreement > 3 * math.sqrt(power)


@kernel
def clean(
    samples: Floats,
    rows: Floats,
    chips: Floats,
    angles: Floats,
    ok: Flags,
    channels: int,
    threshold: float,
    per_tooth: float,
    law: Floats,
    levels: Floats,
    ripple: Floats,
    memory: Floats,
    forces: Floats,
    use: Flags,
) -> int:
    """Take zero and ripple off, blunt lone outliers, and mark the samples to use. Returns their number.

    When the force collapses (the tool has left, a tooth is gone, the angle has slipped) nothing more is
    used in this lap. That is judged on running sums over about a third of the `per_tooth` samples of a pass.
    """
    used, keep, lone = 0, 1 - 1 / max(8.0, per_tooth / 3), min(2, int(per_tooth / 3))
    for i in range(ok.size):
        use[i] = ok[i] and chips[i] > 0 and chips[i] >= threshold and not memory[HALTED]
        if not ok[i]:
            continue
        predicted, outlier, agreement, power = force(rows, i, law), False, 0.0, 0.0
        first, second, share = locate(angles[i], ripple.shape[1])
        forces[i, 2] = math.nan
        for c in range(2 if math.isnan(samples[i, 2]) else channels):
            ripple_n = levels[TRUST, c] * pattern(ripple, c, first, second, share)
            forces[i, c] = rows[i, MEASURED + c] - levels[ZERO, c] * rows[i, ONE] - ripple_n
            error = forces[i, c] - predicted[c]
            if c < 2:
                agreement += forces[i, c] * predicted[c] / levels[SIGMA, c] ** 2
                power += (predicted[c] / levels[SIGMA, c]) ** 2
            if abs(error) > levels[OUTLIER, c]:
                outlier = True
                if memory[OUTLIER_RUN] < lone:
                    excess = error - math.copysign(levels[OUTLIER, c], error)
                    forces[i, c] -= excess
                    rows[i, MEASURED + c] -= excess
        memory[OUTLIER_RUN] = memory[OUTLIER_RUN] + 1 if outlier else 0
        if not use[i]:
            continue
        agreement = max(agreement, -power)  # one wild sample must not pass for a collapse
        memory[AGREEMENT], memory[POWER] = keep * memory[AGREEMENT] + agreement, keep * memory[POWER] + power
        if _has_collapsed(memory[AGREEMENT], memory[POWER]) or memory[SPIKE_RUN] > _LONGEST_SPIKE:
            memory[HALTED] = 1.0
        use[i] = not (memory[HALTED] or _has_collapsed(agreement, power))
        used += use[i]
    return used
