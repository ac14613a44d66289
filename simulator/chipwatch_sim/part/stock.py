"""Which arc of the tool is in the work, from what the earlier moves have left of it.

There is no grid. The work's boundary is made of lines and circles: its sides, its holes, and the rims of
what the tool has swept. The angles at which they cross the tool's circle divide its front half into pieces,
and the middle of each piece is in the work or not. That is done at stations along a move, and interpolated.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from chipwatch_sim.coefficients import Floats
from chipwatch_sim.part.toolpath import Layout, Move

Flags = NDArray[np.bool_]

_TOUCH = 1e-7  # mm; a point this close to an earlier cut's rim was not cut
_SLIVER = 1e-3  # rad; a shorter piece of the arc is rounding
_TURN_STEP = math.radians(3)  # the most that the feed turns between stations
_JUMP = math.radians(15)  # an end that moves further between two stations has jumped
_POINTS_AT_ONCE = 64  # stations times radii
_MOVES_KEPT = 512


class Stock:
    """An arc is four edge angles φ: entry, exit, and the ends of its widest gap. NaN where there is none."""

    def __init__(self, layout: Layout, radii: Floats, step_mm: float) -> None:
        """Discs of each of `radii` cut a layer of their own. Stations are at most `step_mm` apart."""
        self._layout = layout
        self._moves = [move for moves in layout.passes for move in moves]
        self._radii = radii
        self._step_mm = step_mm
        self._middles = np.array([move.at(np.array(move.length / 2))[:2] for move in self._moves])
        self._reaches = np.array([_reach(move) for move in self._moves])
        self._stations = lru_cache(_MOVES_KEPT)(self._find_stations)

    def arcs(self, number: int, distance: Floats) -> Floats:
        """At these distances along a move. The shape is (radii, 4, distances)."""
        table = self._stations(number)
        steps = table.shape[-1] - 1
        place = np.clip(distance / self._moves[number].length * steps, 0, steps - 1e-9)
        station = place.astype(np.intp)
        share = place - station
        before, after = table[..., station], table[..., station + 1]
        change = after - before
        smooth = np.abs(np.diff(table)) < _JUMP
        smooth = np.repeat(smooth[:, ::2] & smooth[:, 1::2], 2, axis=1)  # both ends, or neither
        return np.where(smooth[..., station], before + share * change, np.where(share < 0.5, before, after))

    def _find_stations(self, number: int) -> Floats:
        move = self._moves[number]
        steps = math.ceil(max(move.length / self._step_mm, move.length * abs(move.curvature) / _TURN_STEP))
        # Not quite at the ends, where the tool's circle is the rim of the last move's cut.
        distances = move.length * np.clip(np.arange(steps + 1), 1e-3, steps - 1e-3) / steps
        at_once = max(_POINTS_AT_ONCE // len(self._radii), 8)
        parts = [self._find(number, distances[at : at + at_once]) for at in range(0, steps + 1, at_once)]
        return np.concatenate(parts, axis=-1)

    def _find(self, number: int, distances: Floats) -> Floats:
        """Arrays here have the shape (radii, stations, pieces)."""
        move = self._moves[number]
        x, y, heading = (values[None, :, None] for values in move.at(distances))
        radius = self._radii[:, None, None]
        apart = np.hypot(*(self._middles[:number] - [x.mean(), y.mean()]).T) - self._reaches[:number]
        near = np.flatnonzero(apart < 2 * self._radii.max() + np.ptp(distances))
        swept = [(self._moves[i], np.array(self._moves[i].length)) for i in near if self._moves[i].length]
        if move.curvature:  # a line never comes back to what it has cut
            swept.append((move, distances[None, :, None]))

        phi = (heading + math.pi / 2 - self._crossings(x, y, radius, swept)) % (2 * math.pi)
        phi = np.sort(np.where(phi < math.pi, phi, math.pi))
        most = int((phi < math.pi).sum(axis=-1).max())
        ends = np.pad(phi[..., :most], [(0, 0), (0, 0), (1, 1)], constant_values=(0, math.pi))
        first, last = ends[..., :-1], ends[..., 1:]
        towards = heading + math.pi / 2 - (first + last) / 2
        inside = self._in_work(x + radius * np.cos(towards), y + radius * np.sin(towards), radius, swept)
        return _arcs(first, last, inside & (last - first > _SLIVER))

    def _crossings(
        self, x: Floats, y: Floats, radius: Floats, swept: Sequence[tuple[Move, Floats]]
    ) -> Floats:
        """The directions from the axis in which a boundary crosses the tool's circle. NaN where it misses."""
        layout = self._layout
        # A line is its normal's direction and its distance from the origin; a circle is x, y and radius.
        # The last item of each tells by how many tool radii it is further out.
        lines = [(0.0, 0.0, 0), (0.0, layout.length, 0)]
        lines += [(math.pi / 2, side * layout.width / 2, 0) for side in (-1, 1)]
        circles = [(hole.x, hole.y, hole.diameter / 2, 0) for hole in layout.holes]
        for move, _ in swept:
            circles += [(move.x, move.y, 0.0, 1), (*move.end, 0.0, 1)]
            if move.curvature:
                circles += [(*_centre(move), 1 / abs(move.curvature), side) for side in (-1, 1)]
            else:
                normal = move.heading + math.pi / 2
                lines += [(normal, move.x * math.cos(normal) + move.y * math.sin(normal), s) for s in (-1, 1)]
        normals, offsets, radii = np.array(lines).T
        cosines = [(offsets + radii * radius - x * np.cos(normals) - y * np.sin(normals)) / radius]
        directions = [np.broadcast_to(normals, cosines[0].shape)]
        with np.errstate(invalid="ignore", divide="ignore"):
            if circles:
                centre_x, centre_y, own, radii = np.array(circles).T
                apart = np.hypot(centre_x - x, centre_y - y)
                cosines.append((apart**2 + radius**2 - (own + radii * radius) ** 2) / (2 * radius * apart))
                directions.append(np.broadcast_to(np.arctan2(centre_y - y, centre_x - x), cosines[1].shape))
            direction, half = np.concatenate(directions, axis=-1), np.arccos(np.concatenate(cosines, axis=-1))
        return np.concatenate([direction - half, direction + half], axis=-1)

    def _in_work(self, x: Floats, y: Floats, radius: Floats, swept: Sequence[tuple[Move, Floats]]) -> Flags:
        layout = self._layout
        inside = (x > 0) & (x < layout.length) & (np.abs(y) < layout.width / 2)
        for hole in layout.holes:
            inside &= np.hypot(x - hole.x, y - hole.y) > hole.diameter / 2
        where = np.nonzero(inside)
        for move, length in reversed(swept):  # the latest has taken the most, and leaves few points to test
            done, reach = (np.broadcast_to(values, x.shape)[where] for values in (length, radius))
            kept = _distance(move, done, x[where], y[where]) > reach - _TOUCH
            where = tuple(axis[kept] for axis in where)
        inside[:] = False
        inside[where] = True
        return inside


def _reach(move: Move) -> float:
    """How far its points may be from its middle."""
    return min(move.length / 2, 2 / abs(move.curvature)) if move.curvature else move.length / 2


def _centre(move: Move) -> tuple[float, float]:
    return move.x - math.sin(move.heading) / move.curvature, move.y + math.cos(move.heading) / move.curvature


def _distance(move: Move, length: Floats, x: Floats, y: Floats) -> Floats:
    """From points to the first `length` of a move."""
    if not move.curvature:
        along = (x - move.x) * math.cos(move.heading) + (y - move.y) * math.sin(move.heading)
    else:
        centre_x, centre_y = _centre(move)
        sense, circle = math.copysign(1, move.curvature), 2 * math.pi / abs(move.curvature)
        turn = sense * (np.arctan2(y - centre_y, x - centre_x) - move.heading) + math.pi / 2
        along = turn % (2 * math.pi) / abs(move.curvature)
        along = np.where(along > (length + circle) / 2, 0.0, along)  # nearer to the start than to the end
    nearest_x, nearest_y, _ = move.at(np.clip(along, 0, length))
    return np.asarray(np.hypot(x - nearest_x, y - nearest_y))


def _arcs(first: Floats, last: Floats, inside: Flags) -> Floats:
    """From the pieces' ends, and whether each is in the work, to the shape (radii, 4, stations)."""
    entry = np.fmin.reduce(np.where(inside, first, np.nan), axis=-1)
    reached = np.fmax.accumulate(np.where(inside, last, np.nan), axis=-1)
    before = np.pad(reached[..., :-1], [(0, 0), (0, 0), (1, 0)], constant_values=np.nan)
    widths = np.nan_to_num(np.where(inside, first - before, 0.0))
    widest = widths.argmax(axis=-1)[..., None]
    real = widths.max(axis=-1) > 10 * _SLIVER
    gap = [np.where(real, np.take_along_axis(end, widest, -1)[..., 0], np.nan) for end in (before, first)]
    return np.stack([entry, reached[..., -1], *gap], axis=1)
