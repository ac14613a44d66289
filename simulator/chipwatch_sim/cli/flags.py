"""The flags that describe a scenario, shared by `stream` and `record`."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Annotated, Any, Literal, get_type_hints

import typer
from pydantic import ValidationError

from chipwatch.errors import InputError, describe
from chipwatch.protocol.commands import CutChange
from chipwatch_sim.coefficients import Schedule, ramp, step
from chipwatch_sim.presets import PRESETS, TIMING, paper
from chipwatch_sim.scenario import Scenario

# Help by panel and flag. A flag sets the scenario's field of the same name, unless it is in REPEATED.
FLAGS = {
    "Tool": {
        "diameter_mm": "Diameter.",
        "teeth": "Number of teeth.",
        "helix_deg": "Helix angle.",
        "corner_radius_mm": "0 for a flat end, half the diameter for a ball.",
        "pitch_deg": "Angle from each tooth to the next, as 170,190.",
        "discs": "Axial slices.",
        "runout_um": "Offset of the tool's axis from the spindle's.",
        "runout_angle_deg": "How far the offset trails tooth 0's tip.",
        "break_at_s": "When a tooth breaks off.",
        "broken_tooth": "Which one, from 0.",
    },
    "Cut": {
        "spindle_rpm": "Programmed speed.",
        "feed_per_tooth_mm": "Feed.",
        "axial_depth_mm": "Depth of cut.",
        "radial_depth_mm": "Width of cut; the diameter for a slot.",
        "direction": "Up or down milling.",
        "change": "Announce new conditions, as 2.5:feed_per_tooth_mm=0.2,axial_depth_mm=3.",
        "trochoidal": "Use the true chip, not the circular approximation.",
        "start_angle_deg": "Tool angle at the first sample.",
        "speed_error_percent": "True speed against the programmed one.",
        "wander_percent": "Amplitude of a sine on the speed.",
        "wander_period_s": "Its period.",
    },
    "Path": {
        "path": "contour, pocket, zigzag, face or trochoid; or points, as 0,0;40,0;40,9. ;; lifts the tool.",
        "stock_mm": "Length and width, as 40,30. It begins at x = 0, and lies evenly about y = 0.",
        "hole": "A hole in it, as X,Y,DIAMETER.",
        "layers": "How often the path is cut, each time in fresh stock.",
        "corner_feed_percent": "The feed in a corner.",
        "tool_number": "As the control reports it.",
        "operation": "A further one, as tool_number=2,diameter_mm=8,path=pocket,stock_mm=40x30.",
    },
    "Coefficients": {
        "model": "Force law.",
        "material": "Set of coefficients.",
        "coefficients": "Replace some of them, as kt=1500,mt=0.25.",
        "case": "The paper's course of k and m over the cut.",
        "wear_percent": "Rise of kc by the end of the cut.",
        "radial_wear_percent": "Rise of the radial kc, if it differs.",
        "life_percent": "Wear as measured on real tools, up to this share of the life.",
        "life_from_percent": "The share that is used at the start.",
        "scatter_percent": "One sigma of the force from pass to pass.",
        "wear_after_s": "Cutting time before the wear begins.",
        "step": "Multiply coefficients from a time on, as 2.5:kt=1.2,kr=1.5.",
        "ramp": "Take coefficients linearly to a multiple, as 2:8:kt=1.2.",
    },
    "Timeline": {
        "revolutions": "Length of the cut.",
        "duration_s": "The same in seconds; inf streams without end.",
        "air_before_s": "Air before the cut.",
        "air_after_s": "Air after the cut.",
        "pause": "Air within the cut, as START_S:LENGTH_S.",
        "transition": "How the tool enters and leaves the work.",
        "ramp_revolutions": "Length of a ramped transition.",
    },
    "Control": {
        "control_interval_s": "Time between its reports of speed, feed and tool.",
        "control_delay_s": "How old they are.",
    },
    "Measuring chain": {
        "sample_rate_hz": "Sample rate.",
        "frame": "fx and fy, or the paper's ft and fr.",
        "axial": "Add the fz channel.",
        "feed_direction_deg": "Direction of the feed, from x towards y.",
        "axes": "Channel and sign that carry x, y and z, as --axes=-fy,fx,fz.",
        "scale": "Newtons per unit of the samples.",
        "modes": "Frequency, damping ratio and share, as x=990:0.05:0.8,x=2100:0.04:0.2,y=785:0.06:1.",
        "mode_drift_percent": "Change of their frequencies over the cut.",
        "crosstalk_percent": "Of y shown in x and of x shown in y, as 2 or as 2,-1.",
        "low_pass_hz": "The amplifier's low-pass.",
        "delay_s": "The amplifier's delay.",
        "ringing_hz": "One resonance on every channel, applied to the samples.",
        "ringing_damping": "Its damping ratio.",
        "snr_db": "Noise against each channel's power in the cut.",
        "noise_n": "Noise as one sigma instead; 0 for none.",
        "offset_n": "The amplifier's zero, as 30 or as 30,-10.",
        "drift_n_per_s": "Its drift, likewise.",
        "zero_step": "A jump of the zero, as 2.5:60 or as 2.5:60,-80.",
        "spikes_per_s": "Mean rate of one-sample spikes.",
        "spike_n": "Their height.",
        "clip_n": "The amplifier's range.",
        "quantum_n": "The converter's step.",
        "gap": "Lost samples, as START_S:LENGTH_S.",
        "seed": "Seed of the noise and the spikes.",
    },
}


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _per_channel(text: str) -> float | list[float]:
    return _numbers(text) if "," in text else float(text)


def _pairs(text: str) -> dict[str, str]:
    return {name.strip(): value.strip() for name, value in (part.split("=") for part in text.split(","))}


def _named_numbers(text: str) -> dict[str, float]:
    return {name: _finite(value) for name, value in _pairs(text).items()}


def _finite(text: str) -> float:
    if not abs(value := float(text)) <= 1e12:
        raise ValueError(text)
    return value


def _modes(text: str) -> dict[str, list[tuple[float, ...]]]:
    modes: dict[str, list[tuple[float, ...]]] = {}
    for axis, mode in (part.split("=") for part in text.split(",")):
        modes.setdefault(axis.strip(), []).append(tuple(map(float, mode.split(":"))))
    return modes


def _zero_step(text: str, _rate_hz: float) -> tuple[float, float | list[float]]:
    at, newtons = text.split(":")
    return float(at), _per_channel(newtons)


def _path(text: str) -> str | list[list[float] | None]:
    return [_numbers(point) if point.strip() else None for point in text.split(";")] if "," in text else text


def _operation(text: str, _rate_hz: float) -> dict[str, Any]:
    readers: dict[str, Callable[[str], Any]] = {
        **dict.fromkeys(("path", "direction"), str),
        **dict.fromkeys(("tool_number", "teeth", "discs", "layers"), int),
        **dict.fromkeys(("stock_mm", "pitch_deg"), lambda value: _numbers(value.replace("x", ","))),
        "holes_mm": lambda value: [_numbers(value.replace("x", ","))] if value else [],
    }
    return {name: readers.get(name, float)(value) for name, value in _pairs(text).items()}


def _span(text: str, _rate_hz: float) -> tuple[float, float]:
    start, length = text.split(":")
    return float(start), float(length)


def _change(text: str, rate_hz: float) -> CutChange:
    at, conditions = text.split(":")
    return CutChange.model_validate({**_pairs(conditions), "index": round(float(at) * rate_hz)})


def _step(text: str, _rate_hz: float) -> Schedule:
    at, factors = text.split(":")
    return step(_finite(at), **_named_numbers(factors))


def _ramp(text: str, _rate_hz: float) -> Schedule:
    start, end, factors = text.split(":")
    return ramp(_finite(start), _finite(end), **_named_numbers(factors))


PARSED: dict[str, Callable[[str], Any]] = {
    "pitch_deg": _numbers,
    "path": _path,
    "stock_mm": _numbers,
    "coefficients": _named_numbers,
    "axes": lambda text: text.split(","),
    "modes": _modes,
    "crosstalk_percent": _per_channel,
    "offset_n": _per_channel,
    "drift_n_per_s": _per_channel,
}
# Flag: the field that collects its values, and how to read one at a given sample rate.
REPEATED: dict[str, tuple[str, Callable[[str, float], Any]]] = {
    "change": ("changes", _change),
    "hole": ("holes_mm", lambda text, _rate_hz: _numbers(text)),
    "operation": ("operations", _operation),
    "step": ("schedules", _step),
    "ramp": ("schedules", _ramp),
    "pause": ("pauses", _span),
    "gap": ("gaps", _span),
    "zero_step": ("zero_steps", _zero_step),
}
HELP = {name: text for panel in FLAGS.values() for name, text in panel.items()}


def _spelled(name: str) -> str:
    return "--" + name.replace("_", "-")


def _read(name: str, text: str, parse: Callable[[], Any]) -> Any:
    try:
        return parse()
    except ValidationError as error:
        raise InputError("invalid_scenario", f"{_spelled(name)} {text!r}: {describe(error)}") from None
    except (ValueError, OverflowError, TypeError):
        raise InputError("invalid_scenario", f"cannot read {_spelled(name)} {text!r}. {HELP[name]}") from None


def build_scenario(preset: str, flags: dict[str, Any]) -> Scenario:
    """The preset, with the flags that were given in place of its own values."""
    given = {name: value for name, value in flags.items() if value is not None}
    if "revolutions" in given and "duration_s" in given:
        raise InputError("invalid_scenario", "give --revolutions or --duration-s, not both")
    base = PRESETS[preset](**{name: given[name] for name in TIMING if name in given})
    fields: dict[str, Any] = {}
    for name, value in given.items():
        if name in REPEATED:
            field, parse = REPEATED[name]
            for text in value:
                fields.setdefault(field, []).append(
                    _read(name, text, partial(parse, text, base.sample_rate_hz))
                )
        else:
            fields[name] = _read(name, value, partial(PARSED[name], value)) if name in PARSED else value
    scenario = base.replace(**fields)
    if scenario.path is not None and "revolutions" in given:
        raise InputError("invalid_scenario", "a path takes --layers or --duration-s, not --revolutions")
    return scenario


def _parameters() -> list[inspect.Parameter]:
    hints, defaults = get_type_hints(Scenario), paper()
    choice = typer.Option(
        help="What the flags below change: the paper's cut, whose values they show, or another."
    )
    keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    parameters = [
        keyword(
            "preset",
            default="paper",
            annotation=Annotated[Literal["paper", "demo", "contour", "part"], choice],
        )
    ]
    for panel, flags in FLAGS.items():
        for name, text in flags.items():
            kind: Any = list[str] if name in REPEATED else str if name in PARSED else hints[name]
            default = getattr(defaults, name, None)
            shown = (
                f"{default:g}"
                if type(default) in (int, float)
                else default
                if isinstance(default, str)
                else False
            )
            option = typer.Option(
                _spelled(name),
                help=f"{text} Repeatable." if name in REPEATED else text,
                show_default=shown,
                rich_help_panel=panel,
            )
            parameters.append(keyword(name, default=None, annotation=Annotated[kind | None, option]))
    return parameters


def with_scenario(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the scenario's flags in place of the command's first parameter, a `Scenario`."""

    @wraps(command)
    def run(preset: str, **flags: Any) -> None:
        command(build_scenario(preset, {name: flags.pop(name) for name in HELP}), **flags)

    parameters = [*list(inspect.signature(command).parameters.values())[1:], *_parameters()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


Angle = Annotated[bool, typer.Option("--angle", help="Include the tool angle, as an encoder would.")]
Estimators = Annotated[
    str | None, typer.Option(help="The session's estimators, the lead first, as enkf_star,rls.")
]


def session_overrides(estimators: str | None) -> dict[str, Any]:
    return {} if estimators is None else {"estimators": estimators.split(",")}
