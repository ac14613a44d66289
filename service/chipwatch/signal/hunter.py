"""What happens without a lock: tell air from cutting, wait out the entry, and find the angle."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from chipwatch.checkpoint import Stateful
from chipwatch.numerics.compiled import Floats
from chipwatch.protocol.results import Notice
from chipwatch.signal import channels, diagnosis, lock
from chipwatch.signal.channels import Glance, glance
from chipwatch.signal.fit import Fit, Window, polish
from chipwatch.signal.regression import TREND
from chipwatch.signal.setting import Setting
from chipwatch.signal.zero import UNMEASURED_N, Zero

_MOST_LAPS, _MOST_SAMPLES = 12, 48_000  # of a window
_MOST_SIZES = 100
_HUM = 0.2  # share of the last cut's ripple that air may have
_AIR = 0.04  # share of the last cut's force under which nothing counts as contact


def _is_finely_sampled(setting: Setting) -> bool:
    """A tooth's pass spans so many samples that a cut cannot look like white noise."""
    geometry = setting.geometry
    return min(geometry.arc, geometry.period) > 10 * geometry.step_rad


class Hunter(Stateful):
    """Takes one lap at a time, and holds the laps that a lock may still use."""

    STATE = (
        "laps", "sizes", "age", "next_attempt", "next_diagnosis", "in_air", "wary", "quiet", "hum", "held",
        "known", "notice",
    )  # fmt: skip

    def __init__(self, zero: Zero) -> None:
        self._zero = zero
        self.quiet: float | None = None  # the variance of x and y together with no cutting
        self.hum = 0.0  # the part of that which is not white
        self.known: dict[str, Any] | None = None  # level, model error and run-out of the last steady cut
        self.restart(wary=False)

    def restart(self, wary: bool) -> None:
        """Start afresh. `wary`: the tool may be half engaged, so only a steady force will do."""
        self.laps: list[Floats] = []
        self.sizes: list[float] = []
        self.age = self.next_attempt = self.next_diagnosis = 0
        self.in_air, self.wary = False, wary
        self.held: list[Floats] = []
        self.notice: dict[str, str] | None = None

    @property
    def pending(self) -> int:
        return sum(len(lap) - channels.count_unusable(lap) for lap in self.laps)

    def patience(self, setting: Setting) -> float:
        """Laps after which an entry or exit must be over."""
        return min(setting.geometry.entry_revolutions, 300) + 8

    def _is_in_transit(self, setting: Setting) -> bool:
        return self.wary and self.age < self.patience(setting)

    def examine(self, setting: Setting, rails: Floats, lap: Floats) -> Fit | None:
        """Take a lap in. A fit that is returned ends with it."""
        seen = glance(np.where(channels.spikes(lap)[:, None], np.nan, lap))
        if seen.usable < max(8, len(lap) // 4):
            self.laps, self.sizes = [], []
            return None
        if self.is_air(setting, seen) or (self.quiet is None and self._is_empty(setting, seen)):
            self._rest(setting, seen)
            return None
        if self.in_air:  # the lap of first contact is partly air
            self.restart(wary=True)
            return None
        self.keep(setting, lap, seen)
        return self.attempt(setting, rails) if self.age >= self.next_attempt else None

    def keep(self, setting: Setting, lap: Floats, seen: Glance) -> None:
        size = math.sqrt(self._shift(seen) + seen.structured)
        if self.laps and not 0.4 * size <= self.sizes[-len(self.laps)] <= 2.5 * size:
            self.wary, self.next_attempt = True, min(self.next_attempt, self.age + 4)
        most = self._most_laps(setting)
        self.laps, self.sizes = [*self.laps, lap.copy()][-most:], [*self.sizes, size][-_MOST_SIZES:]
        self.age += 1

    @staticmethod
    def _most_laps(setting: Setting) -> int:
        return min(_MOST_LAPS, max(4, _MOST_SAMPLES // setting.lap))

    def _is_creeping(self) -> bool:
        """The force has moved over the last third of the wait: an entry too slow for one window to show."""
        half = min(self.age // 3, len(self.sizes)) // 2
        if half < 2:
            return False
        sizes = np.array(self.sizes[-2 * half :])
        sigma = float(np.diff(sizes).std()) / math.sqrt(half)
        return bool(abs(sizes[half:].mean() - sizes[:half].mean()) > max(0.01 * sizes[-1], 2 * sigma))

    def _shift(self, seen: Glance) -> float:
        """The squared distance of the mean of x and y from the zero."""
        return float(((seen.mean[:2] - self._zero.value[:2]) ** 2).sum())

    def _floor(self, setting: Setting) -> float:
        level = max(setting.softest_kc, _AIR * self.known["level"] if self.known else 0.0)
        return level * setting.geometry.unit_rms

    def _ripple_floor(self, setting: Setting) -> float:
        """Hum and unbalance have no mean, as any cut has, so they may be louder than `_floor`."""
        hum = _HUM * self.known["level"] * setting.geometry.unit_ripple if self.known else 0.0
        return max(self._floor(setting), hum)

    def is_air(self, setting: Setting, seen: Glance) -> bool:
        """These samples look like the air seen before."""
        if self.quiet is None:
            return False
        floor, doubt = self._floor(setting) ** 2, 25 * float(self._zero.variance[:2].sum())
        if self.known:
            doubt = min(doubt, (0.4 * self.known["level"] * setting.geometry.unit_rms) ** 2)
        shift = self._shift(seen)
        still = shift <= 12 * self.quiet / seen.usable + self.hum + doubt + floor
        floor = self._ripple_floor(setting) ** 2
        smooth = seen.structured <= 4 * self.hum + floor + 0.2 * self.quiet
        return (
            still
            and smooth
            and seen.variance <= self.quiet * (1 + 6 / math.sqrt(seen.usable)) + 3 * self.hum + floor
        )

    def _is_empty(self, setting: Setting, seen: Glance) -> bool:
        """White noise about a constant, in a cut that is sampled finely enough to look otherwise."""
        if seen.variance == 0:
            return True
        return (
            _is_finely_sampled(setting)
            and not seen.structured
            and lock.level_from_mean(setting, self._zero, seen) is None
        )

    def _rest(self, setting: Setting, seen: Glance, fresh: bool = False) -> None:
        """Note a lap of air. It reaches the zero two laps later, when it cannot be part of an entry."""
        if not self.in_air:
            notice = self.notice if fresh else None
            self.restart(wary=True)
            self.in_air, self.notice = True, notice
        measurement = np.array([seen.mean, np.nan_to_num(seen.variances) / seen.usable + seen.structured / 8])
        if self.quiet is None or fresh:
            self.quiet, self.hum = seen.variance, seen.structured
            self._zero.observe(*measurement)
        elif self.age:  # the first lap may hold the end of an exit
            self.held.append(measurement)
        if len(self.held) > 2 or (self.held and not self.known and self.age < 4):
            self._zero.observe(*self.held.pop(0))
        self.age += 1
        self.quiet += max(0.05, 1 / self.age) * (min(seen.variance, 1.5 * self.quiet + 1e-12) - self.quiet)
        self.hum += 0.05 * (seen.structured - self.hum)
        if not self.known and not self.notice:
            self._say(
                Notice(
                    code="no_cutting_force",
                    message="The signal shows no teeth passing, so it is taken for air. If the tool is "
                    "cutting, check the channels, signal.scale and signal.axes.",
                )
            )

    def _say(self, notice: Notice | None) -> None:
        self.notice = notice.model_dump() if notice else None

    def _window(self, setting: Setting, rails: Floats, laps: int) -> Window:
        samples = np.concatenate(self.laps[-laps:])
        channels.update_rails(samples, channels.first_rails(setting.config.signal), rails)
        ok = ~(np.isnan(samples[:, 0]) | channels.spikes(samples) | channels.clipped(samples, rails))
        return Window(setting, samples, ok, self._zero)

    def attempt(self, setting: Setting, rails: Floats, quietly: bool = False) -> Fit | None:
        """Try to lock on the laps held: on all of them, else on the last few."""
        pause = self.age // (8 if self.age < 8 or self._is_in_transit(setting) else 3)
        if quietly:
            pause = self.age if self.age >= _MOST_LAPS else min(self.age, _MOST_LAPS - self.age)
        self.next_attempt = self.age + max(1, min(pause, round((4 if quietly else 1) / setting.lap_s)))
        if self._is_in_transit(setting) and not quietly and self._is_creeping():
            return None
        held, tail = len(self.laps), min(len(self.laps), max(2, self.age // 3))
        for laps in sorted({held, tail, min(held, max(tail, 4))}, reverse=True):
            sizes = self.sizes[-laps:]
            if self.wary and not 0.75 * sizes[-1] <= sizes[0] <= 1.33 * sizes[-1]:
                continue
            window = self._window(setting, rails, laps)
            if window.count < 16 or window.laps < (0.99 if window.encoder and not self.wary else 1.2):
                continue
            rough = self._best_fit(window)
            found = rough if rough and lock.has_pattern(rough) else None
            vague = found is not None and laps < self._most_laps(setting) and not lock.is_sharp(found)
            if vague and (quietly or window.laps < 3):
                continue
            if (found is None or vague) and window.laps >= 3 and not quietly:
                found = lock.flat_fit(window, vague) or found
            if found and self._is_credible(found) and self._is_engaged(found):
                return self._accept(window, found)
            entering = self._is_in_transit(setting) and sizes[-1] > 1.1 * sizes[0]
            if found is None and laps == held and self.age >= 4 and not (quietly or entering):
                self._explain(window, rough)
            if self.in_air:
                break
        return None

    def _best_fit(self, window: Window) -> Fit | None:
        """On a tool that has cut before, a tooth may have gone, or come back, since the last lock."""
        fit = lock.candidate(window)
        if not self.known or window.setting.config.tool.teeth == 1 or (fit and lock.is_clean(fit)):
            return fit
        setting, tool = window.setting, window.setting.config.tool
        teeth = range(tool.teeth if window.encoder or tool.pitch_deg else 1)  # else the search tries each
        for tried in [replace(setting, lost_teeth=0)] if setting.lost_teeth else map(setting.without, teeth):
            other = lock.candidate(replace(window, setting=tried))
            if other and lock.is_clean(other) and (not fit or other.model_error < 0.3 * fit.model_error):
                fit = other
        return fit

    def _is_credible(self, fit: Fit) -> bool:
        if fit.window.setting.softest_kc <= fit.level <= lock.HARDEST_KC:
            return True
        self._say(
            Notice(
                code="implausible_force",
                message=f"The force has this cut's shape, but its size means kc = {fit.level:.3g} N/mm². "
                "Check the unit (signal.scale, or --scale), the feed per tooth and the depths.",
            )
        )
        if fit.level < lock.HARDEST_KC:  # a spindle's unbalance in air looks like this too
            self._rest(fit.window.setting, glance(self.laps[-1]), fresh=True)
        return False

    def _is_engaged(self, fit: Fit) -> bool:
        if self.age > self.patience(fit.window.setting):
            return True
        if not self.wary:
            return abs(float(fit.parameters[TREND])) < 0.3
        if not lock.is_steady(fit):
            return False
        if not self.known or (lock.is_clean(fit) and fit.window.laps >= 8):
            return True
        as_good = fit.model_error / fit.force_rms**2 <= 2 * self.known["model_error"] + 0.05**2
        return bool(as_good and fit.level >= 0.85 * self.known["level"])

    def _accept(self, window: Window, rough: Fit) -> Fit | None:
        """Polish a lock, unless another configuration fits cleanly where this one does not."""
        window = replace(window, setting=rough.window.setting, flat=rough.window.flat)
        error = rough.model_error / rough.force_rms**2
        doubtful = rough.model_error > 0.01 * rough.variance or not lock.is_clean(rough)
        if self.known and error <= 1.5 * self.known["model_error"]:  # looked into at an earlier lock
            self.notice = self.known["notice"]
        elif window.flat or not doubtful:
            self.notice = None
        elif self._was_refuted and not lock.is_clean(rough):
            return None
        else:
            better = diagnosis.better_configuration(window, rough, engaged=True)
            if better and better.other_depth and self.age > 4 and self._is_in_transit(window.setting):
                return None  # a tool that is half way in cuts another arc
            self._say(better.notice if better else None)
            if better and better.clean and not lock.is_clean(rough):
                self._postpone_diagnosis(window.setting)
                return None
        fit = polish(window, rough, self.known["runout"] if self.known else None)
        if self.quiet is None:
            self.quiet = fit.white * window.setting.lag
        return fit

    @property
    def _was_refuted(self) -> bool:
        return (
            self.age < self.next_diagnosis and self.notice is not None and self.notice["code"] == "better_fit"
        )

    def _postpone_diagnosis(self, setting: Setting) -> None:
        self.next_diagnosis = self.age + min(2 * self.age, round(10 / setting.lap_s) + 8)

    def _explain(self, window: Window, rough: Fit | None) -> None:
        """No lock on a whole window: it is air of a new kind, or the user needs to know why."""
        setting, seen = window.setting, glance(window.samples[window.ok])
        shift = math.hypot(*(seen.mean[:2] - self._zero.value[:2]))
        faint = seen.variance < self._ripple_floor(setting) ** 2 and shift < 3 * UNMEASURED_N
        settled = self.quiet is None or self.age >= 8
        if self.age >= self.next_diagnosis and (seen.structured or not _is_finely_sampled(setting)):
            self._postpone_diagnosis(setting)
            engaged = self.age >= _MOST_LAPS or not self._is_in_transit(setting)
            better = diagnosis.better_configuration(window, rough, engaged)
            self._say(better.notice if better else diagnosis.no_pattern(window) if engaged else None)
        if self.notice and self.notice["code"] == "better_fit":
            return
        if settled and (faint or not seen.structured) and (faint or not self._may_be_entering(setting, seen)):
            self.notice = None
            self._rest(setting, seen, fresh=True)
        elif not self.notice and not self._is_in_transit(setting):
            self._say(diagnosis.no_pattern(window))

    def _may_be_entering(self, setting: Setting, seen: Glance) -> bool:
        return self._zero.measured and lock.level_from_mean(setting, self._zero, seen) is not None
