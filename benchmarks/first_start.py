"""A first `chipwatch identify`, with nothing compiled, against the release's."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tomli_w

from benchmarks._load import SHOP, verdict
from chipwatch_sim import simulate
from tests.support.release import ROOT, export_release, module_path
from tests.support.service import clean_environment

TARGET = 0.5


def identify_s(source, folder, cache):
    """Wall time, since the work is spread over the cores."""
    env = clean_environment(PYTHONPATH=module_path(source), NUMBA_CACHE_DIR=str(cache))
    command = [sys.executable, "-m", "chipwatch", "identify", "cut.csv", "--config", "cut.toml"]
    started = time.perf_counter()
    subprocess.run(command, cwd=folder, env=env, capture_output=True, check=True)
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=2, help="for each version")
    turns, scenario = parser.parse_args().turns, SHOP.replace(duration_s=2, air_before_s=0.2)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "cut.csv", simulate(scenario).forces.T, "%.3f", ",", header="fx,fy", comments="")
        config = scenario.session_config().model_dump(
            exclude_defaults=True, exclude={"signal": {"find_mounting"}}
        )
        (folder / "cut.toml").write_text(tomli_w.dumps(config))
        sources = {"release": export_release(folder), "this tree": ROOT}
        first = {name: [] for name in sources}
        for turn in range(turns):
            for name, source in sources.items():
                first[name].append(identify_s(source, folder, folder / f"{name} {turn}"))
        for name, source in sources.items():
            later = identify_s(source, folder, folder / f"{name} 0")
            print(f"{name:10} first", *(f"{each:.1f} s" for each in first[name]), f"later {later:.1f} s")
    ratio = sum(first["this tree"]) / sum(first["release"])
    print(f"{ratio:.2f} of the release's. Target {TARGET}: {verdict(ratio <= TARGET)}")
