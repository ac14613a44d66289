"""Finding the mounting: which channel carries x and which y, and with which sign."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace

from chipwatch.config import AxesConfig
from chipwatch.protocol.results import Notice
from chipwatch.sensor.channels import Remapping
from chipwatch.tracking import acceptance, hypotheses, search
from chipwatch.tracking.fit import Fit, Window


@dataclass(frozen=True)
class Limits:
    clearly_worse: float = 0.3  # share of the best fit's model error, by which another must exceed it
    chance_chi2: float = 25.0  # and this, against the noise
    mode_cost: float = 0.08  # share of the model error that a mode takes off any fit, also a wrong one


LIMITS = Limits()


def remounted(window: Window, axes: AxesConfig) -> Window:
    if axes == window.setup.axes:
        return window
    remapping, zero = Remapping(window.setup.axes, axes), deepcopy(window.zero)
    zero.remap(remapping)
    return replace(
        window, setup=replace(window.setup, axes=axes), samples=remapping(window.samples), zero=zero
    )


def others(window: Window) -> Iterator[Window]:
    """The window under each of the seven other mountings."""
    setup = window.setup
    first, second = (axis.lstrip("-") for axis in (setup.axes.x, setup.axes.y))
    for x, y in ((first, second), (second, first)) if setup.config.signal.frame == "machine" else ():
        for x_sign, y_sign in (("", ""), ("-", ""), ("", "-"), ("-", "-")):
            axes = setup.axes.model_copy(update={"x": x_sign + x, "y": y_sign + y})
            if axes != setup.axes:
                yield remounted(window, axes)


def _score(fit: Fit) -> float:
    error = hypotheses.badness(fit) + acceptance.stray_misfit(fit)
    error /= hypotheses.LIMITS.other_arc if fit.window.setup.engagement else 1.0
    return fit.misfit - fit.model_error + error * (1 + LIMITS.mode_cost) ** fit.window.setup.mode_count


def fitting(window: Window, configured: Fit | None) -> list[Fit]:
    """The fits of all mountings that are not clearly worse than the best, which comes first."""
    mean_shows = window.zero.measured or not window.setup.zero_between_teeth
    possible = (other for other in others(window) if not mean_shows or search.points_right(other.mean_kc))
    tried = (configured, *map(hypotheses.best_fit, possible))
    fits = sorted((fit for fit in tried if fit and acceptance.points_right(fit)), key=_score)
    if not fits:
        return []
    best = fits[0]
    margin = (
        LIMITS.clearly_worse * (_score(best) - best.white)
        + LIMITS.chance_chi2 * best.white / 2 / best.window.independent
    )
    return [fit for fit in fits if _score(fit) < _score(best) + margin]


def as_toml(axes: AxesConfig) -> str:
    return f'axes = {{x = "{axes.x}", y = "{axes.y}", z = "{axes.z}"}}'


def unclear(fits: list[Fit]) -> Notice:
    listed = "; ".join(f"{as_toml(fit.window.setup.axes)} gives kc {fit.kc:.0f}" for fit in fits)
    return Notice(
        code="mounting_unclear",
        message=f"Several mountings fit this cut alike. Put the true one under [signal]: {listed}.",
        advice=[
            {"signal": {"axes": fit.window.setup.axes.model_dump(), "find_mounting": False}} for fit in fits
        ],
    )
