"""The sum over teeth and discs, for each sample.

A sample's *row* holds all that later stages need of the geometry. With P, Q and U the sums of the law's
polynomial weighted by -cos φ, sin φ and 1, and t, r, a the three directions' kc values and exponents,

    Fx = t(P) - r(Q)        Fy = t(Q) + r(P)        Fz = a(U)

In the edge frame P = U and Q = 0, so that the same equations give Ft and Fr.
"""

import math
from typing import NamedTuple

import numpy as np

from chipwatch.config import MAX_DISCS
from chipwatch.mechanics.laws import TERMS, polynomial
from chipwatch.numerics.compiled import Floats, Matrix, Stack, Vector, inner, kernel, vector_inner

# Columns of a row.
P, Q, U = 0, TERMS, 2 * TERMS
BY_ANGLE = 3 * TERMS  # dFx, dFy per radian
BY_RUNOUT = BY_ANGLE + 2  # dFx, dFy per mm of the first, then of the second component
BY_PATH = BY_RUNOUT + 4  # the same for each of the four entries of a `path`
ONE = BY_PATH + 8  # what the amplifier's zero is multiplied by
MEASURED = ONE + 1  # x, y, z
RINGING = MEASURED + 3  # what the dynamometer adds to Fx and Fy
TEETH = RINGING + 2  # Fx, Fy, Ft of each tooth

# Last axis of `elements` [tooth, disc]; COS and SIN are of its angle behind the tool's, and RADIUS
# is over that of the topmost disc.
COS, SIN, WIDTH, SIN_KAPPA, RADIUS = range(5)
# Entries of `settings`. Under THINNEST times h0 a chip is none: Kienzle's interpolation is poor there.
# SPREAD is how far a tooth's discs lie about its middle, and DIRECTION that of the feed before any turn.
CHIP, EDGE_WIDTH, THIN, THINNEST, EDGE_FRAME, DIRECTION, SPREAD, SETTINGS = range(8)
# Entries of a `path`: where an edge enters and leaves the work, how far the feed has turned (all rad), and
# the logarithm of the feed over the stated one.
ENTRY, EXIT, TURNED, FEED = range(4)
NARROWEST = 0.02  # rad, of an arc
# Where the lists start, each with a value a disc, in two flat arrays. The compiler fills the vector lanes
# only if it knows that the lists cannot overlap, so their distance is a constant.
_LANES, _LIST = 4, MAX_DISCS + 8
# In a tooth's `edge`: its elements, and how far run-out moves them outwards.
_EDGE_COS, _EDGE_SIN, _WIDTH, _SCALE, _REACH, _RADIUS, _EDGE = range(0, 7 * _LIST, _LIST)
# In the `cut`: the chip, and the feed behind it, and how it moves with the run-out's components, are over h0;
# _ENTERED and _REMAINING are negative beyond the walls.
_H, _COS, _SIN, _AREA, _ENTERED, _REMAINING, _FEED, _BY_FIRST, _BY_SECOND, _CUT = range(0, 10 * _LIST, _LIST)

Nine = tuple[float, float, float, float, float, float, float, float, float]


class Cutter(NamedTuple):
    """A tool in its cut.

    `feeds` [tooth, n] is the advance since the n+1-th tooth before; `lost` has a bit for each tooth gone.
    `middles` is how far the middle of each tooth is behind the tool angle.
    """

    elements: Stack
    feeds: Matrix
    middles: Vector
    settings: Vector
    matrix: Matrix
    path: Vector
    lost: int


class _Instant(NamedTuple):
    """The path at one sample. The arc's ends stand as cosines, which makes them straight walls."""

    entry: float
    exit: float
    feed_cos: float
    feed_sin: float
    feed: float
    middle: float
    half: float


@inner
def _instant(settings: Floats, path: Floats, rates: Floats, since: float) -> _Instant:
    entry = min(max(path[ENTRY] + since * rates[ENTRY], 0.0), math.pi - NARROWEST)
    exit = min(max(path[EXIT] + since * rates[EXIT], entry + NARROWEST), math.pi)
    direction, feed = (
        settings[DIRECTION] + path[TURNED] + since * rates[TURNED],
        path[FEED] + since * rates[FEED],
    )
    half = (exit - entry) / 2 + settings[SPREAD]
    return _Instant(
        math.cos(entry),
        math.cos(exit),
        math.cos(direction),
        math.sin(direction),
        math.exp(feed),
        (entry + exit) / 2,
        half,
    )


@inner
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


@inner
def _edges(elements: Floats, runout: Floats, lost: int, h0: float, count: int) -> Floats:
    """Each tooth's `edge`, padded to `count` discs with some that never cut."""
    edges = np.empty((elements.shape[0], _EDGE))
    for j in range(elements.shape[0]):
        for d in range(count):
            real = d < elements.shape[1]
            cos, sin = (elements[j, d, COS], elements[j, d, SIN]) if real else (0.0, 0.0)
            edges[j, _EDGE_COS + d], edges[j, _EDGE_SIN + d] = cos, sin
            edges[j, _WIDTH + d] = elements[j, d, WIDTH] * h0 if real else 0.0
            edges[j, _SCALE + d] = elements[j, d, SIN_KAPPA] / h0 if real else 0.0
            edges[j, _REACH + d] = elements[j, d, RADIUS] if real else 1.0
            edges[j, _RADIUS + d] = -1e3 if lost >> j & 1 else runout[0] * cos + runout[1] * sin
    return edges


@vector_inner
def _engage(
    edges: Floats,
    feeds: Floats,
    settings: Floats,
    now: _Instant,
    j: int,
    cos: float,
    sin: float,
    count: int,
    cut: Floats,
) -> tuple[int, int]:
    """Fill in `cut` for tooth j. Returns the span of its discs that cut or are at the wall, in whole vectors.

    The other discs get no area.
    """
    teeth, own = edges.shape[0], edges[j]
    for d in range(count):
        cut[_SIN + d] = sin * own[_EDGE_COS + d] - cos * own[_EDGE_SIN + d]
        cut[_COS + d] = cos * own[_EDGE_COS + d] + sin * own[_EDGE_SIN + d]
        cut[_H + d] = math.inf
    for back in range(teeth):  # the surface was left by whichever earlier tooth cut deepest
        other, feed = edges[j - 1 - back], feeds[j, back] * now.feed
        for d in range(count):
            h = feed * cut[_SIN + d] + (own[_RADIUS + d] - other[_RADIUS + d])
            by_first = own[_EDGE_COS + d] - other[_EDGE_COS + d]
            by_second = own[_EDGE_SIN + d] - other[_EDGE_SIN + d]
            if h < cut[_H + d]:
                cut[_H + d], cut[_FEED + d] = h, feed
                cut[_BY_FIRST + d], cut[_BY_SECOND + d] = by_first, by_second
    edge, thinnest = settings[EDGE_WIDTH], settings[THINNEST]
    first, stop = count, 0
    for d in range(count):
        s, c, scale = cut[_SIN + d], cut[_COS + d], own[_SCALE + d]
        h, area = cut[_H + d] * scale, own[_WIDTH + d]
        entered, remaining = now.entry / own[_REACH + d] - c, c - now.exit / own[_REACH + d]
        cuts = (s > 0) & (min(entered, remaining) >= -edge * s) & (h >= thinnest)
        cut[_H + d], cut[_AREA + d] = h if cuts else 1.0, area if cuts else 0.0
        cut[_ENTERED + d], cut[_REMAINING + d] = entered if cuts else -1.0, remaining
        cut[_FEED + d] *= scale
        cut[_BY_FIRST + d] *= scale
        cut[_BY_SECOND + d] *= scale
        first, stop = min(first, d if cuts else count), max(stop, d + 1 if cuts else 0)
    return first & -_LANES, (stop + _LANES - 1) & -_LANES


@vector_inner
def _powers(r: float) -> Nine:
    r2 = r * r
    r3, r4 = r2 * r, r2 * r2
    return 1.0, r, r2, r3, r4, r4 * r, r4 * r2, r4 * r3, r4 * r4


@vector_inner
def _weighted(w: Floats, n: int, x: Nine) -> float:
    low = w[n, 0] * x[0] + w[n, 1] * x[1] + w[n, 2] * x[2] + w[n, 3] * x[3] + w[n, 4] * x[4]
    return float(low + w[n, 5] * x[5] + w[n, 6] * x[6] + w[n, 7] * x[7] + w[n, 8] * x[8])


@vector_inner
def _plus(t: Nine, a: float, x: Nine) -> Nine:
    low = (t[0] + a * x[0], t[1] + a * x[1], t[2] + a * x[2], t[3] + a * x[3], t[4] + a * x[4])
    return (*low, t[5] + a * x[5], t[6] + a * x[6], t[7] + a * x[7], t[8] + a * x[8])


@vector_inner
def _sum_tooth(
    cut: Floats,
    count: int,
    settings: Floats,
    now: _Instant,
    weights: Floats,
    j: int,
    sums: Floats,
    rows: Floats,
    i: int,
) -> float:
    """Add `count` discs of tooth j to `sums` [3, TERMS] and to row i. Returns their summed chip over h0.

    The loop has no branch and no store, and keeps its sums in tuples, so that the discs fill the lanes.
    """
    turning, edge, thin = 1.0 - settings[EDGE_FRAME], settings[EDGE_WIDTH], settings[THIN]
    feed_cos, feed_sin, step = turning * now.feed_cos, turning * now.feed_sin, 1 / (2 * edge)
    secant_t, secant_r = weights[4, 0], weights[4, 1]
    by_p = by_q = by_one = rest = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    total = entry_x = entry_y = exit_x = exit_y = feed_x = feed_y = 0.0
    for e in range(count):
        h, c, s, area = cut[_H + e], cut[_COS + e], cut[_SIN + e], cut[_AREA + e]
        entered, remaining = cut[_ENTERED + e], cut[_REMAINING + e]
        p, q = 1.0 - turning - c * feed_cos - s * feed_sin, s * feed_cos - c * feed_sin
        x, engaged = _powers(math.sqrt(math.sqrt(math.sqrt(h)))), 1.0 if min(entered, remaining) >= 0 else 0.0
        by_p, by_q = _plus(by_p, engaged * area * p, x), _plus(by_q, engaged * area * q, x)
        by_one, total = _plus(by_one, engaged * area, x), total + engaged * h
        ft, fr = _weighted(weights, 0, x), _weighted(weights, 1, x)
        fx, fy = ft * p - fr * q, ft * q + fr * p
        # The step at a wall is spread out, so that it has a slope.
        at_entry, at_exit = area if entered < edge * s else 0.0, area if remaining < edge * s else 0.0
        entry_x, entry_y = entry_x + at_entry * fx, entry_y + at_entry * fy
        exit_x, exit_y = exit_x + at_exit * fx, exit_y + at_exit * fy
        slope_t, slope_r = _weighted(weights, 2, x) / h, _weighted(weights, 3, x) / h
        dt, dr = secant_t if h < thin else slope_t, secant_r if h < thin else slope_r
        dx, dy = dt * p - dr * q, dt * q + dr * p
        a, first, second = cut[_FEED + e] * c, cut[_BY_FIRST + e], cut[_BY_SECOND + e]
        by_feed = engaged * area * cut[_FEED + e] * s
        feed_x, feed_y = feed_x + by_feed * dx, feed_y + by_feed * dy
        terms = (dx * a, dy * a, dx * first, dy * first, dx * second, dy * second, fx, fy, ft)
        rest = _plus(rest, engaged * area, terms)
    for k in range(TERMS):
        sums[0, k] += by_p[k]
        sums[1, k] += by_q[k]
        sums[2, k] += by_one[k]
    into, out = step if now.entry < 1 else 0.0, step if now.exit > -1 else 0.0  # where the chip ends, no wall
    turned_x, turned_y = rest[0] + into * entry_x - out * exit_x, rest[1] + into * entry_y - out * exit_y
    rows[i, BY_ANGLE] += turned_x + turning * rest[7]
    rows[i, BY_ANGLE + 1] += turned_y - turning * rest[6]
    by_path = (
        -step * entry_x,
        -step * entry_y,
        step * exit_x,
        step * exit_y,
        turned_x,
        turned_y,
        feed_x,
        feed_y,
    )
    for k in range(8):
        rows[i, BY_PATH + k] += by_path[k]
    for k in range(4):
        rows[i, BY_RUNOUT + k] += rest[2 + k]
    for k in range(3):
        rows[i, TEETH + 3 * j + k] = rest[6 + k]
    return total


@vector_inner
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


@kernel
def fill_rows(
    cutter: Cutter,
    runout: Vector,
    law: Vector,
    moved: Vector,
    rates: Vector,
    angles: Vector,
    rows: Matrix,
    chips: Vector,
) -> None:
    """Write a row and the summed chip thickness (mm) for each tool angle (rad).

    `law` serves the slopes and the teeth's forces only. The cutter's path has `moved` by the middle sample,
    and moves by `rates` with each. A turn of the feed moves the chip along the tool angle, and the force too.
    """
    elements, feeds, middles, settings, matrix, stated, lost = cutter
    path = np.empty(4)
    for k in range(4):
        path[k] = stated[k] + moved[k]
    count = (elements.shape[1] + _LANES - 1) & -_LANES
    edges, cut = _edges(elements, runout, lost, settings[CHIP], count), np.zeros(_CUT)
    weights, sums = _node_weights(matrix, law, settings[THIN]), np.zeros((3, TERMS))
    now, moving = (
        _instant(settings, path, rates, 0.0),
        rates[0] != 0 or rates[1] != 0 or rates[2] != 0 or rates[3] != 0,
    )
    for i in range(angles.size):
        since = i - (angles.size - 1) / 2
        if moving:
            now = _instant(settings, path, rates, since)
        for k in range(rows.shape[1]):
            rows[i, k] = 0.0
        angle = angles[i] + path[TURNED] + since * rates[TURNED]
        cos, sin = math.cos(angle), math.sin(angle)
        chips[i] = 0.0
        for j in range(elements.shape[0]):
            turns = (angle - middles[j] - now.middle) / (2 * math.pi)
            if abs(turns - math.floor(turns + 0.5)) * 2 * math.pi <= now.half:
                first, stop = _engage(edges, feeds, settings, now, j, cos, sin, count, cut)
                if stop:
                    chip = _sum_tooth(cut[first:], stop - first, settings, now, weights, j, sums, rows, i)
                    chips[i] += settings[CHIP] * chip
        if chips[i] > 0:
            _to_polynomials(matrix, sums, rows, i)


@kernel
def look_up(table: Matrix, table_chips: Vector, angles: Vector, rows: Matrix, chips: Vector) -> None:
    """As `fill_rows`, but interpolated between the rows of even steps of a revolution from 0 on."""
    steps = table.shape[0]
    for i in range(angles.size):
        position = angles[i] * steps / (2 * math.pi)
        first, share = math.floor(position) % steps, position - math.floor(position)
        second = (first + 1) % steps
        chips[i] = table_chips[first] + share * (table_chips[second] - table_chips[first])
        for k in range(rows.shape[1]):
            rows[i, k] = table[first, k] + share * (table[second, k] - table[first, k])


@inner
def force(rows: Floats, i: int, law: Floats) -> tuple[float, float, float]:
    """Row i's force for `law`, the (kc, exponent) of each direction."""
    if rows[i, U] == 0:  # no tooth cuts
        return 0.0, 0.0, 0.0
    x = law[0] * polynomial(rows, i, P, law[1])[0] - law[2] * polynomial(rows, i, Q, law[3])[0]
    y = law[0] * polynomial(rows, i, Q, law[1])[0] + law[2] * polynomial(rows, i, P, law[3])[0]
    return x, y, law[4] * polynomial(rows, i, U, law[5])[0]


@kernel
def forces(rows: Matrix, law: Vector) -> Floats:
    """`force` of every row, as [sample, 3]."""
    out = np.empty((rows.shape[0], 3))
    for i in range(rows.shape[0]):
        out[i, 0], out[i, 1], out[i, 2] = force(rows, i, law)
    return out
