"""A broken tooth: its load collapses while the others keep theirs. See `signal.lap.collapsed_tooth`."""

import math

from chipwatch.numerics.compiled import Floats

CONFIRMING_LAPS = 2  # in one lap alone, the start of an exit looks the same


def vanished_tooth(loads_before: Floats, runout_before: Floats, loads: Floats, runout: Floats) -> int | None:
    """A tooth that cut at the last lock and does not at this one, which the fit has put down to run-out."""
    even = 1 / loads.size
    was_cutting = loads_before.min() > 0.3 * even * loads_before.sum()
    jumped = math.hypot(*runout) > 2 * math.hypot(*runout_before) + 0.005
    return int(loads.argmin()) if was_cutting and jumped and loads.min() < 0.1 * even * loads.sum() else None
