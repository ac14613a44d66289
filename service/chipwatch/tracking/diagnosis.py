"""Why a signal does not fit its configuration: try the usual mistakes, and name the one that fits."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from chipwatch.config import MAX_TEETH, AxesConfig, ModesConfig
from chipwatch.mechanics.geometry import TURN
from chipwatch.protocol.results import Notice
from chipwatch.sensor.channels import ANGLE
from chipwatch.tracking import acceptance, engagement, hypotheses, modal, mounting, search
from chipwatch.tracking.fit import Fit, Window, rough_fit


@dataclass(frozen=True)
class Limits:
    far_better: float = 0.4  # share of the configured model error that is left
    better: float = 0.8  # the same, against a fit that had another arc to choose, or for two swapped depths
    chance_chi2: float = 25.0  # that an alternative must gain
    tried: int = 4  # alternatives that get a full fit, by their score in the coarse search
    depths: tuple[float, ...] = (0.5, 0.75, 1.4, 2)  # times the configured radial depth
    same_depth: float = 0.25  # share by which a radial depth that is found may miss the true one
    change_cost: float = 0.05  # of the misfit: among equal fits, the fewest changes are the likeliest mistake
    amplified: float = 1.5  # a harmonic over what the mean force lets a rigid dynamometer show: it rings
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


Change = dict[str, Any]  # of the configuration, by dotted key


def _alternatives(window: Window) -> Iterator[tuple[Window, Change]]:
    setup = window.setup
    config, tool = setup.config, setup.config.tool
    directions: list[tuple[Window, Change]] = [(window, {})]
    if setup.cut.radial_depth_mm < 0.99 * tool.diameter_mm:
        other = "up" if setup.cut.direction == "down" else "down"
        turned = setup.under(setup.cut.model_copy(update={"direction": other}))
        directions.append((replace(window, setup=turned), {"cut.direction": other}))
    if not setup.follows_path:
        yield from directions[1:]
    for base, change in directions:
        yield from ((other, change | _axes(other)) for other in mounting.others(base))
    for teeth in range(1, min(max(6, tool.teeth + 2), MAX_TEETH) + 1):
        if teeth != tool.teeth:
            other_tool = tool.model_copy(update={"teeth": teeth, "pitch_deg": None})
            changed = replace(setup, config=config.model_copy(update={"tool": other_tool}), lost_teeth=0)
            yield replace(window, setup=changed), {"tool.teeth": teeth}


def _axes(window: Window) -> Change:
    return {"signal.axes": window.setup.axes.model_dump()}


def _other_depths(window: Window) -> Iterator[tuple[Window, Change]]:
    cut, diameter = window.setup.cut, window.setup.config.tool.diameter_mm
    for depth in sorted({min(cut.radial_depth_mm * factor, diameter) for factor in LIMITS.depths}):
        if depth != cut.radial_depth_mm:
            changed = window.setup.under(cut.model_copy(update={"radial_depth_mm": depth}))
            yield replace(window, setup=changed), {"cut.radial_depth_mm": float(f"{depth:.3g}")}


def _swapped_depths(window: Window) -> tuple[Fit, Change] | None:
    cut, diameter = window.setup.cut, window.setup.tool.diameter_mm
    if (
        cut.entry_deg is None
        and diameter / 1000 <= cut.axial_depth_mm <= diameter
        and cut.axial_depth_mm != cut.radial_depth_mm
    ):
        swapped = {"axial_depth_mm": cut.radial_depth_mm, "radial_depth_mm": cut.axial_depth_mm}
        setup = replace(window.setup, cut=cut.model_copy(update=swapped), engagement=None)
        if fit := acceptance.candidate(replace(window, setup=setup)):
            return fit, {f"cut.{key}": value for key, value in swapped.items()}
    return None


def _maybe_swapped(window: Window, bent: Fit, swapped: Fit, change: Change) -> Alternative | None:
    """The arc that was found is as wide as the cut is said to be deep, and the helix does not decide."""
    setup = bent.window.setup
    width_mm, depth_mm = setup.geometry.engagement.radial_depth_mm(setup.tool), setup.cut.axial_depth_mm
    if abs(width_mm / depth_mm - 1) > LIMITS.same_depth:
        return None
    if _is_better(bent, engagement.freed(window, swapped), LIMITS.far_better):
        return None
    message = (
        f"The cut is {width_mm:.3g} mm wide, not {setup.cut.radial_depth_mm:g}, and that is about its stated "
        "axial depth. If the two depths are swapped, kc is wrong."
    )
    return Alternative(
        Notice(code="depths_swapped", message=message, advice=[_as_patch(change)]), False, False
    )


def _badness(fit: Fit) -> float:
    return fit.misfit + acceptance.stray_misfit(fit)


def _said(key: str, value: Any, exact: bool) -> str:
    """As TOML, where it can be pasted."""
    if key == "signal.axes":
        return f"signal.{mounting.as_toml(AxesConfig(**value))}"
    if key == "angle_deg":
        return f"angle_deg left out, or {value:+.0f}° added to it"
    return (
        f"{key} nearer to {value}"
        if isinstance(value, float) and not exact
        else f"{key} = {json.dumps(value)}"
    )


def _as_patch(change: Change) -> dict[str, Any]:
    patch: dict[str, Any] = {}
    for key, value in change.items():
        section, name = key.split(".")
        patch.setdefault(section, {})[name] = value
    return patch


def _is_better(fit: Fit, configured: Fit | None, share: float) -> bool:
    if not acceptance.has_pattern(fit):
        return False
    if configured is None or not acceptance.points_right(configured):
        return True
    noise = min(fit.white, configured.white)
    gain, before = _badness(configured) - _badness(fit), _badness(configured) - noise
    return gain > (1 - share) * before and gain * fit.window.independent > LIMITS.chance_chi2 * noise


def better_configuration(window: Window, configured: Fit | None, engaged: bool) -> Alternative | None:
    """Name a mapping, direction, tooth count, depth or encoder zero that fits far better, if there is one.

    Depths are tried only if the tool is surely `engaged`.
    """
    thin = replace(window, setup=replace(window.setup, modes=ModesConfig())).thinned()
    tried = (
        *_alternatives(thin),
        *(_other_depths(thin) if engaged and not window.setup.follows_path else ()),
    )
    scored = sorted(
        ((other.starts(), other, change) for other, change in tried), key=lambda item: -item[0][0].explained
    )
    fits = [
        (rough_fit(other, starts), change)
        for starts, other, change in scored[: LIMITS.tried]
        if starts[0].explained > 0
    ]
    if window.encoder:
        fits += _without_encoder(thin)
    if not any(acceptance.is_clean(fit) for fit, _ in fits):  # the right mounting may need modes
        fits += [
            (fit, _axes(fit.window)) for fit in map(hypotheses.with_modes, mounting.others(window)) if fit
        ]
    bent = configured is not None and configured.window.setup.engagement != window.setup.engagement
    fits = [
        (fit, change)
        for fit, change in fits
        if _is_better(fit, configured, LIMITS.better if bent else LIMITS.far_better)
    ]
    swapped = _swapped_depths(thin) if configured else None
    if swapped and _is_better(swapped[0], configured, LIMITS.better):
        fits.append(swapped)
    if not fits:
        return _maybe_swapped(thin, configured, *swapped) if swapped and configured and bent else None
    fit, change = min(fits, key=lambda item: _badness(item[0]) * (1 + LIMITS.change_cost * len(item[1])))
    said = " and ".join(_said(key, value, exact=len(change) > 1) for key, value in change.items())
    notice = Notice(
        code="better_fit",
        message=f"The signal fits far better with {said} "
        f"(R² {1 - fit.misfit / fit.variance:.2f}). Check the configuration before trusting any number.",
        advice=None if "angle_deg" in change else [_as_patch(change)],
    )
    return Alternative(notice, acceptance.is_clean(fit), [*change] == ["cut.radial_depth_mm"])


def _without_encoder(window: Window) -> list[tuple[Fit, Change]]:
    samples = window.samples.copy()
    samples[:, ANGLE] = np.nan
    unaided = replace(window, samples=samples)
    fit, period = rough_fit(unaided, unaided.starts()), window.setup.geometry.period
    middle = np.flatnonzero(window.ok)[window.count // 2]
    error = (fit.angles[middle] - window.samples[middle, ANGLE] + period / 2) % period - period / 2
    return [(fit, {"angle_deg": math.degrees(error)})]


def implausible(fit: Fit) -> Notice:
    return Notice(
        code="implausible_force",
        message=f"The force has this cut's shape, but its size means kc = {fit.kc:.3g} N/mm². "
        "Check the unit (signal.scale, or --scale), the feed per tooth and the depths.",
    )


def resonance(window: Window) -> Notice | None:
    if (found := hypotheses.periodic_force(window)) is None:
        return None
    problem, order = modal.Problem(window, found), int(found.powers.argmax()) + 1
    if problem.amplification(order) < LIMITS.amplified:
        return None
    hz = found.frequencies[order] * window.setup.config.signal.sample_rate_hz / TURN
    message = (
        f"The force repeats with the teeth, but is far too strong at {hz:.0f} Hz, "
        f"{order / window.setup.config.tool.teeth:.3g} times the tooth passing: "
        "a resonance of the dynamometer. "
    )
    if search.points_right(window.mean_kc):
        message += f"The mean force alone gives kc = {window.mean_kc.real:.0f} N/mm²"
        message += (
            ". " if window.zero.measured else ", if the amplifier's zero is 0; some air would measure it. "
        )
    return Notice(code="resonance", message=f"{message}Check the tool, depths, axes and scale, or the speed.")


def no_pattern(window: Window) -> Notice:
    """Say what was looked for, and what is there instead."""
    if rings := resonance(window):
        return rings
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
