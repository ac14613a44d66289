"""Why a signal does not fit its configuration: try the usual mistakes, and name the one that fits."""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from chipwatch.config import MAX_TEETH
from chipwatch.protocol.results import Notice
from chipwatch.sensor.channels import ANGLE
from chipwatch.tracking import acceptance, search
from chipwatch.tracking.fit import Fit, Window, rough_fit


@dataclass(frozen=True)
class Limits:
    far_better: float = 0.4  # share of the configured model error that is left
    chance_chi2: float = 25.0  # that an alternative must gain
    tried: int = 4  # alternatives that get a full fit, by their score in the coarse search
    depths: tuple[float, ...] = (0.5, 0.75, 1.4, 2)  # times the configured radial depth
    stray_weight: float = 0.25  # of an unbelievable zero's square, against the misfit
    change_cost: float = 0.05  # of the misfit: among equal fits, the fewest changes are the likeliest mistake
    peak_share: float = 0.02  # of the power, from which a frequency is worth naming


LIMITS = Limits()
NO_CUTTING_FORCE = Notice(
    code="no_cutting_force",
    message="The signal shows no teeth passing, so it is taken for air. If the tool is cutting, check the "
    "channels, signal.scale and signal.axes.",
)


class Alternative(NamedTuple):
    notice: Notice
    clean: bool
    other_depth: bool


def _remapped(window: Window, swap: bool, x_sign: int, y_sign: int) -> tuple[Window, list[str]]:
    if (swap, x_sign, y_sign) == (False, 1, 1):
        return window, []
    order, signs = [1, 0] if swap else [0, 1], np.array([x_sign, y_sign])
    samples, zero = window.samples.copy(), deepcopy(window.zero)
    samples[:, :2] = samples[:, order] * signs
    zero.value[:2] = zero.value[order] * signs
    axes = window.setup.config.signal.axes
    names = [(axes.x, axes.y)[source] for source in order]
    x, y = (
        name if sign > 0 else f"-{name}".removeprefix("--") for name, sign in zip(names, signs, strict=True)
    )
    return replace(window, samples=samples, zero=zero), [f'signal.axes x = "{x}", y = "{y}"']


def _alternatives(window: Window) -> Iterator[tuple[Window, list[str]]]:
    setup = window.setup
    config, tool = setup.config, setup.config.tool
    directions: list[tuple[Window, list[str]]] = [(window, [])]
    if setup.cut.radial_depth_mm < 0.99 * tool.diameter_mm:
        other = "up" if setup.cut.direction == "down" else "down"
        turned = replace(setup, cut=setup.cut.model_copy(update={"direction": other}))
        directions.append((replace(window, setup=turned), [f'cut.direction = "{other}"']))
    for base, changes in directions:
        for swap in (False, True) if config.signal.frame == "machine" else (False,):
            for signs in (
                ((1, 1), (-1, 1), (1, -1), (-1, -1)) if config.signal.frame == "machine" else ((1, 1),)
            ):
                remapped, more = _remapped(base, swap, *signs)
                if changes or more:
                    yield remapped, changes + more
    for teeth in range(1, min(max(6, tool.teeth + 2), MAX_TEETH) + 1):
        if teeth != tool.teeth:
            other_tool = tool.model_copy(update={"teeth": teeth, "pitch_deg": None})
            changed = replace(setup, config=config.model_copy(update={"tool": other_tool}), lost_teeth=0)
            yield replace(window, setup=changed), [f"tool.teeth = {teeth}"]


def _other_depths(window: Window) -> Iterator[tuple[Window, list[str]]]:
    cut, diameter = window.setup.cut, window.setup.config.tool.diameter_mm
    for depth in sorted({min(cut.radial_depth_mm * factor, diameter) for factor in LIMITS.depths}):
        if depth != cut.radial_depth_mm:
            changed = window.setup.under(cut.model_copy(update={"radial_depth_mm": depth}))
            yield replace(window, setup=changed), [f"cut.radial_depth_mm nearer to {depth:.3g}"]


def _badness(fit: Fit) -> float:
    return fit.misfit + (
        0.0
        if fit.window.setup.zero_between_teeth
        else LIMITS.stray_weight * acceptance.stray_offset(fit) ** 2
    )


def _far_better(fit: Fit, configured: Fit | None) -> bool:
    if not acceptance.has_pattern(fit):
        return False
    if configured is None or not acceptance.points_right(configured):
        return True
    noise = min(fit.white, configured.white)
    gain, before = _badness(configured) - _badness(fit), _badness(configured) - noise
    return (
        gain > (1 - LIMITS.far_better) * before and gain * fit.window.independent > LIMITS.chance_chi2 * noise
    )


def better_configuration(window: Window, configured: Fit | None, engaged: bool) -> Alternative | None:
    """Name a mapping, direction, tooth count, depth or encoder zero that fits far better, if there is one.

    Depths are tried only if the tool is surely `engaged`.
    """
    thin = window.thinned()
    scored = [
        (other.starts(), other, changes)
        for other, changes in (*_alternatives(thin), *(_other_depths(thin) if engaged else ()))
    ]
    scored.sort(key=lambda item: -item[0][0].explained)
    fits = [
        (rough_fit(other, starts), changes)
        for starts, other, changes in scored[: LIMITS.tried]
        if starts[0].explained > 0
    ]
    if window.encoder:
        fits += _without_encoder(thin)
    fits = [(fit, changes) for fit, changes in fits if _far_better(fit, configured)]
    if not fits:
        return None
    fit, changes = min(fits, key=lambda item: _badness(item[0]) * (1 + LIMITS.change_cost * len(item[1])))
    notice = Notice(
        code="better_fit",
        message=f"The signal fits far better with {' and '.join(changes)} "
        f"(R² {1 - fit.misfit / fit.variance:.2f}). Check the configuration before trusting any number.",
    )
    return Alternative(
        notice,
        acceptance.is_clean(fit),
        fit.window.setup.cut.radial_depth_mm != window.setup.cut.radial_depth_mm,
    )


def _without_encoder(window: Window) -> list[tuple[Fit, list[str]]]:
    samples = window.samples.copy()
    samples[:, ANGLE] = np.nan
    unaided = replace(window, samples=samples)
    fit, period = rough_fit(unaided, unaided.starts()), window.setup.geometry.period
    middle = np.flatnonzero(window.ok)[window.count // 2]
    error = (fit.angles[middle] - window.samples[middle, ANGLE] + period / 2) % period - period / 2
    return [(fit, [f"angle_deg left out, or {math.degrees(error):+.0f}° added to it"])]


def implausible(fit: Fit) -> Notice:
    return Notice(
        code="implausible_force",
        message=f"The force has this cut's shape, but its size means kc = {fit.kc:.3g} N/mm². "
        "Check the unit (signal.scale, or --scale), the feed per tooth and the depths.",
    )


def no_pattern(window: Window) -> Notice:
    """Say what was looked for, and what is there instead."""
    setup = window.setup
    centred = np.where(
        window.ok[:, None], window.samples[:, :2] - window.samples[window.ok, :2].mean(axis=0), 0
    )
    power = (np.abs(np.fft.rfft(centred, 4 * len(centred), axis=0)) ** 2).sum(axis=1)
    rate, teeth = setup.config.signal.sample_rate_hz, setup.config.tool.teeth
    strongest, expected = power.argmax() * rate / (4 * len(centred)), teeth * setup.cut.spindle_rpm / 60
    message = (
        f"The force does not repeat as this cut's would: {teeth} teeth at {setup.cut.spindle_rpm:g} rpm "
        f"(±{search.LIMITS.speed_range:.0%}) pass at {expected:.4g} Hz"
    )
    if power.max() > LIMITS.peak_share * power.sum():
        message += f", and the strongest frequency is {strongest:.4g} Hz"
    advice = ". Check that this is milling, and the speed, sample rate, tool, depths and axes."
    return Notice(code="no_tooth_pattern", message=message + advice)
