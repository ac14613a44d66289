"""A helical end mill in one cut, as a stack of discs."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chipwatch.config import CutConfig, Frame, ToolConfig
from chipwatch.mechanics import discs
from chipwatch.mechanics.laws import (
    EXPONENTS,
    TERMS,
    TYPICAL_EXPONENTS,
    TYPICAL_RADIAL,
    ForceLaw,
    typical_law,
)
from chipwatch.numerics.compiled import Flags, Floats
from chipwatch.numerics.state import stored

TURN = 2 * math.pi
GRID = 512  # steps of a revolution in tables
NO_RUNOUT = np.zeros(2)

# A direction of run-out that moves the chips less than this share of the other is not reported: any model
# error would outweigh it. That is the direction across the teeth of a two-flute tool in a shallow cut.
_WEAKEST_RUNOUT = 0.25
_FREE_MARGIN_RAD = 0.04  # beside a tooth's pass, for the error of the angle
_LEAST_FREE = 0.12  # share of a revolution
_FAINT_RIPPLE = 0.3  # of the force
_STEPS_IN_ENTRY = 4  # of a table, over the helix's lag
_WORTH_A_TABLE = 1.3  # angles for each of its steps

STILL = np.zeros(4)


@stored
class Engagement(NamedTuple):
    """How the tool lies in the work. The angles are φ, in rad."""

    entry: float
    exit: float
    axial_depth_mm: float
    turned: float = 0.0  # the feed, from its stated direction

    @classmethod
    def stated(cls, tool: ToolConfig, cut: CutConfig) -> "Engagement":
        if cut.entry_deg is not None and cut.exit_deg is not None:
            return cls(math.radians(cut.entry_deg), math.radians(cut.exit_deg), cut.axial_depth_mm)
        arc = math.acos(max(-1.0, 1 - 2 * cut.radial_depth_mm / tool.diameter_at(cut.axial_depth_mm)))
        return cls(*((0.0, arc) if cut.direction == "up" else (math.pi - arc, math.pi)), cut.axial_depth_mm)

    @property
    def mean_chip(self) -> float:
        """Over the feed per tooth."""
        return (math.cos(self.entry) - math.cos(self.exit)) / (self.exit - self.entry)

    def radial_depth_mm(self, tool: ToolConfig) -> float:
        return tool.diameter_at(self.axial_depth_mm) / 2 * (math.cos(self.entry) - math.cos(self.exit))


def reference_chip_mm(tool: ToolConfig, cut: CutConfig) -> float:
    """The mean of fz sin φ over the stated arc."""
    return cut.feed_per_tooth_mm * Engagement.stated(tool, cut).mean_chip


@dataclass(frozen=True)
class Geometry:
    tool: ToolConfig
    cut: CutConfig
    law: ForceLaw
    frame: Frame = "machine"
    feed_direction_deg: float = 0.0
    step_rad: float = TURN / GRID  # between samples
    lost_teeth: int = 0  # one bit a tooth
    levered: bool = False  # weigh each disc by its radius: in the edge frame, Ft becomes the torque in N mm
    found: Engagement | None = None  # where it is not as stated

    @cached_property
    def engagement(self) -> Engagement:
        return self.found or Engagement.stated(self.tool, self.cut)

    @cached_property
    def path(self) -> Floats:
        """See `discs.ENTRY`."""
        return np.array([self.engagement.entry, self.engagement.exit, self.engagement.turned, 0.0])

    @cached_property
    def arc(self) -> float:
        return self.engagement.exit - self.engagement.entry

    @cached_property
    def reference_chip_mm(self) -> float:
        return reference_chip_mm(self.tool, self.cut)

    @cached_property
    def mean_chip_mm(self) -> float:
        """As the reference chip, but over the arc that really cuts."""
        return self.cut.feed_per_tooth_mm * self.engagement.mean_chip

    @cached_property
    def period(self) -> float:
        """The angle after which the force of a tool without run-out repeats."""
        alike = np.ptp(self._pitches) < 1e-9 and not self.lost_teeth
        return TURN / self.tool.teeth if alike else TURN

    @cached_property
    def entry_revolutions(self) -> float:
        """How long the tool takes to enter or leave through a face that is square to the feed."""
        depth = min(self.cut.radial_depth_mm, self.tool.diameter_mm / 2)
        path = math.sqrt(depth * (self.tool.diameter_mm - depth))
        return path / (self.cut.feed_per_tooth_mm * self.tool.teeth)

    @cached_property
    def heights(self) -> Floats:
        return (np.arange(self.tool.discs) + 0.5) * self.engagement.axial_depth_mm / self.tool.discs

    @cached_property
    def _pitches(self) -> Floats:
        pitches = np.array(self.tool.pitch_deg or [1.0] * self.tool.teeth)
        return np.asarray(pitches * TURN / pitches.sum())

    @cached_property
    def _trails(self) -> Floats:
        """How far each [tooth, disc] is behind the tool angle."""
        lag = 2 * self.heights * math.tan(math.radians(self.tool.helix_deg)) / self.tool.diameter_mm
        return np.asarray((np.cumsum(self._pitches) - self._pitches)[:, None] + lag)

    @cached_property
    def visible_runout(self) -> Floats:
        """Projects a run-out vector on the directions that show in this cut's chips."""
        radial = np.stack([np.cos(self._trails), np.sin(self._trails)], axis=-1)
        change = (radial - np.roll(radial, 1, axis=0)).reshape(-1, 2)
        power, directions = np.linalg.eigh(change.T @ change)
        kept = directions[:, power > max(_WEAKEST_RUNOUT**2 * power[-1], 1e-9)]
        return np.asarray(kept @ kept.T)

    @cached_property
    def _elements(self) -> Floats:
        radius, corner = self.tool.diameter_mm / 2, self.tool.corner_radius_mm
        cos_kappa = np.clip(1 - self.heights / corner, 0, 1) if corner else np.zeros(self.tool.discs)
        sin_kappa = np.sqrt(1 - cos_kappa**2)
        elements = np.empty((*self._trails.shape, 5))
        elements[..., discs.COS], elements[..., discs.SIN] = np.cos(self._trails), np.sin(self._trails)

        elements[..., discs.WIDTH] = self.engagement.axial_depth_mm / self.tool.discs / sin_kappa
        elements[..., discs.SIN_KAPPA] = sin_kappa
        radii = radius - corner * (1 - sin_kappa)
        elements[..., discs.RADIUS] = radii / (self.tool.diameter_at(self.engagement.axial_depth_mm) / 2)
        if self.levered:
            elements[..., discs.WIDTH] *= radii
        return elements

    @cached_property
    def cutter(self) -> discs.Cutter:
        teeth = self.tool.teeth
        before = (np.arange(teeth)[:, None] - 1 - np.arange(teeth)) % teeth
        feeds = np.cumsum(self._pitches[before], axis=1) * self.cut.feed_per_tooth_mm * teeth / TURN
        disc_lag = float(np.ptp(self._trails[0])) / max(self.tool.discs - 1, 1)
        settings = np.empty(discs.SETTINGS)
        settings[discs.CHIP] = self.law.chip_mm
        settings[discs.THINNEST] = 1e-6 if self.law.kienzle else 1e-12
        settings[discs.EDGE_WIDTH] = min(max(self.step_rad, disc_lag, 0.01), self.arc / 3)
        settings[discs.THIN] = (
            max(settings[discs.EDGE_WIDTH], 0.03) * self.cut.feed_per_tooth_mm / self.law.chip_mm
        )
        settings[discs.EDGE_FRAME] = self.frame == "edge"
        settings[discs.DIRECTION] = math.radians(self.feed_direction_deg)
        settings[discs.SPREAD] = float(np.ptp(self._trails[0])) / 2 + 2 * settings[discs.EDGE_WIDTH]
        if self.tool.corner_radius_mm:  # a smaller disc meets a wall at another angle
            settings[discs.SPREAD] += math.pi / 2
        middles = self._trails.mean(axis=1)
        return discs.Cutter(
            self._elements, feeds, middles, settings, self.law.matrix, self.path, self.lost_teeth
        )

    def harmonic_gains(self, orders: Floats) -> NDArray[np.complex128]:
        """The sum over teeth and discs of a force that is 1 N/mm at these harmonics of an edge's angle."""
        whole = [not self.lost_teeth >> tooth & 1 for tooth in range(self.tool.teeth)]
        phases = np.exp(-1j * orders[:, None, None] * self._trails[whole])
        return np.asarray(phases.sum(axis=(1, 2)) * self.engagement.axial_depth_mm / self.tool.discs)

    @property
    def columns(self) -> int:
        return discs.TEETH + 3 * self.tool.teeth

    def fill(
        self,
        angles: Floats,
        runout: Floats,
        law: Floats,
        rows: Floats,
        chips: Floats,
        moved: Floats = STILL,
        rates: Floats = STILL,
    ) -> None:
        """`moved` is added to `path`, and `rates` is its change with each sample."""
        discs.fill_rows(self.cutter, runout, law, moved, rates, angles, rows, chips)

    def fill_roughly(
        self, angles: Floats, runout: Floats, law: Floats, rows: Floats, chips: Floats, moved: Floats
    ) -> None:
        """As `fill`, but many angles are looked up in one revolution, whose steps resolve an entry."""
        steps = GRID if np.ptp(self._trails[0]) > _STEPS_IN_ENTRY * TURN / GRID else 8 * GRID
        if angles.size < _WORTH_A_TABLE * steps:
            return self.fill(angles, runout, law, rows, chips, moved)
        table, table_chips = np.empty((steps, self.columns)), np.empty(steps)
        self.fill(np.linspace(0, TURN, steps, endpoint=False), runout, law, table, table_chips, moved)
        discs.look_up(table, table_chips, angles, rows, chips)

    def rows(self, angles: Floats, runout: Floats = NO_RUNOUT) -> tuple[Floats, Floats]:
        """Rows and summed chip thickness at these tool angles."""
        rows, chips = np.empty((angles.size, self.columns)), np.empty(angles.size)
        self.fill(angles, runout, typical_law(), rows, chips)
        return rows, chips

    @cached_property
    def table(self) -> tuple[Floats, Floats]:
        """`rows` over one revolution."""
        return self.rows((np.arange(GRID) + 0.5) * TURN / GRID)

    @cached_property
    def unit_force(self) -> Floats:
        """One revolution of x and y force for a typical law of kc 1."""
        return discs.forces(self.table[0], typical_law())[:, :2]

    @cached_property
    def unit_rms(self) -> float:
        return math.sqrt(2 * float(np.mean(self.unit_force**2)))

    @cached_property
    def unit_ripple(self) -> float:
        return math.sqrt(float(self.unit_force.var(axis=0).sum()))

    @cached_property
    def mean_share(self) -> float:
        """The mean force over `unit_rms`."""
        return float(np.linalg.norm(self.unit_force.mean(axis=0))) / self.unit_rms

    @cached_property
    def least_ripple(self) -> float:
        """`unit_ripple`, or that of a force proportional to the chip if it is less."""
        linear = discs.forces(self.table[0], typical_law() * [1, 0, 1, 0, 0, 0])[:, :2]
        return min(math.sqrt(float(linear.var(axis=0).sum())), self.unit_ripple)

    @cached_property
    def mean_row(self) -> Floats:
        """The row of a cut whose angle is unknown."""
        row = np.asarray(self.table[0].mean(axis=0))
        row[discs.BY_ANGLE :] = 0
        return row

    def kc_from_mean(self, mean_n: Floats) -> complex:
        """Tangential + i radial kc that give this mean of x and y, with typical exponents."""
        laws = typical_law() * [[1, 1, 0, 1, 0, 1], [0, 1, 1 / TYPICAL_RADIAL, 1, 0, 1]]
        by_kc = np.array([discs.forces(self.mean_row[None], law)[0, :2] for law in laws])
        return complex(*np.linalg.lstsq(by_kc.T, mean_n)[0])

    @cached_property
    def reference_row(self) -> Floats:
        """As `mean_row` for a typical law, but as if every chip were the mean chip."""
        row, powers = self.mean_row.copy(), (TYPICAL_EXPONENTS[0] - 0.5) ** np.arange(TERMS)
        single = self.law.matrix @ (self.mean_chip_mm / self.law.chip_mm) ** EXPONENTS
        for first in (discs.P, discs.Q, discs.U):
            row[first : first + TERMS] = single * (row[first : first + TERMS] @ powers) / (single @ powers)
        return row

    @cached_property
    def has_sharp_edge(self) -> bool:
        """A tooth meets a wall along its whole length between two samples."""
        return bool(np.ptp(self._trails[0]) < self.step_rad)

    @cached_property
    def has_faint_ripple(self) -> bool:
        return self.unit_ripple < _FAINT_RIPPLE * self.unit_rms

    @cached_property
    def cutting_share(self) -> float:
        return max(float(np.mean(self.table[1] > 0)), 1 / GRID)

    def between_teeth(self, ringing_rad: float) -> Flags:
        """Steps of the table that are safely free of force, and of the ringing that lasts so long after it.

        There are none if they are too few to measure a zero on.
        """
        margin, cutting = math.ceil((_FREE_MARGIN_RAD + self.step_rad) * GRID / TURN), self.table[1] > 0
        after = min(margin + math.ceil(ringing_rad * GRID / TURN), GRID)
        cut_so_far = np.cumsum(np.tile(cutting, 3))
        near = cut_so_far[GRID + margin :][:GRID] > np.append(0, cut_so_far)[GRID - after :][:GRID]
        return np.asarray(~near if np.mean(~near) >= _LEAST_FREE else np.zeros(GRID, dtype=bool))
