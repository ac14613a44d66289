"""The sum over teeth and discs, for each sample.

A sample's *row* holds all that later stages need of the geometry. With P, Q and U the sums of the law's
polynomial weighted by -cos φ, sin φ and 1, and t, r, a the three directions' levels and shapes,

    Fx = t(P) - r(Q)        Fy = t(Q) + r(P)        Fz = a(U)

In the edge frame P = U and Q = 0, so that the same equations give Ft and Fr.
"""

import math

import numpy as np

from chipwatch.compiled import Floats, kernel, long_kernel, vector_kernel
from chipwatch.mechanics.laws import TERMS, polynomial

# Columns of a row.
P, Q, U = 0, TERMS, 2 * TERMS
BY_ANGLE = 3 * TERMS  # dFx, dFy per radian
BY_RUNOUT = BY_ANGLE + 2  # dFx, dFy per mm of the first, then of the second component
ONE = BY_RUNOUT + 4  # what the amplifier's zero is multiplied by
MEASURED = ONE + 1  # x, y, z
TEETH = MEASURED + 3  # Fx, Fy, Ft of each tooth

# Last axis of `elements` [tooth, disc]; COS and SIN are of its angle behind the tool's.
COS, SIN, WIDTH, SIN_KAPPA = range(4)
# Entries of `settings`. Under THINNEST times h0 a chip is none: Kienzle's interpolation is poor there.
CHIP, SIDE, WALL, EDGE_WIDTH, THIN, THINNEST, EDGE_FRAME, FEED_COS, FEED_SIN, SETTINGS = range(10)


@kernel
def _node_weights(matrix: Floats, law: Floats, thin: float) -> Floats:
    """Weights of the powers that give Ft, Fr, h dFt/dh and h dFr/dh of one disc.

    dF/dh is unbounded as h goes to 0, so under `thin` times h0 the secant from 0 stands in for it. The
    last row holds those two secants, per unit width.
    """
    weights = np.zeros((5, TERMS))
    for direction in range(2):
        for k in range(TERMS):
            value = 0.0
            for n in range(TERMS - 1, -1, -1):
                value = value * (law[2 * direction + 1] - 0.5) + matrix[n, k]
            weights[direction, k] = law[2 * direction] * value
            weights[2 + direction, k] = law[2 * direction] * value * k / (TERMS - 1)
            weights[4, direction] += weights[direction, k] * thin ** (k / (TERMS - 1) - 1)
    return weights


@vector_kernel
def _sum_discs(
    elements: Floats,
    feeds: Floats,
    radii: Floats,
    settings: Floats,
    weights: Floats,
    cos: float,
    sin: float,
    sums: Floats,
    rows: Floats,
    i: int,
) -> float:
    """Add one tool angle to `sums` [3, TERMS] and to row i. Returns the summed chip thickness."""
    teeth, h0, side, edge = elements.shape[0], settings[CHIP], settings[SIDE], settings[EDGE_WIDTH]
    total = 0.0
    for j in range(teeth):
        for d in range(elements.shape[1]):
            s = sin * elements[j, d, COS] - cos * elements[j, d, SIN]
            c = cos * elements[j, d, COS] + sin * elements[j, d, SIN]
            inside = side * c - settings[WALL]
            if s <= 0 or inside < -edge * s:
                continue
            h, leader, feed = math.inf, j, 0.0
            for back in range(teeth):  # the surface was left by whichever earlier tooth cut deepest
                k = j - 1 - back if back < j else j - 1 - back + teeth
                candidate = feeds[j, back] * s + radii[j, d] - radii[k, d]
                if candidate < h:
                    h, leader, feed = candidate, k, feeds[j, back]
            h *= elements[j, d, SIN_KAPPA]
            if h < settings[THINNEST] * h0:
                continue
            p, q = 1.0, 0.0
            if not settings[EDGE_FRAME]:
                p = -c * settings[FEED_COS] - s * settings[FEED_SIN]
                q = s * settings[FEED_COS] - c * settings[FEED_SIN]
            root, power = math.sqrt(math.sqrt(math.sqrt(h / h0))), elements[j, d, WIDTH] * h0
            engaged = 1.0 if inside >= 0 else 0.0
            ft = fr = dt = dr = 0.0
            for k in range(TERMS):
                ft += weights[0, k] * power
                fr += weights[1, k] * power
                dt += weights[2, k] * power
                dr += weights[3, k] * power
                sums[0, k] += engaged * p * power
                sums[1, k] += engaged * q * power
                sums[2, k] += engaged * power
                power *= root
            fx, fy = ft * p - fr * q, ft * q + fr * p
            if inside < edge * s:  # the step at the wall, spread out so that it has a slope
                rows[i, BY_ANGLE] -= side * fx / (2 * edge)
                rows[i, BY_ANGLE + 1] -= side * fy / (2 * edge)
            if inside < 0:
                continue
            total += h
            per_chip = elements[j, d, SIN_KAPPA] / h
            if h < settings[THIN] * h0:
                dt, dr = weights[4, 0], weights[4, 1]
                per_chip = elements[j, d, SIN_KAPPA] * elements[j, d, WIDTH]
            dx, dy = (dt * p - dr * q) * per_chip, (dt * q + dr * p) * per_chip
            turning = 1.0 - settings[EDGE_FRAME]
            rows[i, BY_ANGLE] += dx * feed * c + turning * fy
            rows[i, BY_ANGLE + 1] += dy * feed * c - turning * fx
            for k in range(2):
                change = elements[j, d, COS + k] - elements[leader, d, COS + k]
                rows[i, BY_RUNOUT + 2 * k] += dx * change
                rows[i, BY_RUNOUT + 2 * k + 1] += dy * change
            rows[i, TEETH + 3 * j] += fx
            rows[i, TEETH + 3 * j + 1] += fy
            rows[i, TEETH + 3 * j + 2] += ft
    return total


@vector_kernel
def _to_polynomials(matrix: Floats, sums: Floats, rows: Floats, i: int) -> None:
    for n in range(TERMS):
        p = q = u = 0.0
        for k in range(TERMS):
            p += matrix[n, k] * sums[0, k]
            q += matrix[n, k] * sums[1, k]
            u += matrix[n, k] * sums[2, k]
        rows[i, P + n], rows[i, Q + n], rows[i, U + n] = p, q, u
    for k in range(TERMS):
        sums[0, k] = sums[1, k] = sums[2, k] = 0.0


@long_kernel
def fill_rows(
    elements: Floats,
    feeds: Floats,
    settings: Floats,
    matrix: Floats,
    lost: int,
    runout: Floats,
    law: Floats,
    angles: Floats,
    rows: Floats,
    chips: Floats,
) -> None:
    """Write a row and the summed chip thickness (mm) for each tool angle (rad).

    `feeds` [tooth, n] is the advance since the n+1-th tooth before; `lost` has a bit for each tooth gone.
    `law` serves the slopes and the teeth's forces only.
    """
    radii = np.empty((elements.shape[0], elements.shape[1]))
    for j in range(elements.shape[0]):
        for d in range(elements.shape[1]):
            offset = runout[0] * elements[j, d, COS] + runout[1] * elements[j, d, SIN]
            radii[j, d] = -1e3 if lost >> j & 1 else offset
    weights, sums = _node_weights(matrix, law, settings[THIN]), np.zeros((3, TERMS))
    for i in range(angles.size):
        for k in range(rows.shape[1]):
            rows[i, k] = 0.0
        cos, sin = math.cos(angles[i]), math.sin(angles[i])
        chips[i] = _sum_discs(elements, feeds, radii, settings, weights, cos, sin, sums, rows, i)
        if chips[i] > 0:
            _to_polynomials(matrix, sums, rows, i)


@kernel
def force(rows: Floats, i: int, law: Floats) -> tuple[float, float, float]:
    """Row i's force for `law`, the (level, shape) of each direction."""
    x = law[0] * polynomial(rows, i, P, law[1])[0] - law[2] * polynomial(rows, i, Q, law[3])[0]
    y = law[0] * polynomial(rows, i, Q, law[1])[0] + law[2] * polynomial(rows, i, P, law[3])[0]
    return x, y, law[4] * polynomial(rows, i, U, law[5])[0]


@kernel
def forces(rows: Floats, law: Floats) -> Floats:
    """`force` of every row, as [sample, 3]."""
    out = np.empty((rows.shape[0], 3))
    for i in range(rows.shape[0]):
        out[i, 0], out[i, 1], out[i, 2] = force(rows, i, law)
    return out
