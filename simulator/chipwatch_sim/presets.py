"""The scenarios that the command line starts from."""

from collections.abc import Callable
from typing import Any

from chipwatch.errors import InputError
from chipwatch.protocol.commands import CutChange
from chipwatch_sim.scenario import Scenario

TIMING = ("revolutions", "duration_s", "spindle_rpm", "sample_rate_hz")
"""The fields that a preset takes, since it lays out its timeline from them."""


def paper(**timing: Any) -> Scenario:
    return Scenario(revolutions=100).replace(**timing)


def demo(**timing: Any) -> Scenario:
    """A tool from new to worn over five passes in steel, as a table dynamometer with no encoder sees it."""
    length = {} if "revolutions" in timing else {"duration_s": 60.0}
    tool = Scenario(teeth=3, helix_deg=35, spindle_rpm=3000, radial_depth_mm=4).replace(**length | timing)
    if tool.length is None:
        raise InputError("invalid_scenario", "the demo's tool wears out, so duration_s must be finite")
    life = tool.cut_s
    pause = min(life / 40, 1.5)
    return tool.replace(
        runout_um=8,
        runout_angle_deg=40,
        start_angle_deg=117,
        speed_error_percent=0.4,
        wander_percent=0.05,
        wander_period_s=7,
        air_before_s=0.5,
        air_after_s=0.3,
        pauses=[(0.5 + life * share, pause) for share in (0.2, 0.4, 0.6, 0.8)],
        transition="geometric",
        # From the second pass on the cut is deeper: the force rises by half, and the wear must not.
        changes=[CutChange(index=tool.index_at(0.5 + life * 0.2 + pause / 2), axial_depth_mm=3)],
        wear_after_s=life / 15,
        life_percent=100,
        scatter_percent=2,
        snr_db=20,
        offset_n=30,
        drift_n_per_s=0.5,
    )


def contour(**timing: Any) -> Scenario:
    """The same tool and life, round the outside of one part after another."""
    return demo(**timing).replace(
        path="contour", stock_mm=(90, 60), pauses=[], changes=[], transition="abrupt"
    )


def part(**timing: Any) -> Scenario:
    """Three tools on one part in steel. The second wears out, and the first comes back as sharp as it was."""
    pocket: dict[str, Any] = {
        "tool_number": 2,
        "diameter_mm": 8,
        "teeth": 2,
        "helix_deg": 30,
        "wear_percent": 115,
    }
    pocket |= {"wear_after_s": 2.0, "spindle_rpm": 5000, "feed_per_tooth_mm": 0.08, "radial_depth_mm": 3}
    face: dict[str, Any] = {
        "tool_number": 3,
        "diameter_mm": 16,
        "teeth": 4,
        "helix_deg": 20,
        "runout_angle_deg": 200,
    }
    face |= {"spindle_rpm": 2500, "feed_per_tooth_mm": 0.12, "axial_depth_mm": 1, "radial_depth_mm": 10}
    return Scenario(
        teeth=3,
        helix_deg=35,
        spindle_rpm=3000,
        radial_depth_mm=4,
        path="contour",
        operations=[{**pocket, "path": "pocket"}, {**face, "path": "face"}, {"path": "zigzag"}],
        runout_um=8,
        runout_angle_deg=40,
        speed_error_percent=0.4,
        wander_percent=0.05,
        wander_period_s=7,
        air_before_s=0.5,
        air_after_s=0.3,
        snr_db=20,
        offset_n=30,
        drift_n_per_s=0.5,
    ).replace(**timing)


PRESETS: dict[str, Callable[..., Scenario]] = {"paper": paper, "demo": demo, "contour": contour, "part": part}
