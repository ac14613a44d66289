"""Following the tool through a corner, an entry or an exit: the law is held, and the engagement is fitted.

A Kalman filter, iterated once a revolution, follows the tool's angle and speed, the two ends of the arc, the
feed's direction and the feed itself, the last four with their rates. The feed is free because a control
reports it late. When all four have come to rest, the cut is locked on like any other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from chipwatch.mechanics import discs
from chipwatch.mechanics.geometry import TURN, Engagement
from chipwatch.numerics.compiled import Floats
from chipwatch.numerics.state import Stateful
from chipwatch.sensor.zero import Zero
from chipwatch.tracking import acceptance, arc_search, harmonics, kalman
from chipwatch.tracking.arc_search import ENTRIES, EXITS
from chipwatch.tracking.finder import LastCut
from chipwatch.tracking.fit import Fit, Window
from chipwatch.tracking.parameters import ANGLE, LAW, OFFSET, PATH, PHASE, RUNOUT, SIZE, SPEED
from chipwatch.tracking.rest import Rest
from chipwatch.tracking.revolution import ToothLoads, tooth_loads
from chipwatch.tracking.setup import Setup

Four = tuple[float, float, float, float]  # entry, exit, direction (rad), and the feed's logarithm


@dataclass(frozen=True)
class Limits:
    walk: Four = (0.03, 0.03, 0.008, 0.015)  # one sigma, a revolution
    rate_walk: Four = (0.025, 0.025, 0.015, 0.012)
    first: Four = (0.15, 0.15, 0.1, 0.1)  # one sigma at the start, and after a search; of the rates, half
    rate_kept: float = 0.9  # a revolution
    phase_walk: float = 0.003  # rad, a revolution; and the speed's, relative
    speed_walk: float = 3e-4
    first_phase: float = 0.02  # rad: a turn that is under way has misled the tracker
    first_speed: float = 0.003  # one sigma, relative, after air
    feed_sigma: float = 0.35  # of its logarithm, about the announced feed
    feed_range: float = 1.6  # beyond that, the force is not this cut's
    iterations: int = 4
    longest_step: float = 0.3  # rad
    converged_chi2: float = 6.0
    # Share of the force's power, beyond twice the usual misfit: the arc is searched for.
    searched: float = 0.02
    unexplained: float = 0.2  # the same: the revolution is not followed
    starts: int = 2
    phase_sigmas: float = 4.0  # and the next: how far a start may put the spindle from where it must be
    phase_rad: float = 0.3
    numbering_kept: float = 0.8  # a revolution, of the evidence on which tooth is which
    numbering_chi2: float = 16.0
    numbered_chi2: float = 100.0  # against every other numbering: it is then settled
    judged_arc_rad: float = 0.35  # on a narrower arc the teeth's loads say nothing of breakage


LIMITS = Limits()
_FITTED = np.r_[ANGLE, PATH]
_PATH, _RATES = slice(2, 6), slice(6, 10)  # of the state, which begins with phase and speed
_ENTRY, _EXIT, _TURNED, _FEED = range(2, 6)


class Belief(NamedTuple):
    mean: Floats
    covariance: Floats


class Outcome(NamedTuple):
    followed: bool
    lost_tooth: int | None


class Followed(NamedTuple):
    fit: Fit
    belief: Belief


def _excess(fit: Fit, last: LastCut) -> float:
    """The misfit that is not usual for this tool, over the force's power."""
    return fit.model_error / (fit.force_rms**2 + 1e-30) - 2 * last.model_error


def _is_explained(fit: Fit, last: LastCut) -> bool:
    """Some sliver of an arc fits any noise, so the force must stand out from that."""
    shows = fit.force_rms**2 * fit.window.independent > acceptance.LIMITS.chance_chi2 * fit.white
    return shows and _excess(fit, last) <= LIMITS.unexplained


class PathFollower(Stateful):
    """The path stands at the middle of the last revolution, and the phase at its start."""

    STATE = ("mean", "covariance", "rest", "numbering", "followed", "offset", "samples", "numbered", "power")

    def __init__(self) -> None:
        self.mean, self.covariance, self.offset = np.zeros(10), np.eye(10), np.zeros(3)
        self.rest, self.followed = Rest(), 0  # revolutions
        self.samples = 0  # of the last revolution
        self.power = 0.0  # measured over predicted, in the last revolution that was not followed
        self.numbering, self.numbered = np.zeros((2, 3)), False  # normal equations for the run-out; settled

    @classmethod
    def after_air(
        cls, setup: Setup, last: LastCut, speed_sigma: float = LIMITS.first_speed
    ) -> "PathFollower":
        self, speed, first = cls(), last.speed_ratio * setup.geometry.step_rad, np.array(LIMITS.first)
        self.mean[SPEED], self.mean[_PATH], self.rest = speed, _stated(setup), Rest(from_air=True)
        self.covariance = np.diag(np.r_[math.pi, speed_sigma * speed, first, first / 2] ** 2)
        return self

    @classmethod
    def after(cls, setup: Setup, belief: kalman.Belief) -> "PathFollower":
        """From the tracker's belief at the start of the revolution that is to be followed first."""
        self, first = cls(), np.array(LIMITS.first) / 2
        self.mean[:2], self.mean[_PATH] = belief.applied[ANGLE], _stated(setup) + belief.applied[PATH]
        own = np.sqrt(belief.covariance.diagonal()[ANGLE]) + LIMITS.first_phase * np.array(
            [1, 0.3 / setup.revolution]
        )
        self.covariance = np.diag(np.r_[own, first, first / 2] ** 2)
        self.offset, self.followed, self.numbered = belief.applied[OFFSET].copy(), 1, True
        return self

    def engagement(self, setup: Setup, samples: int) -> Engagement:
        """So many samples after the last revolution."""
        ahead = 0.5 + samples / setup.revolution
        entry, exit, turned, _ = (self.mean[_PATH] + ahead * self.mean[_RATES]).tolist()
        entry = min(max(entry, 0.0), math.pi)
        return setup.geometry.engagement._replace(
            entry=entry, exit=min(max(exit, entry), math.pi), turned=turned
        )

    def _predicted(self, samples: int) -> Belief:
        motion = np.eye(10)
        motion[PHASE, SPEED], motion[_PATH, _RATES], motion[_RATES, _RATES] = (
            samples,
            np.eye(4),
            LIMITS.rate_kept * np.eye(4),
        )
        walks = np.r_[LIMITS.phase_walk, LIMITS.speed_walk * self.mean[SPEED], LIMITS.walk, LIMITS.rate_walk]
        mean = motion @ self.mean
        mean[PHASE] %= TURN
        return Belief(_bounded(mean), motion @ self.covariance @ motion.T + np.diag(walks**2))

    def follow(
        self, window: Window, last: LastCut, lost_tooth: Callable[[ToothLoads], int | None] = lambda _: None
    ) -> Outcome:
        """Fit one revolution. If no engagement explains it, or a tooth is missing, the filter coasts."""
        window, prior, self.samples = (
            replace(window, offset=self.offset),
            self._predicted(self.samples),
            len(window.ok),
        )
        phase_sigma = math.sqrt(prior.covariance[PHASE, PHASE])
        tried = [_refine(window, last, prior)] if phase_sigma < LIMITS.phase_rad else []
        if tried and self.followed and not self._renumbers(tried[0].fit, prior, tried[0].belief):
            fit = tried[0].fit
            wide = prior.mean[_EXIT] - prior.mean[_ENTRY] > LIMITS.judged_arc_rad
            if (
                wide
                and (tooth := lost_tooth(tooth_loads(fit.rows, fit.linear, fit.weights.samples))) is not None
            ):
                return self._coast(prior, tooth)
        if not tried or _excess(tried[0].fit, last) > LIMITS.searched:
            tried += [_refine(window, last, start) for start in _starts(window, last, prior)]
        best = min(tried, key=lambda each: _cost(each, prior, window), default=None)
        if not best or not _is_explained(best.fit, last) or not (self.followed or _is_a_cut(best)):
            self.power = acceptance.power(
                Fit(window, _parameters(window.setup, window.offset, last, prior.mean))
            )
            return self._coast(prior, None)
        self.mean, self.covariance = best.belief
        self.followed += 1
        self.rest.note(window, self.mean[_PATH].copy(), np.sqrt(self.covariance.diagonal()[_PATH]))
        return Outcome(True, None)

    def _coast(self, prior: Belief, tooth: int | None) -> Outcome:
        self.mean, self.covariance = prior
        self.rest.interrupt()
        return Outcome(False, tooth)

    def _renumbers(self, fit: Fit, *beliefs: Belief) -> bool:
        """After air the angle is known only to a tooth. The run-out tells which, and `beliefs` are mended."""
        matrix, vector = fit.equations(fit.weights)
        self.numbering = LIMITS.numbering_kept * self.numbering + np.column_stack(
            [matrix[RUNOUT, RUNOUT], vector[RUNOUT]]
        )
        period, runout = fit.window.setup.geometry.period, complex(*fit.parameters[RUNOUT])
        shifts = np.arange(1 if fit.window.encoder or self.numbered else round(TURN / period)) * period
        moved = runout * (np.exp(1j * shifts) - 1)
        steps = np.array([moved.real, moved.imag])
        gains = 2 * self.numbering[:, 2] @ steps - (steps * (self.numbering[:, :2] @ steps)).sum(axis=0)
        self.numbered |= bool(gains[1:].max(initial=-math.inf) < -LIMITS.numbered_chi2)
        if gains.max() <= LIMITS.numbering_chi2:
            return False
        for belief in beliefs:
            belief.mean[PHASE] -= shifts[gains.argmax()]
        self.numbering = np.zeros((2, 3))
        return True

    def lock(
        self, setup: Setup, zero: Zero, saturation: Floats, last: LastCut, late_feed: bool
    ) -> Fit | None:
        """On the steady cut, if the path has come to rest."""
        if not self.rest.resting:
            return None
        parameters = _parameters(setup, self.offset, last, self.mean)
        return self.rest.lock(setup, zero, saturation, last, parameters, late_feed)


def _is_a_cut(followed: Followed) -> bool:
    """Of a force that has come out of air. A step of the zero would pass for a slot, but has no ripple."""
    fit, feed_mm = followed.fit, followed.fit.window.setup.cut.feed_per_tooth_mm
    explained = fit.variance - fit.misfit
    rippled = (
        explained * fit.window.independent > acceptance.LIMITS.chance_chi2 * fit.white
        and explained > fit.model_error
    )
    return rippled and abs(followed.belief.mean[_FEED] - math.log(feed_mm)) < LIMITS.feed_range


def _stated(setup: Setup) -> Floats:
    """The setup's path, with the feed in mm, since the announced one changes."""
    return np.asarray(setup.geometry.path + np.array([0, 0, 0, math.log(setup.cut.feed_per_tooth_mm)]))


def _bounded(mean: Floats) -> Floats:
    mean[_ENTRY] = min(max(mean[_ENTRY], 0.0), math.pi - 2 * discs.NARROWEST)
    mean[_EXIT] = min(max(mean[_EXIT], mean[_ENTRY] + 2 * discs.NARROWEST), math.pi)
    if mean[_ENTRY] == 0:
        mean[_RATES][discs.ENTRY] = max(mean[_RATES][discs.ENTRY], 0.0)
    if mean[_EXIT] == math.pi:
        mean[_RATES][discs.EXIT] = min(mean[_RATES][discs.EXIT], 0.0)
    return mean


def _parameters(setup: Setup, offset: Floats, last: LastCut, mean: Floats) -> Floats:
    parameters = np.zeros(SIZE)
    parameters[ANGLE], parameters[PATH] = mean[:2], mean[_PATH] - _stated(setup)
    parameters[RUNOUT], parameters[LAW], parameters[OFFSET] = last.runout_mm, last.law, offset
    return parameters


def _refine(window: Window, last: LastCut, prior: Belief) -> Followed:
    """Gauss-Newton, with the prior as one more measurement."""
    mean, information = prior.mean.copy(), np.linalg.inv(prior.covariance)
    for _ in range(LIMITS.iterations):
        fit = Fit(
            window,
            _parameters(window.setup, window.offset, last, mean),
            mean[_RATES] / window.setup.revolution,
        )
        own, gradient = fit.equations(fit.weights), information @ (prior.mean - mean)
        matrix = information.copy()
        matrix[:6, :6] += own.matrix[np.ix_(_FITTED, _FITTED)]
        gradient[:6] += own.vector[_FITTED]
        covariance = np.linalg.inv(matrix)
        step = covariance @ gradient
        for at, room in ((_ENTRY, -mean[_ENTRY]), (_EXIT, math.pi - mean[_EXIT])):
            if (step[at] < room) if at == _ENTRY else (step[at] > room):  # the rest makes up for that
                step += covariance[at] / covariance[at, at] * (room - step[at])
        mean = _bounded(mean + step * min(1.0, LIMITS.longest_step / (np.abs(step[_PATH]).max() + 1e-12)))
        if step @ gradient < LIMITS.converged_chi2:
            break
    return Followed(fit, Belief(mean, covariance))


def _cost(followed: Followed, prior: Belief, window: Window) -> float:
    """Twice the negative log-likelihood. A jump of the path is as unlikely as its size in `first` sigmas."""
    fit, mean = followed.fit, followed.belief.mean
    jump = np.abs(mean[_PATH] - prior.mean[_PATH]) / LIMITS.first * (prior.covariance[PHASE, PHASE] < 1)
    feed = (mean[_FEED] - _stated(window.setup)[discs.FEED]) / LIMITS.feed_sigma
    values = min(
        2 * window.independent, 2 * window.setup.model_error_values * fit.misfit / (fit.model_error + 1e-30)
    )
    return float(values * math.log(fit.misfit + 1e-30) + 2 * jump.sum() + feed**2)


def _starts(window: Window, last: LastCut, prior: Belief) -> list[Belief]:
    setup, speed, first = window.setup, float(prior.mean[SPEED]), np.array(LIMITS.first)
    found, period, feed = harmonics.analyse(window, speed), setup.geometry.period, setup.cut.feed_per_tooth_mm
    arcs = arc_search.search(setup, found, np.array(last.law), feed)
    log_feeds = np.log(np.abs(arcs.gains) + 1e-30) / (1 - min(np.array(last.law)[1], 0.5))
    turns = np.angle(arcs.gains)
    slips = (
        arcs.shifts - turns - (0.0 if window.encoder else prior.mean[PHASE]) + period / 2
    ) % period - period / 2
    allowed = LIMITS.phase_rad + LIMITS.phase_sigmas * math.sqrt(prior.covariance[PHASE, PHASE]) * (
        not window.encoder
    )
    power = float(arcs.explained.max())
    scores = arcs.explained - (LIMITS.searched * power / 4) * (log_feeds / LIMITS.feed_sigma) ** 2
    starts = []
    for arc, shift in arc_search.best(np.where(np.abs(slips) < allowed, scores, -np.inf), LIMITS.starts):
        mean, covariance = prior.mean.copy(), np.diag(np.r_[0, 0, first, first / 2] ** 2)
        turn = prior.mean[_TURNED] + (turns[arc, shift] - prior.mean[_TURNED] + math.pi) % TURN - math.pi
        mean[_PATH], mean[_RATES] = (
            (ENTRIES[arc], EXITS[arc], turn, math.log(feed) + log_feeds[arc, shift]),
            0,
        )
        covariance[:2, :2] = prior.covariance[:2, :2]
        if covariance[PHASE, PHASE] > LIMITS.phase_rad**2 / 9:
            mean[PHASE] += slips[arc, shift]
            covariance[:2, :2] = np.diag([LIMITS.phase_rad**2 / 4, covariance[SPEED, SPEED]])
        starts.append(Belief(mean, covariance))
    return starts
