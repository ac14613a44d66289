"""How the channels of a recording lie on the model's axes."""

import numpy as np

from chipwatch.config import AxesConfig
from chipwatch.protocol.results import Estimate
from chipwatch.recordings.table import Floats


def axes_of(estimate: Estimate) -> AxesConfig:
    """The mounting in use, which may have been found."""
    return AxesConfig.model_validate(estimate.axes or {})


def as_toml(axes: AxesConfig) -> str:
    return f'{{x = "{axes.x}", y = "{axes.y}", z = "{axes.z}"}}'


def to_mapped_axes(axes: AxesConfig) -> Floats:
    """The matrix that turns the channels fx, fy and fz into x, y and z."""
    mapping = np.zeros((3, 3))
    for row, axis in enumerate((axes.x, axes.y, axes.z)):
        mapping[row, "xyz".index(axis[-1])] = -1 if axis.startswith("-") else 1
    return mapping


def to_feed_axes(feed_direction_deg: float) -> Floats:
    """The matrix that turns x, y and z so that x lies along the feed."""
    cos, sin = np.cos(np.radians(feed_direction_deg)), np.sin(np.radians(feed_direction_deg))
    return np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
