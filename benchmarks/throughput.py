"""Signal time over wall time for one session, fed 10 ms binary blocks through the socket."""

import argparse
import time

from benchmarks._load import (
    ALONE,
    BLOCK_S,
    SHOP,
    frames_of,
    open_socket,
    run,
    running_service,
    sessions_on,
    verdict,
)
from chipwatch.compiler import compile_kernels
from chipwatch.protocol.frame import decode_frame
from chipwatch.session.pipeline import Pipeline
from tests.support.service import cpu_s

CASES = [
    ("default, 10 kHz", SHOP, {}, 10),
    ("enkf_star, 10 kHz", SHOP, ALONE, 20),
    ("default, 50 kHz", SHOP.replace(sample_rate_hz=50_000), {}, 1),
]


def in_process_s(config, blocks):
    """The CPU time of the pipeline alone."""
    pipeline = Pipeline(config)
    started = time.thread_time()
    for block in blocks:
        pipeline.push(block)
    return time.thread_time() - started


def flat_out_s(service, session, blocks):
    """Through the Python client, until the last block is acknowledged and saved."""
    with service.client() as client:
        with client.producer(session, wait_when_full=True) as producer:
            started = time.perf_counter()
            for block in blocks:
                producer.send(*block.forces)
        return time.perf_counter() - started


async def one_by_one_s(service, session, frames):
    """Each block waits for the last one's acknowledgement, so only those between two estimates are merged."""
    async with open_socket(service.ws(f"/v1/sessions/{session}/samples")) as socket:
        await socket.recv()
        started = time.perf_counter()
        for frame in frames:
            await socket.send(frame)
            await socket.recv()
        return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="of signal, for each case")
    seconds = parser.parse_args().seconds
    compile_kernels()
    print(f"{'':18} {'times real time':-^30}  {'CPU us a block':-^20}")
    print(f"{'':18} no socket flat out one by one  pipeline  + service  target, flat out")
    with running_service() as service:
        for label, scenario, overrides, target in CASES:
            config, frames = scenario.session_config(**overrides), frames_of(scenario, seconds)
            blocks = [decode_frame(frame, "machine") for frame in frames]
            signal_s, bare_s = len(frames) * BLOCK_S, in_process_s(config, blocks)
            with sessions_on(service, config, 2) as (first, second):
                flat = signal_s / flat_out_s(service, first, blocks)
                before = cpu_s(service)
                single = signal_s / run(one_by_one_s(service, second, frames))
                added_s = cpu_s(service) - before - bare_s
            speeds = f"{signal_s / bare_s:9.1f} {flat:8.1f} {single:10.1f}"
            costs = f"{bare_s / len(frames) * 1e6:9.0f} {added_s / len(frames) * 1e6:10.0f}"
            print(f"{label:18} {speeds} {costs}  {target}: {verdict(flat >= target)}", flush=True)
