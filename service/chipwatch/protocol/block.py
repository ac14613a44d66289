"""A block of samples, whichever way it arrived."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from chipwatch.config import Frame

MAX_INDEX = 2**53 - 1  # the largest that every JSON reader keeps exact
MAX_GAP_S = 24 * 3600.0


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive samples, the first numbered `index`.

    `forces` has one row a channel: fx, fy and optionally fz in the machine frame; ft, fr and optionally
    fz in the edge frame. A value that is not finite makes its sample invalid.
    """

    index: int
    forces: NDArray[np.floating]
    angle_deg: NDArray[np.floating] | None = None
    frame: Frame = "machine"

    def __len__(self) -> int:
        return int(self.forces.shape[1])
