"""From the command to a ready service, with a warm and with a cold cache; and the cost of `--help`."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks._load import verdict
from tests.support.service import Service

TARGET_S = 3


def start(folder, **env):
    """Seconds until /readyz answers 200, and the log."""
    started = time.perf_counter()
    with Service(folder, env=env) as service, service.http() as http:
        http.get("/readyz").raise_for_status()
        return time.perf_counter() - started, service.log


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--warm-only", action="store_true", help="leave out the first compilation")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if not options.warm_only:
            cold_s, log = start(folder, NUMBA_CACHE_DIR=f"{folder}/kernels")
            lines = log.count("Compiling the kernels")
            print(
                f"Cold cache: ready in {cold_s:.1f} s, with {lines} lines of progress: {verdict(lines > 1)}"
            )
        start(folder)
        warm_s = statistics.median(start(folder)[0] for _ in range(5))
    print(f"Warm cache: ready in {warm_s:.2f} s (median). Target {TARGET_S} s: {verdict(warm_s <= TARGET_S)}")

    command = [sys.executable, "-X", "importtime", "-m", "chipwatch", "--help"]
    started = time.perf_counter()
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    print(f"--help: {time.perf_counter() - started:.2f} s. Without numba: {verdict('numba' not in imports)}")
