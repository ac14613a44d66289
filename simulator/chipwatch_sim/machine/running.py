"""Runs a scenario in real time, into the amplifier and the controls."""

import threading
import time
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from chipwatch_sim.control import Report, reports
from chipwatch_sim.dynamometer import Dynamometer
from chipwatch_sim.machine.labamp import SCANS_PER_FRAME, LabAmp
from chipwatch_sim.record import Record
from chipwatch_sim.scenario import Scenario

BUFFER_S = 5.0  # samples that a slow client leaves waiting for longer are lost
# A plate's four sensors, and which axis each input carries a share of.
_INPUTS = {"Fx12": 0, "Fx34": 0, "Fy14": 1, "Fy23": 1, "Fz1": 2, "Fz2": 2, "Fz3": 2, "Fz4": 2}


class Publisher(Protocol):
    def publish(self, report: Report, stamp_s: float) -> None: ...


def input_names(scenario: Scenario) -> list[str]:
    if scenario.frame == "edge":
        return [name.capitalize() for name in scenario.channels]
    return [name for name, axis in _INPUTS.items() if axis < len(scenario.channels)]


def acquire_config(scenario: Scenario, **overrides: Any) -> dict[str, Any]:
    """The TOML with which `chipwatch acquire` follows this machine, but for the addresses."""
    session = scenario.session_config(**overrides).model_dump(
        mode="json", exclude_unset=True, exclude_none=True
    )
    timing = {"delay_s": scenario.control_delay_s, "interval_s": scenario.control_interval_s}
    tools = [scenario] if scenario.path is None else scenario.program.tools.values()
    return session | {"control": timing | {"preset": "sinumerik"}, "tools": list(map(_row, tools))}


def _row(tool: Scenario) -> dict[str, Any]:
    config = tool.session_config()
    cut = config.cut.model_dump(include={"axial_depth_mm", "radial_depth_mm", "direction"})
    return {"number": tool.tool_number} | config.tool.model_dump(exclude_defaults=True) | cut


def run(scenario: Scenario, amplifier: LabAmp, controls: Sequence[Publisher], fast: bool = False) -> None:
    """The machining begins when the amplifier's measurement is first started, and then waits for nobody.

    `fast` sends the samples as quickly as they are taken, and none while the measurement is stopped.
    """
    waiting = reports(scenario)
    first = next(waiting)
    for control in controls:
        control.publish(first, time.time())
    blocks = Dynamometer(scenario).blocks(SCANS_PER_FRAME)
    block: Record | None = next(blocks)
    amplifier.running.wait()
    began = time.monotonic()
    ended = threading.Event()

    def report() -> None:
        for each in waiting:
            if ended.wait(began + each.time_s - time.monotonic()):
                return
            for control in controls:
                control.publish(each, time.time() - (time.monotonic() - began - each.time_s))

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        while block is not None:
            early_s = began + (block.index + len(block)) / scenario.sample_rate_hz - time.monotonic()
            if fast:
                amplifier.running.wait()
            else:
                time.sleep(max(early_s, 0))
            if fast or early_s > -BUFFER_S:
                amplifier.measure(block.index, _inputs(block))
            block = next(blocks, None)
    finally:
        ended.set()
        reporter.join()


def _inputs(block: Record) -> Any:
    if block.scenario.frame == "edge":
        return block.forces
    axes = [axis for axis in _INPUTS.values() if axis < len(block.forces)]
    return block.forces[axes] / np.bincount(axes)[axes, None]
