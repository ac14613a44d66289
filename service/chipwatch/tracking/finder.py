"""Finding the angle: wait out air and entry, and try to lock on the revolutions held."""

import math
from dataclasses import dataclass, replace

import numpy as np

from chipwatch.numerics.compiled import Floats
from chipwatch.numerics.state import Stateful, stored
from chipwatch.protocol.results import Notice
from chipwatch.sensor import channels, faults
from chipwatch.sensor.statistics import Summary, summarise
from chipwatch.sensor.zero import AMPLIFIER, Zero
from chipwatch.tracking import acceptance, diagnosis, hypotheses, mounting
from chipwatch.tracking.air import Air
from chipwatch.tracking.fit import Fit, Window, polish
from chipwatch.tracking.setup import Setup
from chipwatch.tracking.states import Machine, Trigger

stored(Notice)


@dataclass(frozen=True)
class Limits:
    fewest_revolutions: float = 1.2  # with less, speed and run-out cannot be told apart
    mean_revolutions: int = 3  # without a sharp angle, before the mean force is resorted to
    explain_revolutions: int = 4  # without a lock, before the user is told why
    settled_revolutions: int = 8  # before a force that is no cut is taken for air of a new kind
    calm_revolutions: int = 4  # of an even force after air, before other arcs and modes are worth their cost
    longest_entry: int = 300  # revolutions; the next are added, for what the geometry does not know
    entry_margin: int = 8
    jump: float = 2.5  # ratio of the force's size within a window: the tool is entering or leaving
    unsteady: float = 1.33  # the ratio beyond which a window is not worth a fit
    rising: float = 1.1  # the ratio beyond which a missing fit needs no explanation
    # Share of the force, over the last third of the wait: an entry too slow for one window.
    creep: float = 0.01
    sizes_kept: int = 100
    longest_pause_s: float = 1.0  # between attempts; four times that while the mean force is tracked
    diagnosis_pause_s: float = 10.0  # at most; a diagnosis takes many fits
    fine_samples: int = 10  # in a tooth's pass, from which a cut cannot look like white noise
    other_teeth: float = 0.3  # share of the model error that a fit with a tooth more or less may leave
    doubtful: float = 0.01  # share of the variation: with more model error, other configurations are tried
    known_error: float = 1.5  # times the last cut's model error, up to which they need not be tried again


LIMITS = Limits()


@stored
@dataclass(frozen=True)
class LastCut:
    """The tool's last steady cut."""

    kc: float
    model_error: float  # over the force's mean square
    runout_mm: list[float]
    tooth_loads: list[float]
    notice: Notice | None
    law: list[float] | None = None  # as in `mechanics.laws`
    speed_ratio: float = 1.0  # true over programmed


class AngleFinder(Stateful):
    """Takes one revolution at a time, and holds those that a lock may still use."""

    STATE = ("air", "held", "sizes", "age", "next_attempt", "next_diagnosis", "last_cut", "notice")

    def __init__(self, zero: Zero, machine: Machine) -> None:
        self._zero, self._machine, self.air = zero, machine, Air(zero)
        self.last_cut: LastCut | None = None
        self.mounted = False  # a lock has settled the mounting
        self.restart()

    def restart(self) -> None:
        self.held: list[Floats] = []
        self.sizes: list[float] = []
        self.age = self.next_attempt = self.next_diagnosis = 0
        self.air.held = []
        self.notice: Notice | None = None

    def drop_held(self) -> None:
        self.held, self.sizes = [], []

    @property
    def pending(self) -> int:
        return sum(len(samples) - channels.count_unusable(samples) for samples in self.held)

    @property
    def _last_kc(self) -> float:
        return self.last_cut.kc if self.last_cut else 0.0

    @property
    def _needs_steady_force(self) -> bool:
        """While the mean force is tracked, a measured zero means that the cut began from air."""
        return self._zero.measured if self._machine.locked else self._machine.rule.needs_steady_force

    @staticmethod
    def longest_entry(setup: Setup) -> float:
        """Revolutions after which an entry or exit must be over."""
        return min(setup.geometry.entry_revolutions, LIMITS.longest_entry) + LIMITS.entry_margin

    def _may_be_entering(self, setup: Setup) -> bool:
        return self._needs_steady_force and self.age < self.longest_entry(setup)

    def is_air(self, setup: Setup, seen: Summary) -> bool:
        return self.air.resembles(setup, self._last_kc, seen)

    def examine(self, setup: Setup, saturation: Floats, samples: Floats) -> Fit | None:
        """Take a revolution in. A fit that is returned ends with it."""
        seen = summarise(np.where(faults.spikes(samples)[:, None], np.nan, samples))
        if seen.usable < max(8, len(samples) // 4):
            self.drop_held()
        elif self.is_air(setup, seen) or (self.air.variance is None and self._is_empty(setup, seen)):
            self._rest(seen)
        elif self._machine.in_air:  # the revolution of first contact is partly air
            self.restart()
            self._machine.fire(Trigger.FORCE_UNSTEADY)
        else:
            self.keep(setup, samples, seen)
            return self.attempt(setup, saturation) if self.age >= self.next_attempt else None
        return None

    def keep(self, setup: Setup, samples: Floats, seen: Summary) -> None:
        size = math.sqrt(self.air.shift(seen) + seen.structured)
        if self.held and not size / LIMITS.jump <= self.sizes[-len(self.held)] <= LIMITS.jump * size:
            self._machine.fire(Trigger.FORCE_UNSTEADY)
            self.next_attempt = min(self.next_attempt, self.age + LIMITS.explain_revolutions)
        self.held = [*self.held, samples.copy()][-setup.window_revolutions :]
        self.sizes = [*self.sizes, size][-LIMITS.sizes_kept :]
        self.age += 1

    def _is_creeping(self) -> bool:
        half = min(self.age // 3, len(self.sizes)) // 2
        if half < 2:
            return False
        sizes = np.array(self.sizes[-2 * half :])
        sigma = float(np.diff(sizes).std()) / math.sqrt(half)
        return bool(abs(sizes[half:].mean() - sizes[:half].mean()) > max(LIMITS.creep * sizes[-1], 2 * sigma))

    def _is_empty(self, setup: Setup, seen: Summary) -> bool:
        """White noise about a constant, in a cut that is sampled finely enough to look otherwise."""
        white = _is_finely_sampled(setup) and not seen.structured
        return seen.variance == 0 or (white and acceptance.kc_from_mean(setup, self._zero, seen) is None)

    def _rest(self, seen: Summary, new_kind: bool = False) -> None:
        if not self._machine.in_air:
            notice = self.notice if new_kind else None
            self.restart()
            self.notice = notice
            self._machine.fire(Trigger.AIR_SEEN)
        self.air.note(seen, self.age, self._last_kc, new_kind)
        self.age += 1
        if not self.last_cut and not self.notice:
            self.notice = diagnosis.NO_CUTTING_FORCE

    def _plan_next_attempt(self, setup: Setup) -> None:
        """The longer the wait, the rarer the attempts."""
        age, most, longest_s = self.age, setup.window_revolutions, LIMITS.longest_pause_s
        pause = age // (8 if age < 8 or self._may_be_entering(setup) else 3)
        if self._machine.locked:
            pause, longest_s = age if age >= most else min(age, most - age), 4 * longest_s
        self.next_attempt = age + max(1, min(pause, round(longest_s / setup.revolution_s)))

    def attempt(self, setup: Setup, saturation: Floats, last_chance: bool = False) -> Fit | None:
        """Try to lock on the revolutions held: on all of them, else on the last few."""
        self._plan_next_attempt(setup)
        if self._may_be_entering(setup) and not self._machine.locked and self._is_creeping():
            return None
        held, tail, untried = len(self.held), min(len(self.held), max(2, self.age // 3)), True
        for count in sorted({held, tail, min(held, max(tail, 4))}, reverse=True):
            first, last, steady_only = self.sizes[-count], self.sizes[-1], self._needs_steady_force
            if steady_only and not last / LIMITS.unsteady <= first <= LIMITS.unsteady * last:
                continue
            window = Window.of(setup, self.held[-count:], self._zero, saturation)
            fewest = 0.99 if window.encoder and not steady_only else LIMITS.fewest_revolutions
            if window.count < 16 or window.revolutions < fewest:
                continue
            explain = count == held and not (self._may_be_entering(setup) and last > LIMITS.rising * first)
            worth_more = self._is_calm(count) or last_chance or not self._may_be_entering(setup)
            if worth_more and self._may_be_entering(setup):
                self.next_attempt = max(self.next_attempt, self.age + self.age // 4)
            rough, rivals = self._best_fit(window, worth_more), []
            if self._seeks_mounting(setup) and (
                (untried and worth_more) or (rough and acceptance.has_pattern(rough))
            ):
                rivals, untried = mounting.fitting(window, rough), False
                rough = rivals[0] if rivals and rough not in rivals else rough
                window = mounting.remounted(window, rough.window.setup.axes) if rough else window
            found = self._find(window, rough, explain)
            if found and self._is_credible(found) and self._is_engaged(found, setup):
                if len(rivals) < 2 or found.window.mean_only:
                    return self._accept(window, found)
                waited = last_chance or self.age >= setup.window_revolutions
                return self._accept_unclear(window, found, setup, rivals) if waited else None
            if self._machine.in_air or not self.held:
                break
        return None

    def _is_calm(self, count: int) -> bool:
        """Over so many revolutions the force has kept its size, and its mean the direction."""
        size, most = self.sizes[-1], LIMITS.rising - 1
        if count < LIMITS.calm_revolutions or abs(size - self.sizes[-count]) >= most * size:
            return False
        first, last = (summarise(self.held[at]).mean[:2] for at in (-count, -1))
        return math.dist(first, last) < 2 * most * size

    def _seeks_mounting(self, setup: Setup) -> bool:
        return setup.config.signal.find_mounting and not self.mounted

    def _accept_unclear(self, window: Window, found: Fit, setup: Setup, rivals: list[Fit]) -> Fit | None:
        """Of several mountings none is adopted. If the present one is among them, it stays."""
        fit = self._accept(window, found) if window.setup.axes == setup.axes else None
        self.notice = self.notice if self._is_refuted else mounting.unclear(rivals)
        return fit

    def _find(self, window: Window, rough: Fit | None, explain: bool) -> Fit | None:
        """A fit of the angle, or else of the mean force, unless that is being tracked already."""
        long_enough = window.revolutions >= LIMITS.mean_revolutions
        found = rough if rough and acceptance.has_pattern(rough) else None
        may_grow = window.revolutions <= window.setup.window_revolutions - 1
        vague = found is not None and may_grow and not acceptance.is_sharp(found)
        if self._machine.locked or not long_enough:
            found = None if vague else found
        elif found is None or vague:
            found = acceptance.mean_fit(window, vague) or found
        if found is None and explain and self.age >= LIMITS.explain_revolutions and not self._machine.locked:
            self._explain(window, rough)
        return found

    def _best_fit(self, window: Window, worth_more: bool) -> Fit | None:
        """On a tool that has cut before, a tooth may have gone, or come back, since the last lock."""
        fit = hypotheses.best_fit(window, depth=True) if worth_more else hypotheses.quick_fit(window)
        setup, tool = window.setup, window.setup.config.tool
        if worth_more and self.mounted and setup.follows_path and not (fit and acceptance.has_pattern(fit)):
            fit = hypotheses.turned_square(window) or fit
        if not self.last_cut or tool.teeth == 1 or (fit and acceptance.is_clean(fit)):
            return fit
        teeth = range(tool.teeth if window.encoder or tool.pitch_deg else 1)  # else the search tries each
        for tried in [replace(setup, lost_teeth=0)] if setup.lost_teeth else map(setup.without, teeth):
            other = acceptance.candidate(replace(window, setup=tried))
            if other and acceptance.is_clean(other):
                fit = other if not fit or other.model_error < LIMITS.other_teeth * fit.model_error else fit
        return fit

    def _is_credible(self, fit: Fit) -> bool:
        """Only a clean fit vouches for a size that no usual material has."""
        setup, clean = fit.window.setup, acceptance.is_clean(fit)
        if setup.softest_kc <= fit.kc <= acceptance.LIMITS.hardest_kc and (
            clean or acceptance.is_plausible(setup, fit.kc)
        ):
            return True
        self.notice = (None if clean else diagnosis.resonance(fit.window)) or diagnosis.implausible(fit)
        if fit.kc < setup.softest_kc:  # a spindle's unbalance in air looks like this too
            self._rest(summarise(self.held[-1]), new_kind=True)
        return False

    def _is_engaged(self, fit: Fit, setup: Setup) -> bool:
        """A tool that is half way in fits another arc, or the stated one poorly. Only time tells."""
        may_move = setup.follows_path and self._needs_steady_force
        if may_move and acceptance.is_turning(fit):
            return False
        other_path = fit.window.setup.engagement != setup.engagement or acceptance.points_aside(fit)
        if may_move and (other_path or (self._may_be_entering(setup) and hypotheses.is_suspicious(fit))):
            enough, last = min(LIMITS.settled_revolutions, setup.window_revolutions), self.last_cut
            worse = last and self._may_be_entering(setup) and not acceptance.is_as_good(fit, last.model_error)
            return fit.window.revolutions >= enough and acceptance.is_steady(fit) and not worse
        if self.age > self.longest_entry(fit.window.setup):
            return True
        if not self._needs_steady_force:
            return not acceptance.is_rushing(fit)
        last = self.last_cut
        return acceptance.is_steady(fit) and (
            not last or acceptance.is_full_cut(fit, last.kc, last.model_error)
        )

    def _accept(self, window: Window, rough: Fit) -> Fit | None:
        """Polish a lock, unless another configuration fits cleanly and this one does not as stated."""
        bent = rough.window.setup.engagement != window.setup.engagement and not self.mounted
        stated = window
        window = replace(rough.window, samples=window.samples, ok=window.ok, stride=1)
        last, clean = self.last_cut, acceptance.is_clean(rough) and not bent
        if last and rough.model_error / rough.force_rms**2 <= LIMITS.known_error * last.model_error:
            self.notice = last.notice
        elif window.mean_only or (clean and rough.model_error <= LIMITS.doubtful * rough.variance):
            self.notice = None
        elif self._is_refuted and self.age < self.next_diagnosis and not clean:
            return None
        else:
            better = diagnosis.better_configuration(stated, rough, engaged=True)
            late = self.age > LIMITS.explain_revolutions
            if better and better.other_depth and late and self._may_be_entering(window.setup):
                return None  # a tool that is half way in cuts another arc
            self.notice = better.notice if better else None
            if better and better.clean and not clean:
                self._postpone_diagnosis(window.setup)
                return None
        fit = polish(window, rough, last.runout_mm if last else None)
        self.mounted |= not window.mean_only
        if self.air.variance is None:
            self.air.variance = fit.white * window.setup.lag
        return fit

    @property
    def _is_refuted(self) -> bool:
        return self.notice is not None and self.notice.code == "better_fit"

    def _postpone_diagnosis(self, setup: Setup) -> None:
        longest = round(LIMITS.diagnosis_pause_s / setup.revolution_s) + LIMITS.settled_revolutions
        self.next_diagnosis = self.age + min(2 * self.age, longest)

    def _explain(self, window: Window, rough: Fit | None) -> None:
        """No lock on a whole window: it is air of a new kind, or the user needs to know why."""
        setup, seen = window.setup, summarise(window.samples[window.ok])
        if self.age >= self.next_diagnosis and (seen.structured or not _is_finely_sampled(setup)):
            self._postpone_diagnosis(setup)
            engaged = self.age >= setup.window_revolutions or not self._may_be_entering(setup)
            better = diagnosis.better_configuration(window, rough, engaged)
            self.notice = better.notice if better else diagnosis.no_pattern(window) if engaged else None
        if self.notice and self.notice.code in ("better_fit", "mounting_unclear", "resonance"):
            return
        near_zero = self.air.shift(seen) < (3 * AMPLIFIER.unmeasured_n) ** 2
        faint = near_zero and seen.variance < self.air.least_ripple(setup, self._last_kc) ** 2
        slot = (
            setup.engaged(setup.geometry.engagement._replace(entry=0.0, exit=math.pi))
            if setup.follows_path
            else setup
        )
        may_cut = self._zero.measured and any(
            acceptance.kc_from_mean(each, self._zero, seen) for each in (setup, slot)
        )
        settled = self.air.variance is None or self.age >= LIMITS.settled_revolutions
        if settled and (faint or not (seen.structured or may_cut)):
            self.notice = None
            self._rest(seen, new_kind=True)
        elif not self.notice and not self._may_be_entering(setup):
            self.notice = diagnosis.no_pattern(window)


def _is_finely_sampled(setup: Setup) -> bool:
    geometry = setup.geometry
    return min(geometry.arc, geometry.period) > LIMITS.fine_samples * geometry.step_rad
