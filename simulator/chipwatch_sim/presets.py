"""The scenarios that the command line starts from."""

from collections.abc import Callable

from chipwatch.protocol.commands import CutChange
from chipwatch_sim.scenario import Scenario


def paper(duration_s: float | None = None) -> Scenario:
    return Scenario(revolutions=100, duration_s=duration_s)


def demo(duration_s: float | None = None) -> Scenario:
    """A tool from new to worn over three passes in steel, as a table dynamometer with no encoder sees it."""
    life = 60.0 if duration_s is None else duration_s
    tool = Scenario(teeth=3, helix_deg=35, spindle_rpm=3000, radial_depth_mm=4, duration_s=life)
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
        pauses=[(0.5 + life * share, pause) for share in (0.35, 0.7)],
        transition="geometric",
        # The second pass is deeper: the force rises by half, and the wear indicator must not.
        changes=[CutChange(index=tool.index_at(0.5 + life * 0.35 + pause / 2), axial_depth_mm=3)],
        wear_after_s=life / 6,
        wear_percent=38,
        radial_wear_percent=42,
        snr_db=20,
        offset_n=30,
        drift_n_per_s=0.5,
    )


PRESETS: dict[str, Callable[[float | None], Scenario]] = {"paper": paper, "demo": demo}
