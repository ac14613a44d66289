"""Finds what the user left out and the signal shows: speed, radial depth, the angle at a tacho's pulse.

Candidates go through the pipeline on a short stretch of the cut, and the one that fits best is taken.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from chipwatch.analysis.mounting import axes_of, to_mapped_axes
from chipwatch.analysis.run import looks
from chipwatch.analysis.spectrum import Loudest, find_lines, tooth_passing_hz
from chipwatch.analysis.summary import Summariser
from chipwatch.config import (
    ALTERNATIVES,
    MAX_SAMPLES_PER_REVOLUTION,
    MIN_SAMPLES_PER_REVOLUTION,
    SessionConfig,
)
from chipwatch.errors import InputError
from chipwatch.protocol.block import Block
from chipwatch.protocol.results import Estimate, Profile
from chipwatch.recordings.config_file import Settings
from chipwatch.recordings.recording import Recording
from chipwatch.recordings.table import Floats

TRIAL_REVOLUTIONS = 16
DEPTHS = (0.5, 1.0, 0.25, 0.75, 0.12, 0.37, 0.05)
"""Shares of the diameter to start from. Each locks on a cut up to about half way to the next."""
RIGHT_SPEED = 0.3
"""At a wrong multiple of the speed, far more of the force than this share stays unexplained."""
SHOWN = 1.1
"""The depth shows if a cut whose arc is `ARC_STEP` longer or shorter leaves this much more unexplained."""
ABOUT_AS_GOOD = 1.5
"""A cut that leaves at most this much more unexplained may as well be the true one."""
FLAWS = 0.01
"""Share of a real force's variation that the model misses at best."""
NEARLY_A_SLOT = 0.85
ARC_STEP = math.radians(20)
FINEST_ARC_STEP = math.radians(0.5)


@dataclass(frozen=True)
class _Trial:
    misfit: float
    """1 - R², and infinite without a result."""
    rpm: float | None = None
    kc: float | None = None
    estimate: Estimate | None = None
    profile: Profile | None = None


class _Excerpt:
    """Where the force varies most."""

    def __init__(self, recording: Recording) -> None:
        self._rate, self._frame = recording.signal.sample_rate_hz, recording.signal.frame
        self._loudest = Loudest(len(recording.forces))
        for block in replace(recording, tacho=None).blocks():
            self._loudest.add(block.index + np.arange(len(block)), block.forces.T.astype(np.float64))

    def speeds(self, teeth: int) -> list[float]:
        """The likeliest first. A strong line may be the teeth's, a multiple of it, or the spindle's."""
        lines = find_lines(self._loudest.forces[:2], self._rate)
        passing = [tooth_passing_hz(lines) or 0.0] if lines else []
        passing += [line.hz * factor for line in lines[:3] for factor in (1, 1 / 2, 1 / 3, teeth)]
        speeds: list[float] = []
        for rpm in (60 * hz / teeth for hz in passing):
            samples = 60 * self._rate / rpm
            longest = min(MAX_SAMPLES_PER_REVOLUTION, self._loudest.forces.shape[1] / 2)
            if MIN_SAMPLES_PER_REVOLUTION <= samples <= longest and all(
                abs(rpm / s - 1) > 0.02 for s in speeds
            ):
                speeds.append(rpm)
        return speeds

    def block(self, rpm: float) -> Block:
        forces = self._loudest.forces
        count = min(round(TRIAL_REVOLUTIONS * 60 * self._rate / rpm), forces.shape[1])
        sums, squares = (np.cumsum(np.pad(forces[:2] ** n, ((0, 0), (1, 0))), axis=1) for n in (1, 2))
        spread = (
            squares[:, count:] - squares[:, :-count] - (sums[:, count:] - sums[:, :-count]) ** 2 / count
        ).sum(0)
        # The middle of the stretch that is about as loud as any is clear of entry and exit.
        loud = np.flatnonzero(spread >= 0.8 * spread.max()) if spread.max() > 0 else [0]
        start = int(loud[len(loud) // 2])
        return Block(self._loudest.start + start, forces[:, start : start + count], None, self._frame)

    def trial(self, settings: Settings, hold_arc: bool = True) -> _Trial:
        from chipwatch.analysis.local import LocalSession
        from chipwatch.session.pipeline import Pipeline

        try:
            config = settings.config()
        except InputError:  # a feed in mm/min that no tooth takes at this speed
            return _Trial(math.inf)
        # A candidate is judged as it is, and not by the cut that following the path would make of it.
        config = config.model_copy(update={"estimators": config.estimators[:1], "follow_path": not hold_arc})
        summariser, session = Summariser(), LocalSession(Pipeline(config))
        for estimate, _ in looks(config, [replace(self.block(config.cut.spindle_rpm), index=0)], session):
            summariser.add(estimate)
        summary = summariser.summary()
        if summary.r2 is None or summary.spindle_rpm is None:
            return _Trial(math.inf)
        return _Trial(1 - summary.r2, summary.spindle_rpm, summary.kc, estimate, session.pipeline.profile())


def completed(recording: Recording, prepare: Callable[[SessionConfig], object] = lambda _: None) -> Recording:
    """With everything found that was left out. Raises InputError if the configuration is no good even so.

    `prepare` is called once it has been checked, before the first candidate.
    """
    cut = recording.settings.section("cut")
    no_speed = not cut.keys() & {"spindle_rpm", ALTERNATIVES["spindle_rpm"]}
    no_depth = not cut.keys() & {"radial_depth_mm", "entry_deg", "exit_deg"}
    no_angle = recording.tacho is not None and recording.choice.tacho_deg is None
    config = _with_stand_ins(recording, no_speed, no_depth)
    prepare(config)
    if not (no_speed or no_depth or no_angle):
        return recording
    excerpt, settings, diameter = _Excerpt(recording), recording.settings, config.tool.diameter_mm
    starts = [settings.changed("cut", radial_depth_mm=share * diameter) for share in DEPTHS]
    if no_speed:
        rpm = _speed(recording, excerpt, config.tool.teeth, starts if no_depth else [settings])
        settings = settings.changed("cut", spindle_rpm=rpm)
    if no_depth:
        settings = settings.changed("cut", radial_depth_mm=_depth(recording, excerpt, settings, diameter))
    recording = replace(recording, settings=settings)
    if no_angle:
        recording = replace(recording, choice=replace(recording.choice, tacho_deg=0.0))
        recording = replace(recording, choice=replace(recording.choice, tacho_deg=_angle(recording, excerpt)))
    return recording


def _with_stand_ins(recording: Recording, no_speed: bool, no_depth: bool) -> SessionConfig:
    """So that every other fault of the configuration is named first."""
    settings = recording.settings
    if no_speed:
        settings = settings.changed("cut", spindle_rpm=min(6000, recording.signal.sample_rate_hz))
    if no_depth:
        diameter = settings.section("tool").get("diameter_mm")
        usable = isinstance(diameter, int | float) and 1e-3 <= diameter <= 2000
        settings = settings.changed("cut", radial_depth_mm=diameter if usable else 2)
    return settings.config()


def _speed(recording: Recording, excerpt: _Excerpt, teeth: int, starts: list[Settings]) -> float:
    best = _Trial(math.inf)
    for rpm in excerpt.speeds(teeth):
        trial = _first_result(excerpt, (start.changed("cut", spindle_rpm=rpm) for start in starts))
        if (best := min(best, trial, key=lambda each: each.misfit)).misfit < RIGHT_SPEED:
            break
    if best.rpm is None:
        message = (
            "no speed in its spectrum fits this tool and cut. Give cut.spindle_rpm, and check the teeth."
        )
        raise recording.table.error("speed_unknown", message)
    message = f"the speed was not given. With {teeth} teeth the force shows {best.rpm:.5g} rpm."
    recording.table.warn("speed_from_signal", message)
    return float(f"{best.rpm:.5g}")


def _first_result(excerpt: _Excerpt, candidates: Iterable[Settings]) -> _Trial:
    return next((trial for trial in map(excerpt.trial, candidates) if trial.rpm), _Trial(math.inf))


def _depth(recording: Recording, excerpt: _Excerpt, settings: Settings, diameter: float) -> float:
    """Halves the step about the best arc so far."""

    def depth(arc: float) -> float:
        return float(f"{diameter * (1 - math.cos(arc)) / 2:.4g}")

    trials: dict[float, _Trial] = {}

    def misfit(arc: float) -> float:
        if 0 < arc <= math.pi and arc not in trials:
            trials[arc] = excerpt.trial(settings.changed("cut", radial_depth_mm=depth(arc)))
        return trials[arc].misfit if arc in trials else math.inf

    arc, step = min((math.acos(1 - 2 * share) for share in DEPTHS), key=misfit), ARC_STEP
    while step > FINEST_ARC_STEP and misfit(arc) < math.inf:
        arc, step = min((arc, arc - step, min(arc + step, math.pi)), key=misfit), step / 2
    # The chips at the end of a wide arc are so thin that any flaw of the model outweighs them.
    if depth(arc) >= NEARLY_A_SLOT * diameter and misfit(math.pi) <= ABOUT_AS_GOOD * misfit(arc) + FLAWS:
        arc = math.pi
    others = (arc - ARC_STEP, arc + ARC_STEP) if depth(arc) < NEARLY_A_SLOT * diameter else (0.6 * math.pi,)
    if not min(map(misfit, others)) > SHOWN * misfit(arc):
        message = "the force does not show the radial depth. Give cut.radial_depth_mm."
        raise recording.table.error("depth_unknown", message)
    kc = [each.kc for each in trials.values() if each.kc and each.misfit <= ABOUT_AS_GOOD * misfit(arc)]
    doubt = max(abs(each / (trials[arc].kc or each) - 1) for each in kc)
    found = "a slot" if arc == math.pi else f"{depth(arc):.3g} mm"
    message = (
        f"the radial depth was not given, and {found} was taken. Other depths that fit nearly as well move "
        f"kc by up to {doubt:.0%}, which its ± leaves out. Give cut.radial_depth_mm if you know it."
    )
    recording.table.warn("depth_from_signal", message)
    return depth(arc)


def _angle(recording: Recording, excerpt: _Excerpt) -> float:
    """How far the force over the tacho's angle lies from that over the angle found in the force itself."""
    config, trial = recording.config, excerpt.trial(recording.settings, not recording.config.follow_path)
    if trial.profile is None or trial.estimate is None:
        return 0.0
    block, rate = excerpt.block(config.cut.spindle_rpm), config.signal.sample_rate_hz
    stretch = replace(recording.choice, from_s=block.index / rate, to_s=(block.index + len(block)) / rate)
    angled = [each for each in replace(recording, choice=stretch).blocks() if each.angle_deg is not None]
    if not angled:
        return 0.0
    angles = np.concatenate([each.angle_deg for each in angled if each.angle_deg is not None])
    forces = np.hstack([each.forces for each in angled]).astype(np.float64)
    forces = to_mapped_axes(axes_of(trial.estimate))[:2, : len(forces)] @ np.nan_to_num(
        forces, posinf=0, neginf=0
    )
    profile = trial.profile

    def misfit(offset: float) -> float:
        expected: list[Floats] = [
            np.interp(angles + offset, profile.angle_deg, channel, period=360)
            for channel in list(profile.measured_n.values())[:2]
        ]
        return float(np.var(config.signal.scale * forces - expected, axis=1).sum())

    rough = min(np.arange(0, 360, 3.0), key=misfit)
    return round(float(min(rough + np.arange(-3, 3, 0.1), key=misfit)) % 360, 1)
