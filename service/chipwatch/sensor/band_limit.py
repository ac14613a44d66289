"""A low-pass over whole rows.

The force is linear in a row's entries, and the measurement is one of them. Filtering every column alike
therefore keeps the model exact, delay and all. A sample that is left out enters as a row of zeros, which
satisfies the model too.
"""

import numpy as np

from chipwatch.numerics.compiled import Floats, Matrix, Stack, kernel

SECTIONS = 2


def design(limit_hz: float | None, sample_rate_hz: float) -> Floats:
    """A fourth-order Butterworth filter as second-order sections; none without a limit."""
    if limit_hz is None:
        return np.empty((0, 6))
    from scipy.signal import butter  # takes half a second, which most sessions need not spend

    return np.ascontiguousarray(butter(2 * SECTIONS, limit_hz, fs=sample_rate_hz, output="sos"))


def at_rest(columns: int) -> Floats:
    return np.zeros((SECTIONS, 2, columns))


@kernel
def apply(sections: Matrix, memory: Stack, rows: Matrix) -> None:
    for i in range(rows.shape[0]):
        for s in range(sections.shape[0]):
            b0, b1, b2, a1, a2 = (
                sections[s, 0],
                sections[s, 1],
                sections[s, 2],
                sections[s, 4],
                sections[s, 5],
            )
            for k in range(rows.shape[1]):
                value = rows[i, k] + 1e-100  # keeps a decay out of the slow subnormal numbers
                rows[i, k] = out = b0 * value + memory[s, 0, k]
                memory[s, 0, k] = b1 * value - a1 * out + memory[s, 1, k]
                memory[s, 1, k] = b2 * value - a2 * out
