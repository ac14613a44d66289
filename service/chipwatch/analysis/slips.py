"""Slips in a configuration that pass as valid numbers, and show only in the result."""

import math

from chipwatch.analysis.outcome import Outcome
from chipwatch.protocol.results import Notice

HARDER_THAN_USUAL, SOFTER_THAN_USUAL = 10_000, 300
"""kc in N/mm². Few cuts in metal lie beyond."""
MOST_CUTTING_SPEED = 1500
"""In m/min. A higher number is no cutting speed."""


def likely_slips(outcome: Outcome) -> list[Notice]:
    tool, cut = outcome.recording.config.tool, outcome.recording.config.cut
    codes, kc = {notice.code for notice in outcome.estimate.warnings}, outcome.summary.kc
    implausible = "implausible_force" in codes
    doubts = []
    if implausible or (kc or 0) > HARDER_THAN_USUAL:
        small = {
            "tool.diameter_mm": tool.diameter_mm <= 1.5,
            "cut.feed_per_tooth_mm": cut.feed_per_tooth_mm < 0.012,
        }
        if keys := [key for key, is_small in small.items() if is_small]:
            doubts.append(f"If {' and '.join(keys)} came in inches, multiply every length by 25.4.")
    if cut.feed_per_tooth_mm > min(1, tool.diameter_mm / 10) and (kc or 0) < SOFTER_THAN_USUAL:
        doubts.append(
            f"{cut.feed_per_tooth_mm:g} mm is a lot for one tooth. A table feed goes in feed_mm_per_min."
        )
    if kc is None and not implausible and cut.spindle_rpm < MOST_CUTTING_SPEED:
        rpm = 1000 * cut.spindle_rpm / (math.pi * tool.diameter_mm)
        doubts.append(
            f"If {cut.spindle_rpm:g} is the cutting speed, which makes {rpm:.0f} rpm, it goes in "
            "cutting_speed_m_per_min. Without either, the speed is sought in the signal."
        )
    return [Notice(code="likely_slip", message=" ".join(doubts))] if doubts else []
