"""Going on under a corrected configuration.

A correction says that the configuration was wrong all along, where a `cut` command says that the machine has
changed. So what was measured under the wrong one is rescaled, and does not look like wear.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from chipwatch.config import CutConfig, SessionConfig, check_cut
from chipwatch.errors import InputError
from chipwatch.mechanics.geometry import reference_chip_mm
from chipwatch.mechanics.laws import coefficient_moments
from chipwatch.monitoring.wear import LEVELS, ToolWear
from chipwatch.protocol.commands import CutChange
from chipwatch.protocol.results import Event
from chipwatch.session import durable, rehearsal
from chipwatch.session.durable import Coefficients, Durable, Tool
from chipwatch.session.identification import Identification
from chipwatch.session.pipeline import Pipeline
from chipwatch.session.rehearsal import Telling
from chipwatch.tracking.setup import Setup

_FIXED = ("signal.sample_rate_hz", "signal.frame")  # the stored history and the sender rest on them
_KEEPING_THE_LOCK = ("name", "publish_interval_s", "monitoring.")
_CARRIED_SIGMAS = (0.03, 0.1)  # of rescaled coefficients until the next lock: a share of kc, and the exponent
_DOUBTED_SHARE = 0.25  # of what a factor owes to the shape of the force, as one sigma of the baseline
_START_S = 1.0  # a `cut` this soon after a tool was mounted precedes its baseline


def correct(pipeline: Pipeline, config: SessionConfig) -> tuple[Pipeline, list[Event]]:
    """The session under `config`, and the event that says so. `pipeline` itself stays as it is."""
    changes = dict(_differences(pipeline.config.model_dump(mode="json"), config.model_dump(mode="json")))
    if not changes:
        return pipeline, []
    for key in _FIXED:
        if key in changes:
            raise InputError("not_correctable", f"{key}: cannot be changed in a session; create a new one")
    corrected, outcome = Pipeline.restore(pipeline.config, pipeline.checkpoint()), ""
    if all(key.startswith(_KEEPING_THE_LOCK) and "baseline" not in key for key in changes):
        corrected = Pipeline.restore(config, corrected.checkpoint())
    else:
        kept = durable.summarise(corrected.stream, corrected.session)
        outcome = _carry_over(kept, pipeline.config, config)
        corrected = Pipeline(config, (kept.stream, durable.rebuild(config, kept)))
    _lower_level(corrected.session.wear.tool, config)
    corrected.stream.last_seq += 1
    listed = "; ".join(f"{key} from {old} to {new}" for key, (old, new) in changes.items())
    event = Event(
        seq=corrected.last_seq,
        kind="config_changed",
        index=corrected.next_index,
        time_s=corrected.next_index / config.signal.sample_rate_hz,
        message=f"The configuration was corrected: {listed}.{outcome}",
    )
    return corrected, [event]


def _differences(old: Any, new: Any, path: str = "") -> Iterator[tuple[str, tuple[str, str]]]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from _differences(old.get(key), new.get(key), f"{path}.{key}" if path else key)
    elif old != new:
        yield path, (json.dumps(old, ensure_ascii=False), json.dumps(new, ensure_ascii=False))


def _carry_over(kept: Durable, old: SessionConfig, new: SessionConfig) -> str:
    """Makes `kept` suit `new`. Returns what became of the baseline, as a sentence."""
    wrong_cut, kept.cut = kept.cut, _corrected(kept.cut, old, new)
    _check_cuts(kept, new)
    if kept.feed_direction_deg == old.signal.feed_direction_deg:
        kept.feed_direction_deg = new.signal.feed_direction_deg
    blank = durable.summarise(kept.stream, Identification(Setup.first(new)))
    if (old.signal.axes, old.signal.scale) != (new.signal.axes, new.signal.scale):
        _carry_zero(kept, blank, old, new)
    if (old.signal.axes, old.signal.find_mounting) != (new.signal.axes, new.signal.find_mounting):
        kept.zero, kept.axes = kept.zero if kept.axes in (None, new.signal.axes) else blank.zero, None
    kept.modes = None  # they may have stood in for the mistake
    before, outcome = kept.tool.wear.tangential.baseline.kc, ""
    if rehearsal.measuring_part(old) != rehearsal.measuring_part(new):
        if not _rescale(kept, wrong_cut, old, new):
            kept.tool = blank.tool
            outcome = " The wear baseline no longer holds, and starts anew."
        elif before and (after := kept.tool.wear.tangential.baseline.kc) and round(after) != round(before):
            outcome = f" The wear baseline was rescaled from {before:.0f} to {after:.0f} N/mm²."
    if old.monitoring.baseline != new.monitoring.baseline:
        return _replace_baseline(kept.tool, blank.tool.wear)
    return outcome if before else ""


def _corrected(cut: CutConfig, old: SessionConfig, new: SessionConfig) -> CutConfig:
    """What a `cut` command has stated otherwise stays."""
    return cut.model_copy(
        update={key: getattr(new.cut, key) for key, value in old.cut if getattr(cut, key) == value}
    )


def _check_cuts(kept: Durable, config: SessionConfig) -> None:
    queued = (CutChange.model_validate(each) for each in kept.stream.queued if each["type"] == "cut")
    for cut in (kept.cut, *(change.applied_to(kept.cut) for change in queued)):
        try:
            check_cut(config.tool, cut, config.signal.sample_rate_hz)
        except ValueError as error:
            raise InputError("bad_cut", f"a cut that was announced would not suit this: {error}") from None


def _carry_zero(kept: Durable, blank: Durable, old: SessionConfig, new: SessionConfig) -> None:
    ratio, zero = new.signal.scale / old.signal.scale, kept.zero
    if kept.air_variance is not None:
        kept.air_variance *= ratio**2
    if old.signal.axes != new.signal.axes or not zero.measured:
        kept.zero = blank.zero
        return
    for values in (zero.zero_n, zero.drift_n_per_s):
        values[:] = [ratio * value for value in values]
    for values in (zero.variance, zero.covariance, zero.drift_variance):
        values[:] = [ratio**2 * value for value in values]


def _baseline_cut(kept: Durable, config: SessionConfig) -> CutConfig:
    """The conditions with which this tool began."""
    done, cut = kept.stream.done, config.cut
    mounted = max((each["index"] for each in done if each["type"] == "tool_change"), default=0)
    for each in done:
        if each["type"] == "cut" and each["index"] <= mounted + _START_S * config.signal.sample_rate_hz:
            cut = CutChange.model_validate(each).applied_to(cut)
    return cut


def _rescale(kept: Durable, wrong_cut: CutConfig, old: SessionConfig, new: SessionConfig) -> bool:
    """False if nothing that is known of the tool can be carried over."""
    tool, wear = kept.tool, kept.tool.wear
    if not tool.coefficients:
        return False
    lead, old_law, new_law = (
        next(iter(tool.coefficients.values())),
        Setup.first(old).law,
        Setup.first(new).law,
    )
    law = old_law.from_coefficients(np.array(lead.values))
    first_cut, chip_mm = _baseline_cut(kept, old), wear.chip_mm or old_law.chip_mm
    first_right = _corrected(first_cut, old, new)
    given = wear.tangential.baseline.final and not wear.tangential.baseline.revolutions
    stated_chip = given and not np.isclose(chip_mm, reference_chip_mm(old.tool, first_cut))
    chip_ratio = reference_chip_mm(new.tool, first_right) / reference_chip_mm(old.tool, first_cut)
    new_chip_mm = chip_mm if stated_chip else chip_mm * chip_ratio
    law[4:] = law[4:] if lead.pairs > 2 else (0.0, 0.5)
    tellings = Telling(old, wrong_cut, chip_mm), Telling(new, kept.cut, new_chip_mm)
    first = now = rehearsal.factors(*tellings, law, rough := _rough_factor(*tellings))
    if first_cut != wrong_cut and wear.tangential.baseline.revolutions:
        tellings = Telling(old, first_cut, chip_mm), Telling(new, first_right, new_chip_mm)
        first = rehearsal.factors(*tellings, law, rough := _rough_factor(*tellings))
    if now is None or first is None:
        return False
    _rescale_wear(wear, first, now)
    for indicator, factor in zip((wear.tangential, wear.radial), first, strict=True):
        if indicator.baseline.revolutions:
            indicator.baseline.sigma = math.hypot(
                indicator.baseline.sigma, _DOUBTED_SHARE * math.log(factor / rough)
            )
    wear.chip_mm = wear.chip_mm and new_chip_mm
    for pair, factor in enumerate((*now, now[0])):
        kc, exponent = law[2 * pair : 2 * pair + 2].tolist()
        at_new_chip = factor * old_law.specific_force(kc, exponent, chip_mm)
        law[2 * pair] = at_new_chip / new_law.specific_force(1.0, exponent, new_chip_mm)
    sigmas = np.tile(_CARRIED_SIGMAS, 3) * np.where(np.arange(6) % 2, 1.0, law)
    values, covariance = coefficient_moments(new_law.kienzle, new_law.chip_mm, law, np.diag(sigmas**2))
    carried = Coefficients(values=values.tolist(), covariance=covariance.tolist(), pairs=lead.pairs)
    tool.coefficients = {new.estimators[0]: carried}
    if old.tool.teeth != new.tool.teeth:
        tool.last_cut, tool.lost_teeth = None, 0
    elif tool.last_cut:
        tool.last_cut = replace(tool.last_cut, kc=tool.last_cut.kc * now[0], notice=None)
    return True


def _rough_factor(wrong: Telling, right: Telling) -> float:
    """The force is the same, and kc is force over chip area."""
    areas = [
        each.cut.axial_depth_mm * each.cut.feed_per_tooth_mm / each.config.signal.scale
        for each in (wrong, right)
    ]
    return areas[0] / areas[1]


def _rescale_wear(
    wear: ToolWear, baseline_factors: tuple[float, float], factors: tuple[float, float]
) -> None:
    """A baseline that was given, and not measured, was right already."""
    indicators = (wear.tangential, wear.radial)
    for indicator, first, now in zip(indicators, baseline_factors, factors, strict=True):
        indicator.last, indicator.noise = now * indicator.last, now**2 * indicator.noise
        once, twice, quick = indicator.smoothed
        indicator.smoothed = now * once, now * twice, now * quick
        if (baseline := indicator.baseline).revolutions:
            t, tt, k, tk = baseline.sums
            baseline.sums = t, tt, first * k, first * tk
            baseline.kc = baseline.kc and first * baseline.kc
            baseline.early_wear = baseline.early_wear and first * baseline.early_wear
            if baseline.first:
                baseline.first = *baseline.first[:2], first * baseline.first[2]
                baseline.final = True  # the next lock's first exponents are rough again, and would move it
    for row in (*wear.trend.bins, wear.trend.sums):
        row[1:] = [factor * kc for factor, kc in zip(factors, row[1:], strict=True)]
    wear.recent, wear.limit_at_s = [], None


def _replace_baseline(tool: Tool, fresh: ToolWear) -> str:
    """With the configuration's, or with one that is measured from now on."""
    if fresh.tangential.baseline.kc is not None:
        fresh.cutting_s, fresh.level = tool.wear.cutting_s, tool.wear.level
    tool.wear = fresh
    return " Wear is now set against the new baseline."


def _lower_level(wear: ToolWear, config: SessionConfig) -> None:
    """A level that only the mistake had raised goes at once. A higher one comes with its event."""
    rises = [rise[0] for rise in (wear.tangential.rise(), wear.radial.rise()) if rise]
    limits = (config.monitoring.warning_percent, config.monitoring.alarm_percent)
    if rises:
        reached = sum(100 * max(rises) >= limit - config.monitoring.hysteresis_percent for limit in limits)
        wear.level = LEVELS[min(LEVELS.index(wear.level), reached)]
