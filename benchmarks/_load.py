"""The signal, the service and the paced load that the service's benchmarks share."""

import asyncio
import gc
import json
import math
import secrets
import tempfile
import time
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass, field

import numpy as np
import psutil
from websockets.asyncio.client import connect

from chipwatch.protocol.frame import encode_frame
from chipwatch_sim import Scenario, simulate
from tests.support.service import Service

BLOCK_S = 0.01
SETTLING_S = 1.0  # connecting and locking, left out of the latencies
ALONE = {"estimators": ["enkf_star"]}

# What a table dynamometer gives: no angle, a speed error, run-out, an offset and drift.
SHOP = Scenario(speed_error_percent=0.7, runout_um=10, offset_n=30, drift_n_per_s=0.5)


def frames_of(scenario, seconds):
    record = simulate(scenario.replace(duration_s=seconds))
    return [encode_frame(block) for block in record.messages(round(BLOCK_S * scenario.sample_rate_hz))]


@contextmanager
def running_service(*flags):
    with tempfile.TemporaryDirectory() as folder, Service(folder, *flags) as service:
        yield service


@contextmanager
def sessions_on(service, config, count=1, gaps=False):
    """Fresh sessions. They must end up tracking: a session that has not locked would be cheap."""
    with service.client() as client:
        ids = [client.create_session(f"bench-{secrets.token_hex(4)}", config).id for _ in range(count)]
        yield ids
        for each in ids:
            estimate = client.coefficients(each)
            assert estimate.state == "tracking" and (gaps or not estimate.samples.missing), estimate
            client.delete_session(each)


def open_socket(url):
    return connect(url, proxy=None, compression=None, ping_interval=None, max_queue=None, open_timeout=60)


def run(coroutine):
    """The generator's own garbage collections would count as the service's latency."""
    gc.collect()
    gc.disable()
    try:
        return asyncio.run(coroutine)
    finally:
        gc.enable()


def verdict(met):
    return "met" if met else "MISSED"


@dataclass
class Timings:
    """For each estimate: when its last block was due, when it was sent, and when a subscriber had it."""

    rows: list = field(default_factory=list)
    expected: int = 0
    stolen: float = 0.0  # cores that a virtual machine wanted meanwhile, and its host gave to others

    async def during(self, *work):
        before, began = psutil.cpu_times(), time.perf_counter()
        await asyncio.gather(*work)
        if hasattr(before, "steal"):
            self.stolen = (psutil.cpu_times().steal - before.steal) / (time.perf_counter() - began)

    def latency_ms(self, percentile):
        _, sent, held = np.array(self.rows).T
        return float(np.percentile(held - sent, percentile)) * 1e3

    @property
    def lag_growth_ms(self):
        """Median delay behind the schedule in the last quarter, less that in the first."""
        due, _, held = np.array(sorted(self.rows)).T
        first, *_, last = np.array_split(held - due, 4)
        return float(np.median(last) - np.median(first)) * 1e3


async def pace(sockets, frames, sent):
    """Send each socket's frames on schedule, the sockets spread evenly over the block period."""
    start = time.perf_counter() + 0.05
    for number, frame in enumerate(frames):
        for position, socket in enumerate(sockets):
            due = start + (number + position / len(sockets)) * BLOCK_S
            await asyncio.sleep(max(due - time.perf_counter(), 0))
            sent[position].append((due, time.perf_counter()))
            await socket.send(frame)


async def paced_load(service, ids, frames, subscribers=1, block_samples=100, publish_samples=200):
    """Feed sessions in real time, and time every estimate at every subscriber."""
    last_index = len(frames) * block_samples // publish_samples * publish_samples
    settled_index = math.ceil(SETTLING_S / BLOCK_S) * block_samples
    timings = Timings(expected=len(ids) * subscribers * ((last_index - settled_index) // publish_samples))
    sent = [[] for _ in ids]

    async def read_acks(socket):
        for _ in frames:
            reply = await socket.recv()
            assert reply.startswith('{"type":"ack"'), reply

    async def read_estimates(socket, times):
        index = 0
        while index < last_index:
            message = json.loads(await socket.recv())
            held = time.perf_counter()
            if message["type"] == "estimate" and (index := message["index"]) > settled_index:
                timings.rows.append((*times[index // block_samples - 1], held))

    async with AsyncExitStack() as stack:
        producers, readers = [], []
        for each, times in zip(ids, sent, strict=True):
            url = service.ws(f"/v1/sessions/{each}")
            producers.append(await stack.enter_async_context(open_socket(f"{url}/samples")))
            await producers[-1].recv()
            readers.append(read_acks(producers[-1]))
            for _ in range(subscribers):
                socket = await stack.enter_async_context(open_socket(f"{url}/estimates"))
                readers.append(read_estimates(socket, times))
        await timings.during(pace(producers, frames, sent), *readers)
    return timings
