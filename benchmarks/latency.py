"""From sending a block to a subscriber holding its estimate, for one paced session, beside a bare echo."""

import argparse
import subprocess
import sys
import time
from contextlib import ExitStack

from benchmarks._load import (
    SHOP,
    Timings,
    frames_of,
    open_socket,
    pace,
    paced_load,
    run,
    running_service,
    sessions_on,
    verdict,
)
from tests.support.streams import Mute

TARGET_MS = 5
DEAF = 201  # subscribers that have stalled, or vanished without a word


async def paced_echo(port, messages):
    timings, sent = Timings(), []

    async def read(socket):
        for number in range(len(messages)):
            await socket.recv()
            timings.rows.append((*sent[number], time.perf_counter()))

    async with open_socket(f"ws://127.0.0.1:{port}/") as socket:
        await timings.during(pace([socket], messages, [sent]), read(socket))
    return timings


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15)
    frames = frames_of(SHOP, parser.parse_args().seconds)
    with running_service() as service, sessions_on(service, SHOP.session_config(), 2) as (alone, crowded):
        session = run(paced_load(service, [alone], frames))
        with ExitStack() as stack:
            for _ in range(DEAF):
                stack.enter_context(Mute(service, f"/v1/sessions/{crowded}/estimates"))
            beside_deaf = run(paced_load(service, [crowded], frames))
    with subprocess.Popen([sys.executable, "-m", "benchmarks._echo"], stdout=subprocess.PIPE) as process:
        try:
            echo = run(paced_echo(int(process.stdout.readline()), ["x" * len(frame) for frame in frames]))
        finally:
            process.kill()
    rows = {"default session": session, "bare echo": echo, f"with {DEAF} deaf": beside_deaf}
    print(f"{'ms':16} {'p50':>6} {'p99':>6} {'max':>6}  cores withheld by a virtual machine's host")
    for label, timings in rows.items():
        cells = (f"{timings.latency_ms(share):6.2f}" for share in (50, 99, 100))
        print(f"{label:16}", *cells, f"{timings.stolen:5.2f}")
    p99 = session.latency_ms(99)
    met = p99 <= TARGET_MS and len(session.rows) == session.expected
    print(f"p99 is {p99 / echo.latency_ms(99):.1f} times the echo's. Target {TARGET_MS} ms: {verdict(met)}")
