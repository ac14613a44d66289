"""A core each for the service and its worker, where there are only two.

Left alone, Linux tends to wake each of them on the other's core. They then take turns on it while the second
core idles, and the slowest estimates take twice as long.
"""

import os
import sys
from contextlib import suppress


def keep_to(core: int) -> None:
    """For this thread and those that it starts. It is only for speed, so a refusal is no error."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setaffinity(0, {core})


def take_one_of_two() -> int | None:
    """If this process may use exactly two cores, keep to the first and return the second."""
    cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
    if len(cores) != 2:
        return None
    keep_to(cores[0])
    return cores[1]
