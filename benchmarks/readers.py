"""Time and peak memory for a CSV of 1 million rows and one of 10 million: reading alone, and `identify`.

Also the time for TDMS files of these sizes.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks._load import verdict

FACTOR = 10
MOST_RATIO, MOST_GROWTH, MOST_MB = 13, 1.1, 500


def write_recording(path, rows):
    """One simulated cut of whole revolutions, repeated under a time that keeps running."""
    import tomli_w

    from chipwatch_sim import Scenario, simulate

    scenario = Scenario(revolutions=200, axial=True)
    cells = [f"{x:.3f},{y:.3f},{z:.3f}\n" for x, y, z in simulate(scenario).forces.T.tolist()]
    with path.open("w") as stream:
        stream.write("Time [s],Fx [N],Fy [N],Fz [N]\n")
        stream.writelines(f"{n / 1e4:.4f},{cells[n % len(cells)]}" for n in range(rows))
    config = scenario.session_config().model_dump(mode="json", exclude_unset=True, exclude_none=True)
    path.with_suffix(".toml").write_text(tomli_w.dumps(config))


def work(task, path):
    """In a process of its own. Prints the samples seen and the seconds taken, start-up apart."""
    from chipwatch.recordings.columns import Choice
    from chipwatch.recordings.recording import open_recording

    if task == "identify":
        from chipwatch import identify
        from chipwatch.compiler import compile_kernels

        compile_kernels()
    started = time.perf_counter()
    if task == "identify":
        result = identify(path, path.with_suffix(".toml"))
        assert result.kc is not None
        samples = result.to_dict()["samples"]["received"]
    else:
        samples = sum(map(len, open_recording(path, path.with_suffix(".toml"), Choice()).blocks()))
    print(samples, time.perf_counter() - started)


def measure(task, path, rows):
    command = [sys.executable, "-m", "benchmarks.readers", "--work", task, str(path)]
    peak = 0
    with psutil.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[1]) as process:
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        samples, seconds = process.stdout.read().split()
    assert int(samples) == rows
    return float(seconds), peak / 1e6


def tdms_seconds(folder, samples):
    """CPU time to read three channels that were saved in one write."""
    import numpy as np
    from nptdms import ChannelObject, TdmsWriter

    from chipwatch.recordings.formats import open_table

    with TdmsWriter(path := Path(folder, "cut.tdms")) as writer:
        writer.write_segment([ChannelObject("Table", f"F{axis}", np.ones(samples)) for axis in "xyz"])
    started = time.process_time()
    assert sum(len(chunk.values) for chunk in open_table(path).chunks([0, 1, 2])) == samples
    return time.process_time() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the smaller file")
    parser.add_argument("--work", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        work(options.work[0], Path(options.work[1]))
        return
    with tempfile.TemporaryDirectory() as folder:
        files = {rows: Path(folder, f"{rows}.csv") for rows in (2000, options.rows, FACTOR * options.rows)}
        for rows, path in files.items():
            write_recording(path, rows)
        measure("identify", files.pop(2000), 2000)  # fills the compiler's cache, which takes more memory
        print(f"Target: at most {MOST_RATIO} times the time, in the same memory, under {MOST_MB} MB")
        print(f"{'':9}{'rows':>11}{'seconds':>9}{'peak MB':>9}")
        for task in ("read", "identify"):
            figures = [measure(task, path, rows) for rows, path in files.items()]
            for rows, (seconds, peak) in zip(files, figures, strict=True):
                print(f"{task:9}{rows:11,}{seconds:9.2f}{peak:9.0f}")
            (short_s, short_mb), (long_s, long_mb) = figures
            ratio, growth = long_s / short_s, long_mb / short_mb
            met = ratio <= MOST_RATIO and growth <= MOST_GROWTH and long_mb < MOST_MB
            print(f"{task:9}{'ratio':>11}{ratio:9.1f}{growth:9.2f}  {verdict(met)}", flush=True)
        short_s, long_s = (tdms_seconds(folder, rows) for rows in files)
        print(f"TDMS in one write: {short_s:.2f} and {long_s:.2f} s of CPU, ratio {long_s / short_s:.1f}")


if __name__ == "__main__":
    main()
