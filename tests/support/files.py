"""Writes recordings and configurations, and reads them back the way the commands do."""

import json
from dataclasses import dataclass

import numpy as np
from typer.testing import CliRunner

from chipwatch.cli import app
from chipwatch.recordings.columns import Choice
from chipwatch.recordings.recording import Recording, open_recording
from chipwatch_sim import simulate

CUT = """
[tool]
diameter_mm = 10
teeth = 2
[cut]
spindle_rpm = 3000
feed_per_tooth_mm = 0.1
axial_depth_mm = 2
radial_depth_mm = 3
"""


def some_forces(count=120, seed=0):
    """Three channels with three decimals, which every format holds exactly enough."""
    return np.random.default_rng(seed).normal(0, 800, (3, count)).round(3)


def text_rows(forces, separator=",", decimal=".", step=1e-4, start=0.0, form="{:.4f}"):
    """With `step=None` there is no time column."""
    columns = forces if step is None else [start + step * np.arange(forces.shape[1]), *forces]
    rows = zip(*columns, strict=True)
    return [separator.join(form.format(value).replace(".", decimal) for value in row) for row in rows]


def dynoware_header(separator, count=120):
    lines = ["DynoWare|Version 3.1", "Path:|C:\\Maße\\", "Filename:|a.dwd", "Config ID:|a.cfg", "Setup ID:|0"]
    lines += [
        "Manipulated:|0",
        "Filename 1:| ",
        "Filename 2:| ",
        "Date:|Friday, May 3, 2024",
        "Time:|10:15:00",
    ]
    lines += ["Sampling rate [Hz]:|10000", "Measuring time [s]:|5", "Delay time [s]:|0", "Cycle time [s]:|0"]
    lines += ["Cycles:|1", f"Samples per channel:|{count}", "Cycle interval:|0", "Cycle No:|1"]
    return [line.replace("|", separator) for line in [*lines, "Time|Fx|Fy|Fz", "s|N|N|N"]]


def write_lines(path, lines, encoding="utf-8", end="\n"):
    path.write_bytes("".join(line + end for line in lines).encode(encoding))
    return path


@dataclass
class Read:
    recording: Recording
    index: np.ndarray
    forces: np.ndarray

    @property
    def rate(self):
        return self.recording.config.signal.sample_rate_hz

    @property
    def warnings(self):
        return {notice.code: notice.message for notice in self.recording.notices}

    def is_exactly(self, forces, rate=10_000):
        np.testing.assert_allclose(self.forces, forces, rtol=1e-6, atol=1e-9)
        np.testing.assert_array_equal(self.index, np.arange(forces.shape[1]))
        return self.rate == rate


def read(path, signal="", config=None, **choice):
    """`signal` holds lines for that section of the configuration."""
    if config is None:
        config = path.with_name("cut.toml")
        config.write_text(f"{CUT}[signal]\n{signal}\n")
    recording = open_recording(path, config, Choice(**choice))
    blocks = list(recording.blocks())
    index = np.concatenate([block.index + np.arange(len(block)) for block in blocks])
    return Read(recording, index, np.hstack([block.forces for block in blocks]))


def write_config(path, config):
    def lines(table, prefix):
        yield from (f"{key} = {json.dumps(v)}" for key, v in table.items() if not isinstance(v, dict))
        for key, value in table.items():
            if isinstance(value, dict):
                yield f"[{prefix}{key}]"
                yield from lines(value, f"{prefix}{key}.")

    return write_lines(path, lines(config.model_dump(mode="json", exclude_unset=True, exclude_none=True), ""))


def write_simulated(path, scenario, angle=False, **overrides):
    """An .npz of the scenario with its configuration beside it. Gives the arguments that name both."""
    record = simulate(scenario)
    arrays = dict(zip(scenario.channels, record.forces, strict=True))
    np.savez(path, **arrays, **({"angle_deg": record.angle_deg} if angle else {}))
    return [path, "--config", write_config(path.with_suffix(".toml"), scenario.session_config(**overrides))]


def chipwatch(*arguments):
    """Runs the command in this process. Its own errors are raised, and so is anything unexpected."""
    result = CliRunner().invoke(app, [str(argument) for argument in arguments])
    if not isinstance(result.exception, SystemExit | None):
        raise result.exception
    return result


def chipwatch_json(*arguments, status=0):
    result = chipwatch(*arguments, "--json")
    assert result.exit_code == status, result.output
    return json.loads(result.stdout)
