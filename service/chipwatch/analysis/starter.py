"""A commented configuration to start from, with what the recording itself tells."""

from chipwatch.analysis.inspection import Inspection
from chipwatch.recordings import names
from chipwatch.recordings.encoding import printable


def speeds(tooth_passing_hz: float) -> str:
    return (
        ", ".join(f"{60 * tooth_passing_hz / teeth:.0f} rpm with {teeth}" for teeth in range(1, 7)) + " teeth"
    )


def starter_config(found: Inspection, file_name: str) -> str:
    """What only the user knows stays commented out: a made-up diameter would give a made-up result."""
    if found.sample_rate_hz is None:
        rate = _line("# sample_rate_hz = 10000", "required: the recording does not state it")
    else:
        rate = _line(f"sample_rate_hz = {found.sample_rate_hz:.10g}", "from the recording")
    speed = []
    if found.tooth_passing_hz is not None:
        speed = [f"# The teeth seem to pass at {found.tooth_passing_hz:.1f} Hz. That is"]
        speed.append(f"# {speeds(found.tooth_passing_hz)}.")
    volts = any(names.fold(channel.unit) in ("v", "mv", "volt", "volts") for channel in found.channels)
    scale = "newtons per unit; " + (
        "the recording has columns in volts" if volts else "if they are not N or kN"
    )
    lines = [
        f"# Chipwatch configuration for {printable(file_name)}",
        '# On each line marked "required", remove the leading # and put in your own value.',
        "",
        "[tool]",
        _line("# diameter_mm = 10", "required"),
        _line("# teeth = 2", "required"),
        _line("# helix_deg = 30", "30 if left out"),
        _line("# corner_radius_mm = 0", "0 for a flat end, half the diameter for a ball"),
        "",
        "[cut]",
        *speed,
        _line("# spindle_rpm = 3000", "required: as programmed; or cutting_speed_m_per_min"),
        _line("# feed_per_tooth_mm = 0.1", "required; or feed_mm_per_min"),
        _line("# axial_depth_mm = 2", "required"),
        _line("# radial_depth_mm = 5", "required: the diameter, for a slot"),
        _line('# direction = "down"', '"down" (or "climb") if left out; "up" (or "conventional")'),
        "",
        "[signal]",
        rate,
        *([_line('frame = "edge"', "the columns are ft and fr")] if found.frame == "edge" else []),
        _line("# scale = 1", scale),
    ]
    return "\n".join(lines) + "\n"


def _line(setting: str, comment: str) -> str:
    return f"{setting:<28} # {comment}"
