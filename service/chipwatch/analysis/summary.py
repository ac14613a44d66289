"""One figure for a pass: the lead's mean over the second half of the used samples."""

from collections import defaultdict
from dataclasses import dataclass, field

from pydantic import BaseModel

from chipwatch.protocol.results import Estimate, Identified, Notice

RESOLUTION = 500
"""A stretch spans about this fraction of the samples used before it, so their number grows as a logarithm."""

_OF_THE_LEAD = ("kc", "kc_std", "radial_kc", "radial_kc_std")
_OF_THE_SESSION = ("spindle_rpm", "runout_um", "r2")
_OF_THE_ENGAGEMENT = ("entry_deg", "exit_deg", "radial_depth_mm")

# These speak of one moment's estimate, and are usual while it settles. They matter only where it is averaged.
_PASSING = {"uncertain", "not_separable", "at_bound", "load_changing"}


class Summary(BaseModel):
    """Everything is None when there is no result."""

    kc: float | None = None
    coefficients: dict[str, float] | None = None
    kc_std: float | None = None
    std: dict[str, float] | None = None
    radial_kc: float | None = None
    radial_kc_std: float | None = None
    spindle_rpm: float | None = None
    runout_um: float | None = None
    r2: float | None = None
    entry_deg: float | None = None
    exit_deg: float | None = None
    radial_depth_mm: float | None = None
    from_s: float | None = None
    to_s: float | None = None


@dataclass
class _Raised:
    notice: Notice
    first_s: float
    last_s: float


def _note(raised: dict[str, _Raised], new: _Raised) -> None:
    first_s = raised[new.notice.code].first_s if new.notice.code in raised else new.first_s
    raised[new.notice.code] = _Raised(new.notice, first_s, new.last_s)


@dataclass
class _Stretch:
    """Consecutive estimates, each weighted by the samples used since the one before."""

    start: int
    from_s: float
    used: int = 0
    to_s: float = 0.0
    rests_on: int = 0
    sums: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    weights: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    raised: dict[str, _Raised] = field(default_factory=dict)

    @property
    def end(self) -> int:
        return self.start + self.used

    def add(self, estimate: Estimate, lead: Identified, used: int) -> None:
        self.used += used
        self.to_s = estimate.time_s
        self.rests_on = estimate.coefficients_index or estimate.index
        figures = {name: getattr(lead, name) for name in _OF_THE_LEAD}
        figures |= {name: getattr(estimate, name) for name in _OF_THE_SESSION}
        figures |= {name: getattr(estimate.engagement, name, None) for name in _OF_THE_ENGAGEMENT}
        figures |= {f"std {name}": value for name, value in (lead.std or {}).items()}
        for name, value in (figures | (lead.coefficients or {})).items():
            if value is not None:
                self.sums[name] += used * value
                self.weights[name] += used
        for notice in estimate.warnings:
            _note(self.raised, _Raised(notice, estimate.time_s, estimate.time_s))


class Summariser:
    """Takes a session's estimates in order, at any spacing."""

    def __init__(self, before: Estimate | None = None) -> None:
        """`before` is the last estimate that belongs to no pass, or to an earlier one."""
        self._stretches: list[_Stretch] = []
        self._last = before
        self._start = (before.index, before.time_s) if before else (0, 0.0)
        self._unfit = 0  # used samples that the model does not explain
        self._ever_raised: dict[str, _Raised] = {}

    def add(self, estimate: Estimate) -> None:
        previous, self._last = self._last, estimate
        for notice in estimate.warnings:
            _note(self._ever_raised, _Raised(notice, estimate.time_s, estimate.time_s))
        if previous is not None and (estimate.coefficients_index or 0) < (previous.coefficients_index or 0):
            self._roll_back(estimate.coefficients_index or 0)
            return
        lead = estimate.estimators[estimate.lead]
        used = estimate.samples.used - (previous.samples.used if previous else 0)
        if _is_unfit(estimate):
            self._unfit += max(used, 0)
            return
        if estimate.state != "tracking" or lead.kc is None or used <= 0:
            return
        newest = self._stretches[-1] if self._stretches else None
        if newest is None or newest.used * RESOLUTION > newest.start:
            newest = _Stretch(newest.end if newest else 0, previous.time_s if previous else 0.0)
            self._stretches.append(newest)
        newest.add(estimate, lead, used)

    def _roll_back(self, index: int) -> None:
        while self._stretches and self._stretches[-1].rests_on > index:
            self._stretches.pop()

    def summary(self) -> Summary:
        stretches = self._stretches or self._last_alone()
        if not stretches or self._unfit > stretches[-1].end:
            return Summary()
        half = stretches[-1].end / 2
        counted = [stretch for stretch in stretches if stretch.end > half]
        sums: defaultdict[str, float] = defaultdict(float)
        weights: defaultdict[str, float] = defaultdict(float)
        for stretch in counted:
            share = min(1.0, (stretch.end - half) / stretch.used)
            for name, value in stretch.sums.items():
                sums[name] += share * value
                weights[name] += share * stretch.weights[name]
        means = {name: value / weights[name] for name, value in sums.items()}
        figures = {
            name: means.pop(name, None) for name in (*_OF_THE_LEAD, *_OF_THE_SESSION, *_OF_THE_ENGAGEMENT)
        }
        std = {name[4:]: means.pop(name) for name in list(means) if name.startswith("std ")}
        from_s, to_s = counted[0].from_s, counted[-1].to_s
        return Summary(coefficients=means, std=std, from_s=from_s, to_s=to_s, **figures)

    def _last_alone(self) -> list[_Stretch]:
        """A cut so short that every estimate seen in it was rolled back still leaves coefficients behind."""
        if self._last is None or (lead := self._last.estimators[self._last.lead]).kc is None:
            return []
        if (self._last.coefficients_index or 0) <= self._start[0] or _is_unfit(self._last):
            return []
        stretch = _Stretch(0, self._start[1])
        stretch.add(self._last, lead, 1)
        return [stretch]

    def warnings(self) -> list[Notice]:
        """Those in force at the end, then those that came and went while the result was being formed."""
        current = self._last.warnings if self._last else []
        raised: dict[str, _Raised] = {}
        if not self._stretches or self._unfit > self._stretches[-1].end:
            raised = dict(self._ever_raised)
        for stretch in self._stretches:
            for code, item in stretch.raised.items():
                if code not in _PASSING or stretch.end > self._stretches[-1].end / 2:
                    _note(raised, item)
        for notice in current:
            raised.pop(notice.code, None)
        return current + [_dated(item) for item in raised.values()]


def _is_unfit(estimate: Estimate) -> bool:
    return any(notice.code == "no_fit" for notice in estimate.warnings)


def _dated(item: _Raised) -> Notice:
    first, last = f"{item.first_s:.2f} s", f"{item.last_s:.2f} s"
    when = f"At {first}" if first == last else f"Between {first} and {last}"
    return item.notice.model_copy(update={"message": f"{when}: {item.notice.message}"})
