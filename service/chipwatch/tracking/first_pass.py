"""A first law from a pass that never stood still, as a trochoid's first loop.

The force cannot tell a constant turn from another ratio of radial to tangential force. But the path can be
reckoned from the directions and the feed, and on a tool's first pass the arc ends on a face of the stock.
That face is taken to run along the stated feed direction, or square to it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chipwatch.mechanics import discs
from chipwatch.mechanics.laws import typical_law
from chipwatch.numerics.compiled import Floats
from chipwatch.numerics.linalg import inverse
from chipwatch.numerics.state import Stateful
from chipwatch.tracking import acceptance
from chipwatch.tracking.finder import LastCut
from chipwatch.tracking.fit import Fit, Window
from chipwatch.tracking.parameters import ANGLE, KC, LAW, PATH, PHASE, RUNOUT, SIZE, SPEED, keep_physical
from chipwatch.tracking.path import PathFollower
from chipwatch.tracking.setup import Setup


@dataclass(frozen=True)
class Limits:
    revolutions: tuple[int, int] = (5, 40)  # the fewest that will do, and the most that are kept
    first_kc: float = 1800.0  # N/mm², between aluminium and steel
    first_error: float = 0.03  # of the force's mean square, for a law that is only typical
    first_speed: float = 0.01  # one sigma, relative
    least_turn: float = 0.35  # rad; a straighter pass is left to the search for a steady cut
    bends: tuple[float, float, float] = (0.15, 0.15, 0.02)  # one sigma, in rad a revolution²: ends, direction
    iterations: int = 12
    longest_step: float = 0.15  # rad
    converged_chi2: float = 1.0
    wall_rad: float = 0.25  # from 0 and π, beyond which an end of the arc is on a wall
    wall_points: int = 4
    face_rad: float = 0.02  # one sigma of the face's direction, at best
    most_face_rad: float = 0.06
    point: float = 0.015  # of the radius: one sigma of a point on the wall, at best
    flat: float = 0.06  # the same: how far they may lie off a line
    unexplained: float = 0.03  # share of the force's mean square


LIMITS = Limits()
_SHARED = np.r_[ANGLE, RUNOUT, LAW]
_OWN = np.r_[PATH][: discs.FEED]  # of each revolution


class FirstLaw(NamedTuple):
    fits: list[Fit]  # of each revolution
    covariance: Floats  # of the law
    cut: LastCut


class FirstPass(Stateful):
    """Holds the revolutions from a tool's first contact, until it is in air again."""

    STATE = ("held", "feed_mm", "is_over")

    def __init__(self) -> None:
        self.held: list[Floats] = []
        self.feed_mm, self.is_over = 0.0, False

    def add(self, setup: Setup, samples: Floats, in_air: bool) -> list[Floats]:
        """Returns the pass, once: when it has ended."""
        (fewest, most), held, feed_mm = LIMITS.revolutions, self.held, setup.cut.feed_per_tooth_mm
        if held and (len(samples), feed_mm) != (len(held[0]), self.feed_mm):
            self.end()
        elif in_air:
            self.held, self.is_over = [], self.is_over or len(held) > fewest
            return held if self.is_over else []
        elif not self.is_over and len(held) < most:
            self.held, self.feed_mm = [*held, samples.copy()], feed_mm
        return []

    def end(self) -> None:
        self.held, self.is_over = [], True


def _followed(windows: list[Window], law: Floats) -> tuple[list[Window], Floats]:
    """The longest stretch that can be followed with this law, and the follower's state in each revolution."""
    setup = windows[0].setup
    guess = LastCut(law.item(0), LIMITS.first_error, [0.0, 0.0], [], None, law.tolist())
    best: tuple[int, list[Floats]] = 0, []
    states: list[Floats] = []
    for number, window in enumerate(windows):
        if not states:
            path = PathFollower.after_air(setup, guess, LIMITS.first_speed)
        states = [*states, path.mean.copy()] if path.follow(window, guess).followed else []
        if len(states) > len(best[1]):
            best = number + 1, states
    return windows[best[0] - len(best[1]) : best[0]], np.array(best[1])


def _face(setup: Setup, paths: Floats) -> tuple[float, float]:
    """By how much the wall that the arcs end on misses a usual direction, with its sigma."""
    radius = setup.tool.diameter_at(setup.cut.axial_depth_mm) / 2
    headings = np.exp(1j * paths[:, discs.TURNED])
    centres = (np.cumsum(headings) - headings / 2) * setup.cut.feed_per_tooth_mm * setup.tool.teeth / radius
    centres *= setup.revolution / setup.samples_per_turn
    ends = paths[:, :2]
    on_wall = np.abs(ends - math.pi / 2) < math.pi / 2 - LIMITS.wall_rad
    points = (centres[:, None] + 1j * headings[:, None] * np.exp(-1j * ends))[on_wall]
    if points.size < LIMITS.wall_points:
        return 0.0, math.inf
    points -= points.mean()
    angle = float(np.angle((points**2).sum())) / 2
    points *= np.exp(-1j * angle)
    off, along = math.sqrt(float(np.mean(points.imag**2))), float(np.linalg.norm(points.real))
    sigma = math.hypot(LIMITS.face_rad, max(off, LIMITS.point) / (along + 1e-9))
    return math.remainder(angle, math.pi / 2), sigma if off < LIMITS.flat else math.inf


def _fits(windows: list[Window], shared: Floats, paths: Floats) -> list[Fit]:
    setup, fits = windows[0].setup, []
    rates = np.pad(np.gradient(paths, axis=0), ((0, 0), (0, 1))) / setup.revolution
    for number, window in enumerate(windows):
        parameters = shared.copy()
        parameters[PHASE] += parameters[SPEED] * setup.revolution * number
        parameters[_OWN] = paths[number] - setup.geometry.path[: discs.FEED]
        fits.append(Fit(window, parameters, rates[number]))
    return fits


def _equations(fits: list[Fit], paths: Floats) -> tuple[Floats, Floats]:
    """For the shared parameters, and after them the paths."""
    setup, first = fits[0].window.setup, _SHARED.size
    matrix, vector = np.zeros((first + paths.size,) * 2), np.zeros(first + paths.size)
    for number, fit in enumerate(fits):
        slopes, own = np.zeros((SIZE, vector.size)), fit.equations(fit.weights)
        slopes[_SHARED, np.arange(first)], slopes[PHASE, SPEED] = 1, setup.revolution * number
        slopes[_OWN, first + 3 * number + np.arange(3)] = 1
        matrix += slopes.T @ own.matrix @ slopes
        vector += slopes.T @ own.vector
    mean, precision = fits[0].prior()
    matrix[:first, :first] += np.diag(precision[_SHARED])
    vector[:first] += (precision * (mean - fits[0].parameters))[_SHARED]
    bends = np.kron(np.diff(np.eye(len(paths)), 2, axis=0), np.diag(1 / np.array(LIMITS.bends)))
    matrix[first:, first:] += bends.T @ bends + np.eye(paths.size)
    vector[first:] -= bends.T @ bends @ paths.ravel()
    missed, sigma = _face(setup, paths)
    turn = np.r_[np.zeros(first), np.tile([0, 0, 1 / len(paths)], len(paths))]
    matrix += np.outer(turn, turn) / sigma**2
    vector -= turn * missed / sigma**2
    at_end = np.where(vector[first:].reshape(-1, 3) > 0, paths >= math.pi, paths <= 0) * [1e12, 1e12, 0]
    matrix[first:, first:] += np.diag(at_end.ravel())
    return matrix, vector


def first_law(windows: list[Window]) -> FirstLaw | None:
    """From a pass's revolutions. None unless it turned, ended on a flat face, and is fitted cleanly."""
    setup, law = windows[0].setup, typical_law(LIMITS.first_kc)
    for _ in range(2):  # the follower takes a wrong kc for another feed
        followed, states = _followed(windows, law)
        if len(followed) < LIMITS.revolutions[0] or np.ptp(states[:, 2 + discs.TURNED]) < LIMITS.least_turn:
            return None
        feed = float(np.median(states[:, 2 + discs.FEED])) - math.log(setup.cut.feed_per_tooth_mm)
        law[::2] *= math.exp(feed * (1 - law[1]))
    shared, paths = np.zeros(SIZE), states[:, 2 : 2 + discs.FEED].copy()
    paths[:, discs.TURNED] -= math.tau * round(paths[0, discs.TURNED] / math.tau)
    shared[LAW], shared[SPEED] = law, states[-1, SPEED]
    shared[PHASE] = states[-1, PHASE] - shared[SPEED] * setup.revolution * (len(states) - 1)
    for _ in range(LIMITS.iterations):
        fits = _fits(followed, shared, paths)
        matrix, vector = _equations(fits, paths)
        covariance = inverse(matrix)
        step = covariance @ vector
        if step @ vector < LIMITS.converged_chi2:
            break
        step *= min(1.0, LIMITS.longest_step / np.abs(step[_SHARED.size :]).max())
        shared[_SHARED] += step[: _SHARED.size]
        keep_physical(shared)
        paths += step[_SHARED.size :].reshape(-1, 3)
        paths[:, :2] = paths[:, :2].clip(0, math.pi)
    error = sum(fit.model_error for fit in fits) / sum(fit.force_rms**2 for fit in fits)
    missed, sigma = _face(setup, paths)
    plausible = acceptance.is_plausible(setup, complex(shared[KC], shared[KC + 2]))
    if not plausible or error > LIMITS.unexplained or max(abs(missed), sigma) > LIMITS.most_face_rad:
        return None
    ratio, loads = shared.item(SPEED) / setup.geometry.step_rad, [1.0] * setup.tool.teeth
    cut = LastCut(shared.item(KC), error, shared[RUNOUT].tolist(), loads, None, shared[LAW].tolist(), ratio)
    own = slice(_SHARED.size - 6, _SHARED.size)
    return FirstLaw(fits, covariance[own, own], cut)
