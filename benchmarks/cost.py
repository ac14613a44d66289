"""The CPU time of a default 10 kHz session, fed in real time in 10 ms blocks, against the release's.

Both services run throughout and are fed in turns, so a change in the machine's speed meets both alike.
Finding the angle is left out, since a session does that once.
"""

import argparse
import asyncio
import json
import pickle
import subprocess
import sys
import tempfile
from contextlib import AsyncExitStack, ExitStack
from pathlib import Path

import numpy as np

from benchmarks._load import BLOCK_S, SHOP, frames_of, open_socket, pace, run, verdict
from tests.support.release import ROOT, export_release, module_path
from tests.support.service import Service, clean_environment, cpu_s_each

TARGET = 0.7
SETTLING_S, TURN_S = 4, 3
SESSION = "/v1/sessions/cost"

# Run by either version. It prints the CPU time of the pipeline alone, flat out.
PIPELINE_ALONE = """
import pickle, sys, time
from chipwatch.config import SessionConfig
from chipwatch.protocol.frame import decode_frame
from {module} import Pipeline

config, *parts = pickle.load(sys.stdin.buffer)
pipeline = Pipeline(SessionConfig.model_validate(config))
for frames in parts:
    blocks = [decode_frame(frame, "machine") for frame in frames]
    started = time.process_time()
    for block in blocks:
        pipeline.push(block)
print(time.process_time() - started)
"""


class Fed:
    """One version's service, with a producer and a subscriber on one session."""

    def __init__(self, service):
        self.service = service
        self.turns = []  # for each, the CPU time of the service and that of its worker
        self._index = 0  # of the newest estimate

    async def connect(self, stack):
        self._subscriber, self._producer = [
            await stack.enter_async_context(open_socket(self.service.ws(f"{SESSION}/{route}")))
            for route in ("estimates", "samples")
        ]
        await self._producer.recv()

    async def feed(self, frames):
        before = np.array(cpu_s_each(self.service))
        await asyncio.gather(pace([self._producer], frames, [[]]), self._read(frames))
        self.turns.append(cpu_s_each(self.service) - before)

    async def _read(self, frames):
        for _ in frames:
            reached = json.loads(await self._producer.recv())["next_index"]
        while self._index < reached:
            estimate = json.loads(await self._subscriber.recv())
            self._index = estimate["index"]
        assert estimate["state"] == "tracking", estimate  # a session that has not locked would be cheap


async def feed_in_turns(versions, turns):
    async with AsyncExitStack() as stack:
        for each in versions:
            await each.connect(stack)
        for frames in turns:
            for each in versions:
                await each.feed(frames)


def pipeline_alone_s(source, module, config, settling, frames):
    done = subprocess.run(
        [sys.executable, "-c", PIPELINE_ALONE.format(module=module)],
        input=pickle.dumps((config, settling, frames)),
        env=clean_environment(PYTHONPATH=module_path(source)),
        stdout=subprocess.PIPE,
        check=True,
    )
    return float(done.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=10, help=f"of {TURN_S} s, for each version")
    parser.add_argument("--release", type=Path, help="a folder with its source, to save compiling it anew")
    options = parser.parse_args()
    signal_s, first, each = options.turns * TURN_S, round(SETTLING_S / BLOCK_S), round(TURN_S / BLOCK_S)
    frames = frames_of(SHOP, SETTLING_S + signal_s)
    turns = [frames[:first], *(frames[at : at + each] for at in range(first, len(frames), each))]
    config = SHOP.session_config().model_dump(
        mode="json", exclude_defaults=True, exclude={"signal": {"find_mounting"}}
    )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        sources = {
            "release": (options.release or export_release(folder), "chipwatch.pipeline"),
            "this tree": (ROOT, "chipwatch.session.pipeline"),
        }
        fed = {}
        for name, (source, _) in sources.items():
            service = stack.enter_context(Service(folder / name, env={"PYTHONPATH": module_path(source)}))
            with service.http() as http:
                http.put(SESSION, json=config).raise_for_status()
            fed[name] = Fed(service)
        run(feed_in_turns(fed.values(), turns))
        print(f"Cores, over {signal_s} s of signal. The pipeline alone is fed flat out, with warm caches.")
        print(f"{'':10} service   worker together   pipeline alone")
        for name, version in fed.items():
            service, worker = np.sum(version.turns[1:], axis=0) / signal_s
            alone = pipeline_alone_s(*sources[name], config, frames[:first], frames[first:]) / signal_s
            together = service + worker
            cores = f"{service:7.4f} {worker:8.4f} {together:8.4f} {alone:9.4f}"
            print(f"{name:10} {cores} = {alone / together:.0%}")
    release, tree = (np.sum(version.turns[1:], axis=1) for version in fed.values())
    ratios, ratio = tree / release, tree.sum() / release.sum()
    print(f"{ratio:.2f} of the release's, and {min(ratios):.2f} to {max(ratios):.2f} in single turns.")
    print(f"Target {TARGET}: {verdict(ratio <= TARGET)}")
