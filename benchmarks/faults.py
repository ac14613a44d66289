"""A stream through seeded rounds of faults must end as an undisturbed one does. Needs Linux."""

import argparse
import random
import statistics
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import psutil

from benchmarks._load import SHOP, running_service, verdict
from chipwatch.client import Client
from chipwatch.protocol.commands import CutChange, ToolChange
from chipwatch_sim import simulate
from tests.support.faults import Cable, SmallDisk, has_ended
from tests.support.lives import EARLY
from tests.support.service import START_S, Service, wait_until
from tests.support.streams import outcome, send, stream

ROUND_S = 0.3  # of signal
TOOL_S = 12.0
REPLACED_S = 20


def shift(seconds, seed):
    """Tools that wear past both limits, each with a pause in air, a gap and a change of feed."""
    messages, index = [], 0
    while index < seconds * SHOP.sample_rate_hz:
        scenario = SHOP.replace(
            duration_s=TOOL_S - 0.5,
            air_before_s=0.5,
            pauses=[(4.0, 2.5)],
            gaps=[(8.0, 0.02)],
            changes=[CutChange(index=70_050, feed_per_tooth_mm=0.12)],
            wear_percent=45,
            wear_after_s=2.0,
            seed=seed + index,
        )
        messages += [CutChange(index=index, feed_per_tooth_mm=0.1)]
        for each in simulate(scenario).messages(100):
            moved = {"index": each.index + index}
            messages.append(
                each.model_copy(update=moved) if isinstance(each, CutChange) else replace(each, **moved)
            )
        index += scenario.length
        messages.append(ToolChange(index=index))
    return scenario.session_config(monitoring=EARLY), messages


class Saboteur:
    """Each method without an underscore is a fault. Those of one round follow each other without a rest."""

    def __init__(self, service, cable, disk, chance):
        self._service, self._cable, self._disk, self._chance = service, cable, disk, chance
        self._frozen = []
        self._full_rounds = 0
        self.replaced_s = []

    def kill_service(self):
        self._service.kill()
        self._restart()

    def terminate_service(self):
        assert self._service.stop(timeout_s=15) == 0, self._service.log[-2000:]
        self._restart()

    def pause_service(self):
        began = time.monotonic()
        self._pause(psutil.Process(self._service.process.pid))
        # A service that stands still replaces nothing.
        self._frozen = [(worker, since + time.monotonic() - began) for worker, since in self._frozen]

    def kill_worker(self):
        for worker in self._service.workers:
            with suppress(psutil.NoSuchProcess):
                worker.kill()

    def pause_worker(self):
        for worker in self._service.workers:
            self._pause(worker)

    def stop_worker_for_good(self):
        for worker in self._service.workers:
            with suppress(psutil.NoSuchProcess):
                worker.suspend()
                self._frozen.append((worker, time.monotonic()))

    def cut_socket(self):
        self._cable.cut()

    def fill_disk(self):
        if not self._full_rounds:
            self._disk.fill()
            self._full_rounds = self._chance.randint(1, 3)

    def _end_round(self):
        for worker, since in self._frozen:
            wait_until(lambda: has_ended(worker))  # noqa: B023
            with self._service.http() as http:
                wait_until(lambda: http.get("/readyz").is_success, START_S)
            self.replaced_s.append(time.monotonic() - since)
        self._frozen = []
        self._full_rounds = max(self._full_rounds - 1, 0)
        if not self._full_rounds:
            self._disk.clear()

    def _pause(self, process):
        with suppress(psutil.NoSuchProcess):
            process.suspend()
            time.sleep(self._chance.choice([0.1, 0.1, 1, 6]))
            process.resume()
        self._frozen = [each for each in self._frozen if each[0] != process]

    def _restart(self):
        self._remove_frozen()
        self._service.start(wait=False)

    def _remove_frozen(self):
        """A stopped worker cannot notice that its service has gone."""
        while self._frozen:
            with suppress(psutil.NoSuchProcess):
                self._frozen.pop()[0].kill()


FAULTS = [name for name in vars(Saboteur) if not name.startswith("_")]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    config, messages = shift(options.rounds * ROUND_S, options.seed)
    with running_service() as calm, calm.client() as client:
        client.create_session("mill", config)
        stream(client, "mill", messages)
        expected = outcome(client, "mill")

    chance, done, began = random.Random(options.seed), Counter(), time.monotonic()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        disk = stack.enter_context(SmallDisk(folder / "data", 40))
        service = stack.enter_context(Service(folder, "--checkpoint-interval-s", 0.05, prefix=disk.prefix))
        stack.callback((cable := Cable(service.port)).close)
        stack.callback((saboteur := Saboteur(service, cable, disk, chance))._remove_frozen)
        client = stack.enter_context(Client(cable.url))
        client.create_session("mill", config)
        with client.producer("mill", wait_when_full=True, timeout_s=START_S) as producer:
            ends = [len(messages) * number // options.rounds for number in range(options.rounds + 1)]
            for number, (start, stop) in enumerate(pairwise(ends), 1):
                faults = chance.sample(FAULTS, chance.choice([1, 1, 2, 3]))
                cuts = sorted(chance.randint(start, stop) for _ in faults)
                for fault, part in zip(faults, pairwise([start, *cuts]), strict=True):
                    send(producer, messages[slice(*part)])
                    time.sleep(chance.uniform(0, 0.08))  # picks the moment within a checkpoint cycle
                    getattr(saboteur, fault)()
                send(producer, messages[cuts[-1] : stop])
                saboteur._end_round()
                producer.flush()
                done.update(faults)
                if number % 20 == 0:
                    print(f"Round {number}, after {time.monotonic() - began:.0f} s", flush=True)
            disk.clear()
            wait_until(lambda: client.session("mill").durable_index == producer.next_index)
        result, log = outcome(client, "mill"), service.log
    print(", ".join(f"{name.replace('_', ' ')} {done[name]}" for name in FAULTS))
    print(f"Times that saving failed: {log.count('goes on, unsaved')}. Tracebacks: {log.count('Traceback')}")
    slowest = max(saboteur.replaced_s, default=0)
    times = f"{statistics.median(saboteur.replaced_s or [0]):.1f} s in the median, {slowest:.1f} s at most"
    print(f"From stopping a worker to ready: {times}: {verdict(slowest <= REPLACED_S)}")
    sizes = f"{len(expected['history'])} estimates and {len(expected['events'])} events"
    print(f"{sizes} as in the undisturbed run: {verdict(result == expected)}")
    if result != expected:
        sys.exit(f"They differ in: {', '.join(key for key in result if result[key] != expected[key])}")
