"""Which columns hold the forces and the angle, and what turns them into newtons and degrees."""

import re
from dataclasses import dataclass

from chipwatch.recordings import names, plates
from chipwatch.recordings.sums import Channel, Term, parse_channel
from chipwatch.recordings.table import Columns

NONE = "none"


@dataclass(frozen=True)
class Choice:
    """The user's options. A column is a name or a number from 1; forces and angle may be sums of them."""

    x: str | None = None
    y: str | None = None
    z: str | None = None
    angle: str | None = None
    time: str | None = None
    sheet: str | None = None
    scale: float | None = None
    tacho: str | None = None
    tacho_deg: float | None = None
    from_s: float | None = None
    to_s: float | None = None


def named_force(source: Columns, axis: str) -> Channel | None:
    """The force on this axis, if the names leave no doubt: `Fx`, else `Fx12 + Fx34`, else `Fx_run3`."""
    columns = list(enumerate(source.columns))
    if found := [i for i, column in columns if column.key in names.FORCE_NAMES[axis]]:
        return Channel.of(*found) if len(found) == 1 else None
    if parts := plates.parts_of(source, axis):
        summed = axis != "z" or plates.parts_of(source, "x")
        return Channel.of(*parts) if summed else None
    word = re.compile(rf"(?<![^\W_])f{axis}(?![^\W\d_])")
    found = [i for i, column in columns if column.has_numbers and word.search(names.fold(column.label))]
    return Channel.of(*found) if len(found) == 1 else None


def choose_forces(
    source: Columns, choice: Choice, frame: str, scale: float | None, time_column: int | None = None
) -> list[Channel]:
    """Two or three channels. With a `scale`, which is applied later, the source's units are left alone."""
    if (choice.x is None) != (choice.y is None):
        raise source.error("unknown_column", f"give --x and --y together. It has: {source.listing()}.")
    if choice.x is not None and choice.y is not None:
        channels = [parse_channel(source, choice.x, "--x"), parse_channel(source, choice.y, "--y")]
    else:
        channels = _unasked(source, choice, frame, time_column)
    if choice.z is None and choice.x is None:
        axial = named_force(source, "z")
        channels += [axial] if axial and source.columns[axial.columns[0]].has_numbers else []
    elif choice.z is not None and names.fold(choice.z) != NONE:
        channels.append(parse_channel(source, choice.z, "--z"))
    if doubts := [doubt for channel in channels if (doubt := plates.left_out(source, channel.columns))]:
        source.warn("part_of_force", " ".join(doubts))
    return _in_newtons(source, channels, scale)


def _unasked(source: Columns, choice: Choice, frame: str, time_column: int | None) -> list[Channel]:
    """By their names, or in their order if there are only two that can be forces."""
    axes = "tr" if frame == "edge" else "xy"
    first, second = (named_force(source, axis) for axis in axes)
    if first and second:
        return [first, second]
    taken = [choose_angle(source, choice), choose_tacho(source, choice)]
    if choice.z is not None and names.fold(choice.z) != NONE:
        taken.append(parse_channel(source, choice.z, "--z"))
    others = {time_column, *(i for channel in taken if channel for i in channel.columns)}
    left = {i: column for i, column in enumerate(source.columns) if column.has_numbers and i not in others}
    if len(left) == 2 and not any(
        names.is_force_name(column.label) or column.key in names.TIME_NAMES for column in left.values()
    ):
        return [Channel.of(i) for i in left]
    hint = ""
    if frame != "edge" and all(named_force(source, axis) for axis in "tr"):
        hint = ' For ft and fr, set signal.frame = "edge".'
    raise source.error(
        "unknown_column",
        f"it is not clear which columns are f{axes[0]} and f{axes[1]}. "
        f"Choose them with --x and --y from: {source.listing()}.{hint}",
    )


def _in_newtons(source: Columns, channels: list[Channel], scale: float | None) -> list[Channel]:
    """A term with a factor of its own, as in `200*CH1`, is in newtons already."""
    plain = [term.column for channel in channels for term in channel.terms if abs(term.factor) == 1]
    units = [source.columns[i].unit for i in plain]
    factors = {
        term.column: names.NEWTONS.get(names.fold(source.columns[term.column].unit))
        for channel in channels
        for term in channel.terms
    }
    known = {factor for factor in factors.values() if factor is not None}
    if scale is not None:
        if len(known) > 1:
            raise source.error("ambiguous_file", f"one scale cannot serve columns in {', '.join(units)}.")
        if known and known != {scale}:
            unit = next(source.columns[i].unit for i, factor in factors.items() if factor)
            source.warn("scale", f"the file says {unit}, but each unit was taken as {scale:g} N, as asked.")
        return channels
    if strange := sorted({unit[:20] for unit in units if unit and names.fold(unit) not in names.NEWTONS}):
        source.warn(
            "unit",
            f"the forces are in {', '.join(strange)}, and were taken as newtons. "
            "If they are not, every coefficient is off by the same factor: pass --scale.",
        )
    if source.mentions_kilonewtons and units and not any(units):
        message = (
            "its titles mention kN, but the columns have no unit and were taken as newtons. See --scale."
        )
        source.warn("unit", message)
    if len(known) == 1 and known != {1.0} and "" in units:
        message = "some force columns have a unit and others none. Give each its unit, or pass --scale."
        raise source.error("ambiguous_file", message)
    return [
        Channel(tuple(Term(i, factor * (factors[i] or 1.0)) for i, factor in channel.terms))
        for channel in channels
    ]


def choose_angle(source: Columns, choice: Choice) -> Channel | None:
    if choice.angle is None:
        found = [
            i
            for i, column in enumerate(source.columns)
            if column.has_numbers and names.key(column.key + column.unit) == "angledeg"
        ]
        return Channel.of(*found) if len(found) == 1 and choice.tacho is None else None
    if names.fold(choice.angle) == NONE:
        return None
    if choice.tacho is not None:
        raise source.error("invalid_option", "give --angle or --tacho, not both.")
    terms = parse_channel(source, choice.angle, "--angle").terms
    return Channel(
        tuple(Term(i, f * names.DEGREES.get(names.fold(source.columns[i].unit), 1.0)) for i, f in terms)
    )


def choose_tacho(source: Columns, choice: Choice) -> Channel | None:
    return None if choice.tacho is None else parse_channel(source, choice.tacho, "--tacho")
