"""A broken tooth: its load collapses while the others keep theirs."""

import math

from chipwatch.compiled import Floats

CONFIRMING_LAPS = 2  # in one lap alone, the start of an exit looks the same


def collapsed_tooth(gains: Floats, fraction: float) -> int | None:
    """The tooth that carries under `fraction` of its predicted load, from one lap's `tooth_gains`.

    A tooth that run-out keeps nearly out of the cut has no load to lose.
    """
    measured, sigmas, loads, _ = gains.tolist()
    total = sum(loads)
    for tooth in sorted(range(len(loads)), key=measured.__getitem__):
        gain, load = measured[tooth], loads[tooth]
        if gain >= fraction:
            break
        others = sum(g * w for g, w in zip(measured, loads, strict=True)) - gain * load
        if 1 - gain > 5 * sigmas[tooth] and load * len(loads) > 0.3 * total and others > 0.8 * (total - load):
            return tooth
    return None


def vanished_tooth(loads_before: Floats, runout_before: Floats, loads: Floats, runout: Floats) -> int | None:
    """A tooth that cut at the last lock and does not at this one, which the fit has put down to run-out."""
    even = 1 / loads.size
    was_cutting = loads_before.min() > 0.3 * even * loads_before.sum()
    jumped = math.hypot(*runout) > 2 * math.hypot(*runout_before) + 0.005
    return int(loads.argmin()) if was_cutting and jumped and loads.min() < 0.1 * even * loads.sum() else None
