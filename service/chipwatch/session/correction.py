"""Going on under a corrected configuration.

A correction says that the configuration was wrong all along, where a `cut` command says that the machine has
changed. So what was measured under the wrong one is rescaled, and does not look like wear.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from chipwatch.config import CutConfig, SessionConfig, check_cut
from chipwatch.errors import InputError
from chipwatch.mechanics.geometry import Geometry, reference_chip_mm
from chipwatch.mechanics.laws import ForceLaw, coefficient_moments, typical_law
from chipwatch.monitoring.misstatement import Misstatement
from chipwatch.monitoring.reading import at_fixed_exponents
from chipwatch.monitoring.wear import ToolWear
from chipwatch.protocol.commands import CutChange
from chipwatch.protocol.results import Event
from chipwatch.session import durable, rehearsal
from chipwatch.session.durable import Coefficients, Durable
from chipwatch.session.identification import Identification
from chipwatch.session.pipeline import Pipeline
from chipwatch.session.rehearsal import Telling
from chipwatch.session.tools import Tool, fitted_to, with_tool
from chipwatch.tracking.setup import Setup

_FIXED = ("signal.sample_rate_hz", "signal.frame")  # the stored history and the sender rest on them
_KEEPING_THE_LOCK = ("name", "publish_interval_s", "monitoring.")
_CARRIED_SIGMAS = (0.03, 0.1)  # of rescaled coefficients until the next lock: a share of kc, and the exponent
_DOUBTED_SHARE = 0.25  # of what a factor owes to the shape of the force, as one sigma of the baseline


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
    for now, before in zip(corrected.session.monitors(), pipeline.session.monitors(), strict=True):
        now.take_over(before)
    corrected.stream.last_seq += 1
    listed = "; ".join(f"{key} from {old} to {new}" for key, (old, new) in changes.items())
    event = Event(
        seq=corrected.last_seq,
        kind="config_changed",
        index=corrected.next_index,
        time_s=corrected.next_index / config.signal.sample_rate_hz,
        tool_id=corrected.session.tools.tool_id,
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
    wrong_cut, kept.next_cut = kept.next_cut or kept.cut, None
    kept.cut = _corrected(wrong_cut, old, new)
    _check_cuts(kept, new)
    if kept.feed_direction_deg == old.signal.feed_direction_deg:
        kept.feed_direction_deg = new.signal.feed_direction_deg
    blank = durable.summarise(kept.stream, Identification(Setup.first(new)))
    if (old.signal.axes, old.signal.scale) != (new.signal.axes, new.signal.scale):
        _carry_zero(kept, blank, old, new)
    if (old.signal.axes, old.signal.find_mounting) != (new.signal.axes, new.signal.find_mounting):
        kept.zero, kept.axes = kept.zero if kept.axes in (None, new.signal.axes) else blank.zero, None
    before, outcome = kept.tool.wear.tangential.baseline.kc, ""
    if rehearsal.measuring_part(old) != rehearsal.measuring_part(new):
        for other in kept.other_tools:
            _rescale_other(other, old, new)
        if not _rescale(kept, wrong_cut, old, new):
            kept.tool = Tool(kept.tool.tool_id, kept.tool.geometry, blank.tool.wear)
            kept.coefficients = {}
            outcome = " The wear baseline no longer holds, and starts anew."
        elif before and (after := kept.tool.wear.tangential.baseline.kc) and round(after) != round(before):
            outcome = f" The wear baseline was rescaled from {before:.0f} to {after:.0f} N/mm²."
    kept.engagement, kept.modes = None, None  # they may have stood in for the mistake
    if old.monitoring.baseline != new.monitoring.baseline:
        return _replace_baseline(kept.tool, blank.tool.wear)
    return outcome if before else ""


def _corrected(cut: CutConfig, old: SessionConfig, new: SessionConfig) -> CutConfig:
    """What a `cut` command has stated otherwise stays."""
    return cut.model_copy(
        update={key: getattr(new.cut, key) for key, value in old.cut if getattr(cut, key) == value}
    )


def _check_cuts(kept: Durable, config: SessionConfig) -> None:
    """Those of the tool in use. Later ones are fitted to their tool when they come."""
    own = takewhile(lambda each: each["type"] == "cut", kept.stream.queued)
    for cut in (kept.cut, *(CutChange.model_validate(each).applied_to(kept.cut) for each in own)):
        try:
            check_cut(kept.tool.geometry or config.tool, cut, config.signal.sample_rate_hz)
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


def _rescale_other(tool: Tool, old: SessionConfig, new: SessionConfig) -> None:
    """A tool that is not in use has no coefficients to try. Its mean force was right but for the scale."""
    wear, old_tool, new_tool = tool.wear, tool.geometry or old.tool, tool.geometry or new.tool
    if old_tool.teeth != new_tool.teeth:
        tool.last_cut, tool.lost_teeth = None, 0
    if wear.baseline_cut is None or wear.chip_mm is None:
        return
    wrong_cut = CutConfig.model_validate(wear.baseline_cut)
    right_cut = fitted_to(new_tool, _corrected(wrong_cut, old, new))
    wrong_cut = _as_found(wrong_cut, None, wear.baseline_depth_mm)
    wrong, right = (
        Geometry(geometry, cut, ForceLaw(old.model, reference_chip_mm(geometry, cut)), old.signal.frame)
        for geometry, cut in ((old_tool, wrong_cut), (new_tool, right_cut))
    )
    law = typical_law()
    (before_n, before), (after_n, after) = (
        at_fixed_exponents(each, law, np.zeros(2), wear.exponents, each.reference_chip_mm)
        for each in (wrong, right)
    )
    scale = new.signal.scale / old.signal.scale * math.hypot(*before_n) / math.hypot(*after_n)
    factors = (scale * after[0] / before[0],) * 2
    _rescale_wear(wear, factors, factors, right_cut)
    wear.chip_mm *= right.reference_chip_mm / wrong.reference_chip_mm
    if tool.last_cut:
        tool.last_cut = replace(tool.last_cut, kc=tool.last_cut.kc * scale, notice=None, law=None)


def _rescale(kept: Durable, wrong_cut: CutConfig, old: SessionConfig, new: SessionConfig) -> bool:
    """False if nothing that is known of the tool can be carried over."""
    tool, wear = kept.tool, kept.tool.wear
    first_cut = CutConfig.model_validate(wear.baseline_cut) if wear.baseline_cut else wrong_cut
    first_right = _corrected(first_cut, old, new)
    if not kept.coefficients:  # the tool is new, or has only just come back
        _rescale_other(tool, old, new)
        return wear.tangential.baseline.kc is not None
    old, new = with_tool(old, tool), with_tool(new, tool)
    lead, old_law, new_law = (
        next(iter(kept.coefficients.values())),
        Setup.first(old).law,
        Setup.first(new).law,
    )
    law = old_law.from_coefficients(np.array(lead.values))
    chip_mm, given = wear.chip_mm or old_law.chip_mm, wear.tangential.baseline.given
    stated_chip = given and not np.isclose(chip_mm, reference_chip_mm(old.tool, first_cut))
    chip_ratio = reference_chip_mm(new.tool, first_right) / reference_chip_mm(old.tool, first_cut)
    new_chip_mm = chip_mm if stated_chip else chip_mm * chip_ratio
    law[4:] = law[4:] if lead.pairs > 2 else (0.0, 0.5)
    found = kept.engagement
    wrong_cut = _as_found(wrong_cut, kept.cut if found else None, found.axial_depth_mm if found else None)
    first_cut = _as_found(first_cut, first_right if found else None, wear.baseline_depth_mm)
    tellings = Telling(old, wrong_cut, chip_mm), Telling(new, kept.cut, new_chip_mm)
    first = now = rehearsal.factors(*tellings, law, rough := _rough_factor(*tellings))
    if first_cut != wrong_cut and not given:
        tellings = Telling(old, first_cut, chip_mm), Telling(new, first_right, new_chip_mm)
        first = rehearsal.factors(*tellings, law, rough := _rough_factor(*tellings))
    if now is None or first is None:
        return False
    _rescale_wear(wear, first, now, first_right)
    for indicator, factor in zip((wear.tangential, wear.radial), first, strict=True):
        if not indicator.baseline.given:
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
    kept.coefficients = {new.estimators[0]: carried}
    if old.tool.teeth != new.tool.teeth:
        tool.last_cut, tool.lost_teeth = None, 0
    elif tool.last_cut:
        tool.last_cut = replace(tool.last_cut, kc=tool.last_cut.kc * now[0], notice=None, law=None)
    return True


def _as_found(cut: CutConfig, true_arc: CutConfig | None, depth_mm: float | None) -> CutConfig:
    """What the force has shown of the arc and the depth has been made good already."""
    arc = {
        key: getattr(true_arc or cut, key)
        for key in ("radial_depth_mm", "direction", "entry_deg", "exit_deg")
    }
    return cut.model_copy(update=arc | {"axial_depth_mm": depth_mm or cut.axial_depth_mm})


def _rough_factor(wrong: Telling, right: Telling) -> float:
    """The force is the same, and kc is force over chip area."""
    areas = [
        each.cut.axial_depth_mm * each.cut.feed_per_tooth_mm / each.config.signal.scale
        for each in (wrong, right)
    ]
    return areas[0] / areas[1]


def _rescale_wear(
    wear: ToolWear, baseline_factors: tuple[float, float], factors: tuple[float, float], cut: CutConfig
) -> None:
    """A baseline that was given, and not measured, was right already."""
    wear.rescale(baseline_factors, factors)
    wear.end_pass()
    wear.baseline_depth_mm = None
    wear.misstatement, wear.baseline_cut = Misstatement(), cut.model_dump(exclude_none=True)


def _replace_baseline(tool: Tool, fresh: ToolWear) -> str:
    """With the configuration's, or with one that is measured from now on."""
    if fresh.tangential.baseline.kc is not None:
        fresh.cutting_s, fresh.level = tool.wear.cutting_s, tool.wear.level
    tool.wear = fresh
    return " Wear is now set against the new baseline."
