"""A taught life from the passes of a series of recordings."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from chipwatch.analysis.passes import Pass
from chipwatch.config import ToolConfig
from chipwatch.errors import InputError
from chipwatch.protocol.life import MAX_POINTS, Life


def life_of(passes: Sequence[Pass], tool: ToolConfig) -> Life:
    """The first pass is the new tool's, and the last the worn-out one's."""
    ends_s = cutting_times_s(passes)
    worn = [(end_s, each.wear) for end_s, each in zip(ends_s, passes, strict=True) if each.wear]
    if len(worn) < 2:
        raise InputError("no_life", "a life needs at least two passes of 35 steady revolutions or more")
    course = np.array([(end_s, w.kc_percent, w.radial_percent) for end_s, w in worn], dtype=float) / (
        1,
        100,
        100,
    )
    points = [part.mean(axis=0).tolist() for part in np.array_split(course, min(len(course), MAX_POINTS))]
    last_of_file = {each.file: (end_s, each.vb_um) for end_s, each in zip(ends_s, passes, strict=True)}
    vb = [{"cutting_time_s": end_s, "vb_um": um} for end_s, um in last_of_file.values() if um is not None]
    from chipwatch.monitoring.wear import life_from  # which loads the compiler

    return life_from(
        [(end_s, kc, None if np.isnan(radial) else radial) for end_s, kc, radial in points],
        tool=tool,
        chip_mm=worn[0][1].baseline_chip_mm,
        vb=vb[:: -(len(vb) // MAX_POINTS + 1)][::-1],
    )


def cutting_times_s(passes: Sequence[Pass]) -> list[float]:
    """The tool's cutting time at the end of each. Unless a file's is given, it follows on the one before."""
    ends_s: list[float] = []
    for file, group in groupby(passes, key=lambda each: each.file):
        own, before_s = list(group), ends_s[-1] if ends_s else 0.0
        elapsed_s = np.cumsum([each.end_s - each.start_s for each in own])
        if (end_s := own[-1].cutting_time_s) is None:
            end_s = before_s + elapsed_s[-1]
        elif ends_s and end_s <= before_s:
            message = f"{file}: its cutting_time_s of {end_s:g} is not after the file before it"
            raise InputError("no_life", message)
        squeeze = min((end_s - before_s) / elapsed_s[-1], 1.0)  # the table's times may be rounded
        ends_s += (end_s - squeeze * (elapsed_s[-1] - elapsed_s)).tolist()
    return ends_s
