"""A followed path that has come to rest, and the lock on the steady cut that it leads to."""

import math
from dataclasses import dataclass, replace

import numpy as np

from chipwatch.mechanics.discs import FEED, TURNED
from chipwatch.mechanics.geometry import TURN
from chipwatch.numerics.compiled import Flags, Floats
from chipwatch.numerics.state import Stateful
from chipwatch.sensor.zero import Zero
from chipwatch.tracking import acceptance, engagement, hypotheses
from chipwatch.tracking.finder import LastCut
from chipwatch.tracking.fit import Fit, Window, converge, polish
from chipwatch.tracking.parameters import KC, LAW, OFFSET, PATH, PHASE, SPEED
from chipwatch.tracking.setup import Setup


@dataclass(frozen=True)
class Limits:
    revolutions: int = 6
    # That entry, exit, direction (rad) and the feed's logarithm may move by in those, beyond their noise.
    still: tuple[float, float, float, float] = (0.03, 0.03, 0.02, 0.02)
    still_sigmas: float = 4.0
    kept_revolutions: int = 14
    same_feed: float = 0.06  # of its logarithm, and a sigma: within this it is the announced one
    reported_feed: float = 0.025  # the same, and half a sigma, while the announced feed keeps changing
    message_s: float = 0.7  # that a control may take to report it
    usual_rad: float = (
        0.025  # and a sigma: so near the stated or the last direction, or square to it, is that
    )
    turn_by_wear: float = 1.0  # rad more, for each unit of the feed's logarithm
    same_arc_rad: float = 0.4  # of both ends: within this, the last arc stays unless another fits far better
    bent_exponent: float = 0.05  # by which keeping the old arc may move the exponent


LIMITS = Limits()
_LONG_AGO = 10**6  # revolutions


class Rest(Stateful):
    """The feed of a path is a logarithm, of mm."""

    STATE = (
        "recent", "sigmas", "held", "resting", "level", "level_age", "feed_mm", "feed_age",
        "from_air", "is_usual",
    )  # fmt: skip

    def __init__(self, from_air: bool = False) -> None:
        self.from_air, self.sigmas = from_air, np.zeros(4)
        self.level, self.level_age = (
            0.0,
            0,
        )  # the fitted less the announced feed, and for how many revolutions
        self.feed_mm, self.feed_age = 0.0, _LONG_AGO  # the announced feed, and since when
        self.is_usual = True  # the last lock's direction is, or else its ratio of the forces is the old one
        self.interrupt()

    def interrupt(self) -> None:
        self.recent: list[Floats] = []  # the last few paths, and the next are their samples
        self.held: list[Floats] = []
        self.resting = 0  # revolutions

    def note(self, window: Window, path: Floats, sigmas: Floats) -> None:
        """A slow turn shows only over many revolutions, so all that are kept must agree with the last few."""
        count, feed_mm = LIMITS.revolutions, window.setup.cut.feed_per_tooth_mm
        self.feed_age = self.feed_age + 1 if self.feed_mm in (0, feed_mm) else 0
        self.feed_mm, level = feed_mm, path.item(FEED) - math.log(feed_mm)
        if abs(level - self.level) > LIMITS.same_feed + 2 * sigmas[FEED]:
            self.level, self.level_age = level, 0
        self.level_age, self.sigmas = self.level_age + 1, sigmas
        self.recent = [*self.recent, path][-LIMITS.kept_revolutions :]
        self.held = [*self.held, window.samples][-count:]
        still = len(self.held) == count and self._is_still(self.recent[-count:]).all()
        self.resting = self.resting + 1 if still and self._is_still(self.recent)[TURNED] else 0

    def _is_still(self, paths: list[Floats]) -> Flags:
        half = len(paths) // 2
        moved = 2 * np.abs(np.sum(paths[-half:], axis=0) - np.sum(paths[:half], axis=0)) / half
        return np.asarray(moved < LIMITS.still + LIMITS.still_sigmas * self.sigmas / math.sqrt(half))

    def lock(
        self, setup: Setup, zero: Zero, saturation: Floats, last: LastCut, parameters: Floats, late_feed: bool
    ) -> Fit | None:
        """From the last revolution's `parameters`.

        If the force is not that of the announced feed, a message may be on its way. If none comes, the law
        has changed, and the direction is less sure: it is then taken to be a usual one if it can be.
        """
        entry, exit, turned, feed = np.mean(self.recent[-len(self.held) :], axis=0).tolist()
        feed -= math.log(setup.cut.feed_per_tooth_mm)
        differs = abs(feed) > LIMITS.same_feed + self.sigmas.item(FEED)
        may_be_told = late_feed or (
            feed < 0 and not self.from_air
        )  # the first corner brings the first message
        # While a control reports a slow-down, its next report is worth waiting for at a smaller difference.
        reporting = self.feed_age * setup.revolution_s < LIMITS.message_s
        unsure = differs or (reporting and abs(feed) > LIMITS.reported_feed + self.sigmas.item(FEED) / 2)
        waited = max(self.resting, self.level_age)  # fast wear moves the level, and noise breaks the rest
        if unsure and may_be_told and waited * setup.revolution_s < LIMITS.message_s:
            return None
        present = setup.geometry.engagement
        turned = self._direction(turned, present.turned, feed, differs)
        sure = len(self.recent) == LIMITS.kept_revolutions and self.resting > LIMITS.revolutions
        if not (self.is_usual or sure):
            return None
        setup = setup.engaged(present._replace(turned=round(math.remainder(turned, TURN), 9)))
        window = replace(Window.of(setup, self.held, zero, saturation), offset=parameters[OFFSET].copy())
        parameters[PHASE] += self.recent[-1][TURNED] - turned
        parameters[PHASE] -= parameters[SPEED] * (len(window.ok) - len(self.held[-1]))
        parameters[PATH] = 0
        parameters[LAW][::2] *= math.exp(feed * (1 - parameters[KC + 1]))
        self.resting, self.held = 0, self.held[LIMITS.revolutions // 2 :]
        fit = _over_best_arc(window, parameters, entry, exit, differs)
        fits = differs or acceptance.is_as_good(fit, last.model_error)
        if not (fits and acceptance.is_steady(fit) and acceptance.is_plausible(setup, fit.kc)):
            return None
        if differs and not (self.from_air or fit.window.setup.zero_between_teeth or late_feed):
            zero.suspected += (feed * fit.force_rms) ** 2
        return polish(fit.window, fit, last.runout_mm)

    def _direction(self, turned: float, before: float, feed: float, law_changed: bool) -> float:
        """The stated one or that `before`, or square to it, if that is near. Also notes `is_usual`."""
        near = LIMITS.usual_rad + self.sigmas.item(TURNED) + LIMITS.turn_by_wear * abs(feed)
        stated, last = (math.remainder(turned - usual, math.pi / 2) for usual in (0.0, before))
        self.is_usual = min(abs(stated), abs(last)) < near or law_changed
        return turned - next(
            (each for each in ((last,) if law_changed else (stated, last)) if abs(each) < near), 0.0
        )


def _over_best_arc(window: Window, parameters: Floats, entry: float, exit: float, law_changed: bool) -> Fit:
    """The arc that was followed, or else the window's, which is the last: a changed law bends an arc."""
    setup, present = window.setup, window.setup.geometry.engagement
    moved = replace(
        window, setup=setup.engaged(present._replace(entry=entry, exit=exit)), free_ends=(True, True)
    )
    fit = engagement.settled(window, converge(Fit(moved, parameters)))
    near_last = abs(entry - present.entry) + abs(exit - present.exit) < LIMITS.same_arc_rad
    if not (near_last or law_changed) or fit.window.setup == setup:
        return fit
    same = (law_changed and acceptance.candidate(window)) or converge(Fit(window, parameters))
    bent, own = (abs(each.parameters[KC + 1] - parameters[KC + 1]) for each in (same, fit))
    keeps_law = law_changed or bent < own + LIMITS.bent_exponent
    return same if keeps_law and not hypotheses.is_other_arc(window, fit, same) else fit
