"""What the dynamometer shows of a force at each frequency."""

from collections.abc import Sequence

import numpy as np

from chipwatch.protocol.results import Mode
from chipwatch.recordings.table import Floats


def gain(modes: Sequence[Mode], hz: Floats) -> Floats:
    """|H| for H = 1 - Σ share + Σ share / (1 - r² + 2 i damping r), where r = hz / frequency_hz."""
    response = np.ones(len(hz), dtype=np.complex128)
    for mode in modes:
        r = hz / mode.frequency_hz
        response += mode.share * (1 / (1 - r**2 + 2j * mode.damping_ratio * r) - 1)
    return np.abs(response)
