"""CPU time and peak memory of `chipwatch identify` on a folder of 30 files, and on one of 300."""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks._load import verdict

FACTOR = 10
MOST_RATIO, MOST_GROWTH = 10, 1.1
DIFFERENT = 10


def write_life(folder, counts):
    """Cuts of 4 s at 25 kHz with air at both ends, as CSV. Each stage of wear is a tenth of a life."""
    import numpy as np
    import tomli_w

    from chipwatch_sim import Scenario, simulate

    sharp = Scenario(sample_rate_hz=25_000, duration_s=3.4, air_before_s=0.3, air_after_s=0.3, axial=True)
    for stage in range(DIFFERENT):
        worn = sharp.sharp_coefficients | {"kt": sharp.sharp_coefficients["kt"] * (1 + 0.04 * stage)}
        forces = simulate(sharp.replace(coefficients=worn, transition="ramp", seed=stage)).forces
        rows = np.column_stack([np.arange(forces.shape[1]) / 25_000, *forces])
        np.savetxt(folder / f"{stage}.csv", rows, "%.5f,%.2f,%.2f,%.2f", header="Time,Fx,Fy,Fz", comments="")
    for count in counts:
        (folder / str(count)).mkdir()
        for number in range(count):
            os.link(folder / f"{number * DIFFERENT // count}.csv", folder / str(count) / f"cut{number}.csv")
    config = sharp.session_config().model_dump(mode="json", exclude_unset=True, exclude_none=True)
    (folder / "cut.toml").write_text(tomli_w.dumps(config))


def measure(folder, count):
    command = [sys.executable, "-m", "chipwatch", "identify", folder / str(count), "--json"]
    command += ["--config", folder / "cut.toml", "--report", folder / "life.html"]
    peak = seconds = 0
    with (
        (folder / "result.json").open("w") as result,
        (folder / "progress.txt").open("w") as progress,
        psutil.Popen(command, stdout=result, stderr=progress) as process,
    ):
        while process.poll() is None:
            peak, seconds = max(peak, process.memory_info().rss), sum(process.cpu_times()[:2])
            time.sleep(0.02)
    assert len(json.loads((folder / "result.json").read_text())["passes"]) == count
    assert count == 1 or f"[{count}/{count}]" in (folder / "progress.txt").read_text()
    return seconds, peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=30, help="in the smaller folder")
    counts = [(files := parser.parse_args().files), FACTOR * files]
    with tempfile.TemporaryDirectory() as name:
        write_life(Path(name), {1, *counts})
        measure(Path(name), 1)  # fills the compiler's cache, which takes more memory
        print(f"Target: at most {MOST_RATIO} times the time, in the same memory")
        print(f"{'files':>6}{'CPU s':>9}{'peak MB':>9}")
        figures = [measure(Path(name), count) for count in counts]
    for count, (seconds, peak) in zip(counts, figures, strict=True):
        print(f"{count:6}{seconds:9.1f}{peak:9.0f}")
    ratio, growth = (long / short for short, long in zip(*figures, strict=True))
    print(f"{'ratio':>6}{ratio:9.1f}{growth:9.2f}  {verdict(ratio <= MOST_RATIO and growth <= MOST_GROWTH)}")


if __name__ == "__main__":
    main()
