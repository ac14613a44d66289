"""How many times faster than real time the simulator mills each path at 10 kHz, by CPU time."""

import time

from chipwatch_sim import Dynamometer, Scenario
from tests.support.paths import PRESETS


def main():
    tool = Scenario(teeth=3, spindle_rpm=3000, runout_um=8)
    scenarios = {preset: tool.replace(path=preset) for preset in PRESETS}
    scenarios["zigzag, ball end"] = tool.replace(path="zigzag", corner_radius_mm=5, radial_depth_mm=2)
    for name, scenario in scenarios.items():
        began = time.process_time()
        samples = sum(map(len, Dynamometer(scenario).chunks()))
        print(f"{name:18}{samples / scenario.sample_rate_hz / (time.process_time() - began):5.0f}")
