"""The force on a helical cutter, summed tooth by tooth and disc by disc.

This is the independent check on the service's mechanics, and shares no code with them. x is the feed
direction, and an edge's angle φ runs clockwise from +y. Lengths are in mm and angles in radians.
"""

import math
from dataclasses import dataclass

import numpy as np

from chipwatch.config import CutConfig
from chipwatch_sim.coefficients import Floats, Values
from chipwatch_sim.scenario import Scenario

TURN = 2 * math.pi
ROUNDING = 1e-9  # an edge this close to the end of its arc is inside it; a chip this thin is none


@dataclass(frozen=True, slots=True)
class Disc:
    radius: float
    lag: float
    sin_kappa: float
    width: float
    entry: float
    exit: float


@dataclass(frozen=True, slots=True)
class Faces:
    """For each sample, how far ahead of the tool's axis the work begins and ends."""

    near: Floats
    far: Floats


def cutting_arc(radius: float, wall: float) -> float:
    """The angle over which a circle lies beyond a straight wall at this distance from its centre."""
    return math.acos(min(max(wall / radius, -1.0), 1.0))


class Cutter:
    """The scenario's tool under one set of cutting conditions."""

    def __init__(self, scenario: Scenario, cut: CutConfig) -> None:
        self._scenario = scenario
        self._feed_per_turn = cut.feed_per_tooth_mm * scenario.teeth
        pitch = np.array(scenario.pitch_deg or [1.0] * scenario.teeth, dtype=float)
        self._trail = TURN * (np.cumsum(pitch) - pitch) / pitch.sum()
        self._discs = [self._disc(cut, number) for number in range(scenario.discs)]

    def _disc(self, cut: CutConfig, number: int) -> Disc:
        tool = self._scenario
        thickness = cut.axial_depth_mm / tool.discs
        height = (number + 0.5) * thickness
        corner = tool.corner_radius_mm
        sin_kappa = math.sqrt(1 - (1 - height / corner) ** 2) if height < corner else 1.0
        radius = tool.diameter_mm / 2 - corner * (1 - sin_kappa)
        arc = cutting_arc(radius, tool.effective_radius(cut.axial_depth_mm) - cut.radial_depth_mm)
        # Successive trochoids cross a little behind the axis, so the true chip outlasts 0 and π.
        beyond = min(self._feed_per_turn / radius, 0.5) if tool.trochoidal else 0.0
        first, last = -beyond, arc + (beyond if arc == math.pi else 0.0)
        if cut.direction == "down":
            first, last = math.pi - last, math.pi - first
        lag = 2 * height * math.tan(math.radians(tool.helix_deg)) / tool.diameter_mm
        return Disc(radius, lag, sin_kappa, thickness / sin_kappa, first, last)

    def forces(
        self, angle: Floats, values: Values, faces: Faces | None = None, since_break: Floats | None = None
    ) -> Floats:
        """One row for each channel, in N, and a last row for the sum of the chips, in mm.

        `angle` is that of tooth 0 at the tip, in [0, 2π]. `since_break` is the rotation since the broken
        tooth was lost, negative before then.
        """
        # With the samples sorted by angle and laid out for two turns, the samples at which one disc of one
        # tooth is engaged form a single slice, and nothing is computed outside it.
        count = len(angle)
        order = np.argsort(angle, kind="stable")
        twice = np.concatenate([order, order])
        theta = np.concatenate([angle[order], angle[order] + TURN])
        sin_theta, cos_theta = np.tile(np.sin(theta[:count]), 2), np.tile(np.cos(theta[:count]), 2)
        values = {name: v[twice] if isinstance(v, np.ndarray) else v for name, v in values.items()}
        total = np.zeros((len(self._scenario.channels) + 1, 2 * count))

        for tooth, trail in enumerate(self._trail):
            for disc in self._discs:
                behind = trail + disc.lag
                start = (disc.entry + behind - ROUNDING) % TURN
                part = slice(*theta.searchsorted([start, start + disc.exit - disc.entry + 2 * ROUNDING]))
                if part.start == part.stop or disc.entry == disc.exit:
                    continue
                sin = sin_theta[part] * math.cos(behind) - cos_theta[part] * math.sin(behind)
                cos = cos_theta[part] * math.cos(behind) + sin_theta[part] * math.sin(behind)
                broken = None if since_break is None else since_break[twice[part]]
                chip = self._chip(tooth, disc, sin, cos, broken, self._feed_per_turn)
                if faces is not None:
                    chip = _inside(chip, disc.radius, sin, faces.near[twice[part]], faces.far[twice[part]])
                chip = np.where(chip > ROUNDING, chip * disc.sin_kappa, 0.0)
                here = {name: v[part] if isinstance(v, np.ndarray) else v for name, v in values.items()}
                self._add(total[:, part], here, chip, disc.width, sin, cos)

        result = np.empty((len(total), count))
        result[:, order] = total[:, :count] + total[:, count:]
        return result

    def _add(
        self, total: Floats, values: Values, chip: Floats, width: float, sin: Floats, cos: Floats
    ) -> None:
        tangential, radial = _law(values, "t", width, chip), _law(values, "r", width, chip)
        if self._scenario.frame == "edge":
            total[0] += tangential
            total[1] += radial
        else:
            total[0] -= tangential * cos + radial * sin
            total[1] += tangential * sin - radial * cos
        if self._scenario.axial:
            total[2] += _law(values, "a", width, chip)
        total[-1] += chip

    def _chip(
        self,
        tooth: int,
        disc: Disc,
        sin: Floats,
        cos: Floats,
        since_break: Floats | None,
        feed_per_turn: float | Floats,
    ) -> Floats:
        """The radial depth from this edge to the nearest surface left by an earlier one, itself included."""
        tool = self._scenario
        radius = self._radius(tooth, disc)
        chip = np.full(len(sin), np.inf)
        # On a true-running, whole tool the tooth just ahead always left the nearest surface.
        plain = not tool.runout_um and since_break is None and not tool.trochoidal
        for back in range(1, 2 if plain else tool.teeth + 1):
            earlier = (tooth - back) % tool.teeth
            ago = (self._trail[tooth] - self._trail[earlier]) % TURN or TURN
            depth = radius - self._surface(self._radius(earlier, disc), ago, sin, cos, feed_per_turn / TURN)
            if since_break is not None and earlier == tool.broken_tooth:
                depth[since_break >= ago] = np.inf
            np.minimum(chip, depth, out=chip)
        if since_break is not None and tooth == tool.broken_tooth:
            chip[since_break >= 0] = 0.0
        return chip

    def _radius(self, tooth: int, disc: Disc) -> float:
        direction = self._trail[tooth] + disc.lag - math.radians(self._scenario.runout_angle_deg)
        return disc.radius + self._scenario.runout_um / 1000 * math.cos(direction)

    def _surface(self, radius: float, ago: float, sin: Floats, cos: Floats, feed: float | Floats) -> Floats:
        """Distance from the axis, along φ, to the path of an edge that had this angle `ago` radians back.

        `feed` is in mm a radian.
        """
        if not self._scenario.trochoidal:
            return radius - feed * ago * sin
        # That edge crossed this ray at the angle φ + δ, with the axis d = feed (ago - δ) further back:
        # radius sin δ = d cos φ. Each pass of the iteration gains a factor of feed / radius.
        delta = np.zeros_like(sin)
        for _ in range(4):
            delta = np.arcsin(np.clip(feed * (ago - delta) * cos / max(radius, ROUNDING), -1, 1))
        return np.asarray(radius * np.cos(delta) - feed * (ago - delta) * sin)


def _inside(chip: Floats, radius: float, sin: Floats, near: Floats, far: Floats) -> Floats:
    """The part of a chip, which spans radius - chip to radius, that lies between the work's end faces."""
    ahead = np.maximum(sin, ROUNDING)
    return np.asarray(np.minimum(radius, far / ahead) - np.maximum(radius - chip, near / ahead))


def _law(values: Values, axis: str, width: float, chip: Floats) -> Floats:
    if "kt" in values:
        force = width * values[f"k{axis}"] * np.maximum(chip, ROUNDING) ** (1 - values[f"m{axis}"])
    else:
        force = width * (values[f"k{axis}e"] + values[f"k{axis}c"] * chip)
    return np.asarray(force * (chip > 0))
