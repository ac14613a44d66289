"""A dynamometer's eight raw channels: four sensors, whose x and y come in pairs.

Fx = Fx12 + Fx34, Fy = Fy14 + Fy23 and Fz = Fz1 + Fz2 + Fz3 + Fz4.
"""

import re

from chipwatch.recordings.table import Columns

_PART = re.compile(r"(?:force)?f?([xyz])([1-4]{1,2})")


def _parts(source: Columns, axis: str) -> dict[int, str]:
    """The columns named like a part of this axis, each with the numbers of its sensors."""
    found = {i: _PART.fullmatch(column.key) for i, column in enumerate(source.columns) if column.has_numbers}
    return {i: match[2] for i, match in found.items() if match and match[1] == axis}


def parts_of(source: Columns, axis: str) -> list[int]:
    """The columns whose sum is the force on this axis, if the source has each sensor once."""
    parts = _parts(source, axis)
    whole = sorted("".join(parts.values())) == list("1234")
    # Fx1 to Fx4 may as well be four cuts, so they are summed only when asked.
    return list(parts) if whole and (axis == "z" or len(parts) == 2) else []


def left_out(source: Columns, chosen: list[int]) -> str | None:
    """Says so if the columns of one channel are only some of a force's parts."""
    for axis in "xyz":
        parts, whole = _parts(source, axis), parts_of(source, axis)
        sensors = "".join(parts[i] for i in chosen if i in parts)
        if not sensors or len(sensors) >= 4 or not (whole or (axis != "z" and len(sensors) == 2)):
            continue
        taken = " + ".join(source.columns[i].name for i in chosen)
        rest = "+".join(source.columns[i].name for i in whole) or "the sum of all four sensors"
        return f"{taken} is only a part of the force, so the coefficients come out too low. Use {rest}."
    return None
