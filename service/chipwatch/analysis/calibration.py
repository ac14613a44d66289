"""The average-force method: mean forces at several feeds give the linear edge-force model.

Over a whole revolution every disc of every tooth sweeps its whole arc once, so the mean force depends on
neither helix nor pitch, and is a straight line over the feed:

    mean F = feed * C (ktc, krc, kac) + E (kte, kre, kae)

The slope of each axis's regression gives the cutting coefficients, and its intercept the edge coefficients.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from pydantic import BaseModel

from chipwatch.analysis.mean_force import MeanForce, mean_force
from chipwatch.analysis.mounting import as_toml, to_feed_axes, to_mapped_axes
from chipwatch.config import COEFFICIENTS, AxesConfig, SessionConfig
from chipwatch.mechanics.geometry import Engagement
from chipwatch.protocol.results import Notice
from chipwatch.recordings.recording import Progress, Recording
from chipwatch.recordings.table import Floats

POOR_R2 = 0.9


class Point(BaseModel):
    file: str
    feed_per_tooth_mm: float
    mean_force_n: dict[str, float]
    revolutions: int
    from_s: float
    to_s: float
    zero_from_air: bool


class Calibration(BaseModel):
    coefficients: dict[str, float]
    standard_errors: dict[str, float | None]
    """None with two recordings, which any straight line fits."""
    r2: dict[str, float | None]
    axes: AxesConfig
    points: list[Point]
    warnings: list[Notice]


def mean_force_matrices(config: SessionConfig) -> tuple[Floats, Floats]:
    """C and E of the module's equation, in mm, each 3 by 3: axes by tangential, radial, axial."""
    tool, cut = config.tool, config.cut
    thickness = cut.axial_depth_mm / tool.discs
    below_flank = np.maximum(tool.corner_radius_mm - (np.arange(tool.discs) + 0.5) * thickness, 0)
    sin_kappa = np.sqrt(1 - (below_flank / (tool.corner_radius_mm or 1)) ** 2)
    heights = (np.arange(tool.discs) + 0.5) * thickness
    reach = np.array([tool.diameter_at(height) for height in heights]) / tool.diameter_at(cut.axial_depth_mm)
    ends = np.arccos(np.clip(np.cos(Engagement.stated(tool, cut)[:2])[:, None] / reach, -1, 1))

    def matrix(one: Floats, sin: Floats, cos: Floats, weight: Floats | float) -> Floats:
        """From the antiderivatives of the chip's shape times 1, sin φ and cos φ."""
        plain, s, c = (float(((f[1] - f[0]) * weight).sum()) for f in (one, sin, cos))
        rows = (
            plain * np.eye(3) if config.signal.frame == "edge" else [[-c, -s, 0], [s, -c, 0], [0, 0, plain]]
        )
        return np.multiply(rows, tool.teeth * thickness / (2 * math.pi), dtype=np.float64)

    # On the corner the edge is longer by 1 / sin κ, and the chip thinner by sin κ.
    cutting = matrix(-np.cos(ends), ends / 2 - np.sin(2 * ends) / 4, np.sin(ends) ** 2 / 2, 1.0)
    edge = matrix(ends, -np.cos(ends), np.sin(ends), 1 / sin_kappa)
    return cutting, edge


def calibrate_recordings(recordings: Sequence[Recording], progress: Progress) -> Calibration:
    """Each recording's configuration holds its own feed, and is otherwise the same."""
    config = recordings[0].config
    axes = min(len(recording.forces) for recording in recordings)
    channels = (("ft", "fr", "fz") if config.signal.frame == "edge" else ("fx", "fy", "fz"))[:axes]
    cutting, edge = (matrix[:axes, :axes] for matrix in mean_force_matrices(config))
    means = [
        mean_force(recording, partial(_part_of, progress, n, len(recordings)))
        for n, recording in enumerate(recordings)
    ]
    found = [mean.axes for mean in means if mean.axes]
    mounting = max(found, key=found.count, default=config.signal.axes)
    points = [
        _point(recording, mean, mounting, channels) for recording, mean in zip(recordings, means, strict=True)
    ]
    feeds = np.array([point.feed_per_tooth_mm for point in points])
    forces = np.array([list(point.mean_force_n.values()) for point in points])

    design = np.column_stack([feeds, np.ones(len(feeds))])
    solver = np.linalg.pinv(design)
    line = solver @ forces
    residuals = forces - design @ line
    spare = len(feeds) - 2
    values, errors = np.empty((axes, 2)), np.empty((axes, 2))
    for part, matrix in enumerate((cutting, edge)):
        inverse = np.linalg.inv(matrix)
        values[:, part] = inverse @ line[part]
        # Turning the residuals as well keeps the correlation between the axes.
        variance = ((residuals @ inverse.T) ** 2).sum(axis=0) / max(spare, 1)
        errors[:, part] = np.sqrt(variance * (solver[part] @ solver[part]))

    names = COEFFICIENTS["altintas"][: 2 * axes]
    unexplained, total = (residuals**2).sum(axis=0), len(feeds) * forces.var(axis=0)
    result = Calibration(
        coefficients=dict(zip(names, values.ravel().tolist(), strict=True)),
        standard_errors={
            n: e if spare else None for n, e in zip(names, errors.ravel().tolist(), strict=True)
        },
        r2={c: 1 - unexplained[i] / total[i] if spare and total[i] else None for i, c in enumerate(channels)},
        axes=mounting,
        points=points,
        warnings=[notice for recording in recordings for notice in recording.notices],
    )
    # One axis can be flat over the feed at some immersions, so the fit is judged on both together.
    result.warnings += _doubts(result, poor_fit=unexplained[:2].sum() > (1 - POOR_R2) * total[:2].sum())
    return result


def _part_of(progress: Progress, done: int, of: int, share: float) -> None:
    progress((done + share) / of)


def _point(recording: Recording, mean: MeanForce, mounting: AxesConfig, channels: Sequence[str]) -> Point:
    if mean.axes not in (None, mounting):
        message = (
            f"it fits axes = {as_toml(mean.axes or mounting)}, unlike the others. Was the feed reversed?"
        )
        recording.table.warn("mounting_differs", message)
    matrix = to_feed_axes(recording.signal.feed_direction_deg) @ to_mapped_axes(mean.axes or mounting)
    force = matrix[: len(mean.force_n), : len(mean.force_n)] @ mean.force_n
    return Point(
        file=str(recording.table.path),
        feed_per_tooth_mm=recording.config.cut.feed_per_tooth_mm,
        mean_force_n=dict(zip(channels, force.tolist(), strict=False)),
        revolutions=mean.revolutions,
        from_s=mean.from_s,
        to_s=mean.to_s,
        zero_from_air=mean.zeroed,
    )


def _doubts(result: Calibration, poor_fit: bool) -> list[Notice]:
    found, feeds = result.coefficients, [point.feed_per_tooth_mm for point in result.points]
    doubts = {}
    if len(set(feeds)) == 2:
        doubts["two_feeds"] = "Two feeds cannot show whether the force is a straight line over the feed."
    if max(feeds) < 1.5 * min(feeds):
        doubts["close_feeds"] = "The feeds are too close to tell cutting from edge coefficients well."
    if poor_fit:
        doubts["poor_fit"] = "The mean forces lie on no straight line. Are the feeds in the right order?"
    if (
        found["ktc"] <= 0
        or not -0.1 <= found["krc"] / found["ktc"] <= 1.5
        or found["kte"] < -0.1 * found["ktc"] * min(feeds)
    ):
        doubts["implausible"] = (
            "No usual cut has these coefficients. Check the columns and their signs, cut.direction, "
            "the order of the feeds and the amplifier's zero."
        )
    if unzeroed := sum(not point.zero_from_air for point in result.points):
        doubts["no_zero"] = (
            f"{unzeroed} of {len(feeds)} recordings have no stretch in air, so the amplifier's zero was "
            "taken as 0. An offset goes into the edge coefficients."
        )
    return [Notice(code=code, message=message) for code, message in doubts.items()]
