"""Tool paths as lines and arcs. Lengths are in mm and angles in radians, from x towards y.

The stock lies from x = 0 to its length, and evenly about y = 0. The presets are laid out for down milling,
with the work to the right of the feed, and mirrored for up milling. Each begins along +x.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from chipwatch_sim.coefficients import Floats

Preset = Literal["contour", "pocket", "zigzag", "face", "trochoid"]
Point = tuple[float, float]

CORNER = math.radians(20)  # a sharper turn is taken slowly
ROUNDING = 0.3  # of the tool's radius: the arc on which its axis takes a corner
CLEARANCE = 0.2  # of the tool's radius: between tool and stock, before an entry and after an exit
_NOTHING = 1e-6


class Hole(NamedTuple):
    x: float
    y: float
    diameter: float


@dataclass(frozen=True, slots=True)
class Move:
    """From (x, y) on. The curvature is positive to the left, and 0 on a line."""

    x: float
    y: float
    heading: float
    length: float
    curvature: float = 0.0
    is_corner: bool = False

    @classmethod
    def between(cls, start: Point, end: Point) -> "Move":
        return cls(*start, math.atan2(end[1] - start[1], end[0] - start[0]), math.dist(start, end))

    def at(self, distance: Floats) -> tuple[Floats, Floats, Floats]:
        """x, y and the heading."""
        turn = self.curvature * distance
        chord = distance * np.sinc(turn / (2 * math.pi))
        along = self.heading + turn / 2
        return self.x + chord * np.cos(along), self.y + chord * np.sin(along), self.heading + turn

    @property
    def end(self) -> Point:
        x, y, _ = self.at(np.array(self.length))
        return float(x), float(y)

    def mirrored(self) -> "Move":
        return replace(self, y=-self.y, heading=-self.heading, curvature=-self.curvature)


@dataclass(frozen=True)
class Layout:
    """One layer of the work. The tool is lifted between its passes."""

    length: float
    width: float
    holes: Sequence[Hole]
    passes: Sequence[Sequence[Move]]


def through(points: Sequence[Point], rounding: float) -> list[Move]:
    """Lines through the points, with each corner rounded as far as its lines leave room."""
    lines = [Move.between(*ends) for ends in pairwise(points) if math.dist(*ends) > _NOTHING]
    moves, taken = [], 0.0
    for line, following in pairwise([*lines, None]):
        assert line is not None
        turn = math.remainder(following.heading - line.heading, 2 * math.pi) if following else 0.0
        room = min(line.length, following.length) / 2 if following else 0.0
        tangent = math.tan(abs(turn) / 2)
        trim = min(rounding * tangent, room) if _NOTHING < abs(turn) < math.pi - _NOTHING else 0.0
        x, y, _ = line.at(np.array(taken))
        moves.append(Move(float(x), float(y), line.heading, max(line.length - taken - trim, 0.0)))
        if abs(turn) > _NOTHING:  # a reversal is a corner of no length
            radius = trim / tangent
            curvature = math.copysign(1 / radius, turn) if trim else 0.0
            moves.append(
                Move(*moves[-1].end, line.heading, radius * abs(turn), curvature, abs(turn) > CORNER)
            )
        taken = trim
    return [move for move in moves if move.length > _NOTHING or move.is_corner]


def lay_out(
    path: Preset | Sequence[Point | None],
    radius: float,
    stepover: float,
    stock: Sequence[float] | None,
    holes: Sequence[Hole],
    up_milling: bool,
) -> Layout:
    """`radius` is the tool's at the top of the layer. In a list of points, None lifts the tool."""
    if not isinstance(path, str):
        assert stock is not None
        runs: list[list[Point]] = [[]]
        for point in path:
            if point is None:
                runs.append([])
            else:
                runs[-1].append((point[0], point[1]))
        passes = [moves for run in runs if (moves := through(run, ROUNDING * radius))]
        return Layout(stock[0], stock[1], holes, passes)
    stepover = min(stepover, 2 * radius)
    build, usual = _PRESETS[path]
    length, width = stock or usual(2 * radius, stepover)
    layout = build(length, width, radius, stepover)
    passes = [[move.mirrored() if up_milling else move for move in moves] for moves in layout.passes]
    return Layout(length, width, [*layout.holes, *holes], passes)


def _contour(length: float, width: float, radius: float, stepover: float) -> Layout:
    """Once around the outside, leaving corners of half the tool's radius."""
    out, clear = radius - stepover, radius * (1 + CLEARANCE)
    side = width / 2 + out
    corners = [(length + out, side), (length + out, -side), (-out, -side)]
    return Layout(
        length, width, (), [through([(-clear, side), *corners, (-out, width / 2 + clear)], 1.5 * radius)]
    )


def _pocket(length: float, width: float, radius: float, stepover: float) -> Layout:
    """From a drilled hole, a slot along the middle and then a spiral outwards. A rim is left standing."""
    loops = max(math.ceil((width / 2 - radius) / stepover - _NOTHING) - 1, 0)
    left = min(width / 2, length / 3)
    right = length - left
    points = [(left, 0.0)]
    for loop in range(loops):
        inner, outer = loop * stepover, (loop + 1) * stepover
        points += [
            (right + outer, -inner),
            (right + outer, outer),
            (left - outer, outer),
            (left - outer, -outer),
        ]
    outer = loops * stepover
    points += [(right + outer, -outer), ((left + right) / 2, 0.0)]
    hole = Hole(left, 0.0, 2 * radius * (1 + CLEARANCE))
    return Layout(length, width, [hole], [through(points, ROUNDING * radius)])


def _zigzag(length: float, width: float, radius: float, stepover: float) -> Layout:
    """To and fro, so down and up by turns. It steps over with the axis just beyond the stock's ends."""
    count = math.ceil(width / stepover - _NOTHING)
    points = []
    for row in range(count):
        y = width / 2 + radius - (row + 1) * stepover
        before, beyond = (radius * (CLEARANCE + (row == end)) for end in (0, count - 1))
        points += [(length + before, y), (-beyond, y)] if row % 2 else [(-before, y), (length + beyond, y)]
    return Layout(length, width, (), [through(points, ROUNDING * radius)])


def _face(length: float, width: float, radius: float, stepover: float) -> Layout:
    """Along the middle of a strip."""
    clear = radius * (1 + CLEARANCE)
    return Layout(length, width, (), [[Move.between((-clear, 0.0), (length + clear, 0.0))]])


def _trochoid(length: float, width: float, radius: float, stepover: float) -> Layout:
    """A slot of 1.6 diameters, in circles that advance by half the stepover and take no corner."""
    loop = 0.6 * radius
    advance = min(stepover / 2, loop)
    first = -(radius + loop)
    moves = []
    for number in range(max(math.floor(length / advance + _NOTHING), 1)):
        moves.append(Move(first + number * advance, -loop, 0.0, advance))
        moves.append(Move(*moves[-1].end, 0.0, 2 * math.pi * loop, 1 / loop))
    return Layout(length, width, (), [moves])


# Each with its usual stock, from the diameter and the stepover.
_PRESETS: dict[str, tuple[Callable[..., Layout], Callable[[float, float], Point]]] = {
    "contour": (_contour, lambda diameter, _: (4 * diameter, 3 * diameter)),
    "pocket": (_pocket, lambda diameter, step: (3 * diameter + 6 * step, diameter + 6 * step)),
    "zigzag": (_zigzag, lambda diameter, step: (3 * diameter, 4 * step)),
    "face": (_face, lambda diameter, step: (8 * diameter, step)),
    "trochoid": (_trochoid, lambda diameter, _: (1.5 * diameter, 3 * diameter)),
}
