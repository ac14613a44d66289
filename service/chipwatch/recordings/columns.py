"""Which columns hold the forces and the angle, and what turns them into newtons and degrees."""

from dataclasses import dataclass

from chipwatch.recordings import names
from chipwatch.recordings.table import Table

NONE = "none"


@dataclass(frozen=True)
class Choice:
    """The user's options: each a name or a number from 1, forces and angle with `-` to flip the sign."""

    x: str | None = None
    y: str | None = None
    z: str | None = None
    angle: str | None = None
    time: str | None = None
    sheet: str | None = None
    scale: float | None = None


@dataclass(frozen=True)
class Channel:
    column: int
    factor: float


def find_column(table: Table, text: str, option: str) -> int:
    """The position of the one column that `text` names or numbers."""
    text = text.strip()
    columns = list(enumerate(table.columns))
    if text.isdecimal():
        found = [i for i, _ in columns if str(i + 1) == text.lstrip("0")]
    else:
        bare = names.key(text)
        found = (
            [i for i, column in columns if text and column.name == text]
            or [i for i, column in columns if bare and bare in (names.key(column.name), column.key)]
            or [i for i, column in columns if bare and bare == names.key(column.label)]
        )
        found = found or [i for i, column in columns if column.key and column.key == _key(text)]
    if len(found) != 1:
        problem = "several columns are named" if found else "there is no column"
        raise table.error("unknown_column", f"{option}: {problem} '{text}'. It has: {table.listing()}.")
    return found[0]


def _key(label: str) -> str:
    return names.key(names.split_unit(label)[0])


def _signed(table: Table, text: str, option: str) -> Channel:
    text = text.strip()
    if text[:1] in ("-", "\u2212") and all(column.name != text for column in table.columns):
        return Channel(find_column(table, text[1:], option), -1.0)
    return Channel(find_column(table, text, option), 1.0)


def named_forces(table: Table, axis: str) -> list[int]:
    return [i for i, column in enumerate(table.columns) if column.key in names.FORCE_NAMES[axis]]


def choose_forces(table: Table, choice: Choice, frame: str, scale: float | None) -> list[Channel]:
    """Two or three channels. With a `scale`, which is applied later, the file's units are left alone."""
    if (choice.x is None) != (choice.y is None):
        raise table.error("unknown_column", f"give --x and --y together. It has: {table.listing()}.")
    if choice.x is not None and choice.y is not None:
        channels = [_signed(table, choice.x, "--x"), _signed(table, choice.y, "--y")]
    else:
        channels = [Channel(column, 1.0) for column in _by_name(table, frame)]
    if choice.z is None and choice.x is None:
        found = [i for i in named_forces(table, "z") if table.columns[i].has_numbers]
        channels += [Channel(found[0], 1.0)] if len(found) == 1 else []
    elif choice.z is not None and names.fold(choice.z) != NONE:
        channels.append(_signed(table, choice.z, "--z"))
    return _in_newtons(table, channels, scale)


def _by_name(table: Table, frame: str) -> list[int]:
    axes = "tr" if frame == "edge" else "xy"
    found = [named_forces(table, axis) for axis in axes]
    if any(len(columns) != 1 for columns in found):
        hint = ""
        if frame != "edge" and all(named_forces(table, axis) for axis in "tr"):
            hint = ' For ft and fr, set signal.frame = "edge".'
        raise table.error(
            "unknown_column",
            f"it is not clear which columns are f{axes[0]} and f{axes[1]}. "
            f"Choose them with --x and --y from: {table.listing()}.{hint}",
        )
    return [columns[0] for columns in found]


def _in_newtons(table: Table, channels: list[Channel], scale: float | None) -> list[Channel]:
    units = [table.columns[channel.column].unit for channel in channels]
    factors = [names.NEWTONS.get(names.fold(unit)) for unit in units]
    known = {factor for factor in factors if factor is not None}
    if scale is not None:
        if len(known) > 1:
            raise table.error("ambiguous_file", f"one scale cannot serve columns in {', '.join(units)}.")
        if known and known != {scale}:
            unit = next(unit for unit, factor in zip(units, factors, strict=True) if factor)
            table.warn("scale", f"the file says {unit}, but each unit was taken as {scale:g} N, as asked.")
        return channels
    if strange := sorted({unit[:20] for unit, f in zip(units, factors, strict=True) if unit and f is None}):
        table.warn(
            "unit",
            f"the forces are in {', '.join(strange)}, and were taken as newtons. "
            "If they are not, every coefficient is off by the same factor: pass --scale.",
        )
    if table.mentions_kilonewtons and not any(units):
        message = (
            "its titles mention kN, but the columns have no unit and were taken as newtons. See --scale."
        )
        table.warn("unit", message)
    if len(known) == 1 and known != {1.0} and "" in units:
        message = "some force columns have a unit and others none. Give each its unit, or pass --scale."
        raise table.error("ambiguous_file", message)
    return [Channel(c.column, c.factor * (f or 1.0)) for c, f in zip(channels, factors, strict=True)]


def choose_angle(table: Table, choice: Choice) -> Channel | None:
    if choice.angle is None:
        found = [
            i
            for i, column in enumerate(table.columns)
            if column.has_numbers and names.key(column.key + column.unit) == "angledeg"
        ]
        return Channel(found[0], 1.0) if len(found) == 1 else None
    if names.fold(choice.angle) == NONE:
        return None
    channel = _signed(table, choice.angle, "--angle")
    factor = names.DEGREES.get(names.fold(table.columns[channel.column].unit), 1.0)
    return Channel(channel.column, channel.factor * factor)
