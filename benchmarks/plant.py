"""What one machine costs a plant, measured, and 1000 of them, extrapolated: the tables of docs/sizing.md."""

import argparse
import asyncio
import math
import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import httpx
from asyncua import Client as OpcClient

from benchmarks._load import BLOCK_S, SHOP, frames_of, paced_load, run, sessions_on, verdict
from chipwatch.client import Client
from chipwatch.server.settings import Settings
from chipwatch_sim import simulate
from tests.support.brokers import Listener, Mosquitto, Nats, free_port, open_store
from tests.support.service import Service, cpu_s, rss_mb
from tests.support.streams import send

MACHINES = 1000
SETTLING_S, IDLE_S = 3.0, 3.0
NODE_CORES = 0.9  # a node and its worker together, with room for the sessions of a node that fails
FAILOVER_S = 10
CONFIG = SHOP.session_config()


def rates(counters, wait):
    """How fast each counter grows during `wait()`."""
    before, began = counters(), time.perf_counter()
    wait()
    after, seconds = counters(), time.perf_counter() - began
    return {name: (after[name] - before[name]) / seconds for name in before}


def for_each_session(node, count, frames, counters, at_the_end=dict):
    """Each counter's growth for a second of one session's signal, less its growth when there is none."""
    idle, empty_mb = rates(counters, lambda: time.sleep(IDLE_S)), rss_mb(node)
    with sessions_on(node, CONFIG, count) as ids, node.client() as client, ThreadPoolExecutor(1) as pool:

        def with_signal():
            samples = sum(info.next_index for info in client.sessions())
            return counters() | {"signal_s": samples / SHOP.sample_rate_hz}

        load = pool.submit(run, paced_load(node, ids, frames))
        time.sleep(SETTLING_S)
        busy = rates(with_signal, lambda: time.sleep(len(frames) * BLOCK_S - SETTLING_S - 1))
        memory = {"base_mb": empty_mb, "session_mb": (rss_mb(node) - empty_mb) / count}
        load.result()
        if busy["signal_s"] < 0.95 * count:
            print(f"The node did not keep up with {count} sessions: use fewer, or a quiet machine")
        return {name: (busy[name] - idle[name]) / busy["signal_s"] for name in idle} | memory | at_the_end()


class Plant(ExitStack):
    """NATS as in docker-compose.yml, a broker, a computing node, and a node for each bridge."""

    def __init__(self, folder):
        super().__init__()
        self._folder = folder

    def __enter__(self):
        super().__enter__()
        try:
            return self._start(self._folder)
        except BaseException:
            self.close()
            raise

    def _start(self, folder):
        (config := folder / "nats.conf").write_text("jetstream { sync_interval: always }")
        port = free_port()
        self.nats = self.enter_context(Nats(folder / "nats", "-c", config, "-m", port))
        self._monitor = self.enter_context(httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False))
        self.broker = self.enter_context(Mosquitto(folder / "broker"))
        self._listener = self.enter_context(Listener(self.broker))
        bridges = {
            "node": [],
            "mqtt": ["--mqtt", self.broker.url],
            "opcua": ["--opcua", "opc.tcp://127.0.0.1:0"],
        }
        self.nodes = {
            name: self.enter_context(Service(folder / name, "--nats", self.nats.url, *flags))
            for name, flags in bridges.items()
        }
        return self

    def counters(self):
        server, heard = self._monitor.get("/varz").json(), list(self._listener.messages)
        return {name: cpu_s(each) for name, each in {**self.nodes, "nats": self.nats}.items()} | {
            "nats_messages": server["in_msgs"] + server["out_msgs"],
            "nats_bytes": server["in_bytes"] + server["out_bytes"],
            "stored_messages": sum(stream["last_seq"] for stream in self._streams().values()),
            "mqtt_messages": len(heard),
            "mqtt_bytes": sum(len(each.topic) + len(each.payload) for each in heard),
        }

    def checkpoint_size(self):
        stream = self._streams()["CHIPWATCH_CHECKPOINTS"]
        return {"checkpoint_bytes": stream["bytes"] / stream["messages"]}

    def _streams(self):
        (account,) = self._monitor.get("/jsz", params={"streams": "true"}).json()["account_details"]
        return {stream["name"]: stream["state"] for stream in account["stream_detail"]}


def failover_s(plant, messages):
    """From `kill -9` of the computing node to the next acknowledgement, by another."""
    victim = plant.nodes["node"]
    with Client([victim.url, plant.nodes["mqtt"].url]) as client:
        client.create_session("failover", CONFIG)
        with client.producer("failover", wait_when_full=True) as producer:
            send(producer, messages[:-1])
            producer.flush()
            victim.kill()
            began = time.perf_counter()
            send(producer, messages[-1:])
            producer.flush()
            return time.perf_counter() - began


async def fill(plant):
    """Copy the one stored session until there is one for each machine, and wait until OPC UA shows them."""
    store = await open_store(plant.nats.url)
    record, checkpoint = await store.record("failover"), await store.checkpoint("failover")
    for number in range(1, MACHINES):
        await store.create(replace(record, id=f"mill-{number}"), checkpoint)
    await store.close()
    url = re.search(r"opc\.tcp://\S+", plant.nodes["opcua"].log)[0]
    opc = OpcClient(url, timeout=120, watchdog_intervall=120)
    opc.session_timeout = 600_000  # the most that the server grants without a warning
    async with asyncio.timeout(300), opc:
        while len(await opc.get_node("ns=2;s=sessions").get_children()) < MACHINES:
            await asyncio.sleep(1)


def when_full(plant):
    asyncio.run(fill(plant))
    with plant.nodes["mqtt"].http() as http:
        answers = [http.get("/v1/sessions").raise_for_status() for _ in range(5)]
    assert len(answers[-1].json()["items"]) == MACHINES
    return {
        "list_s": min(answer.elapsed.total_seconds() for answer in answers),
        "list_mb": len(answers[-1].content) / 1e6,
        **{f"{name}_mb": rss_mb(plant.nodes[name]) for name in ("mqtt", "opcua")},
    }


def figure(value):
    """Two significant digits."""
    digits = 1 - math.floor(math.log10(abs(value))) if value else 0
    return f"{round(value, digits):,.{max(digits, 0)}f}".replace(",", " ")


def print_costs(cost, frames):
    checkpoints = cost["checkpoint_bytes"] / Settings.model_fields["checkpoint_interval_s"].default
    core, rate = (1000, "thousandths of a core", 1, "cores"), (1, "a second", 1, "a second")
    flow, size = (1e-3, "kB/s", 1e-6, "MB/s"), (1e-6, "MB", 1e-9, "GB")
    rows = [
        ("CPU: a single node on SQLite", cost["sqlite"], core),
        ("CPU: a node on NATS", cost["node"], core),
        ("CPU: the NATS server", cost["nats"], core),
        ("CPU: the MQTT bridge", cost["mqtt"], core),
        ("CPU: the OPC UA server", cost["opcua"], core),
        (f"Memory of a node, above its {figure(cost['base_mb'])} MB", cost["session_mb"] * 1e6, size),
        ("Samples from the producer", len(frames[0]) / BLOCK_S, flow),
        ("NATS messages, in and out", cost["nats_messages"], rate),
        ("NATS payload, in and out", cost["nats_bytes"], flow),
        ("Messages that JetStream stores", cost["stored_messages"], rate),
        ("Checkpoints written", checkpoints, flow),
        ("MQTT messages", cost["mqtt_messages"], rate),
        ("MQTT payload", cost["mqtt_bytes"], flow),
    ]
    print(f"\n| | One machine, measured | {MACHINES} machines, extrapolated |\n|---|---|---|")
    for name, value, (scale, unit, plant_scale, plant_unit) in rows:
        one, many = figure(value * scale), figure(value * MACHINES * plant_scale)
        print(f"| {name} | {one} {unit} | {many} {plant_unit} |")
    each = math.floor(NODE_CORES / cost["node"])
    print(
        f"| Nodes, each at {NODE_CORES} cores | {each} machines a node | {math.ceil(MACHINES / each)} nodes |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=6, help="fed in real time")
    parser.add_argument("--seconds", type=float, default=24, help="of signal; 6 at least")
    options = parser.parse_args()
    if options.seconds < 6 or options.sessions < 1:
        parser.error("it takes at least 6 seconds and one session")
    frames = frames_of(SHOP, options.seconds)
    with tempfile.TemporaryDirectory() as name:
        with Service(Path(name) / "single") as single:
            alone = for_each_session(single, options.sessions, frames, lambda: {"sqlite": cpu_s(single)})
        with Plant(Path(name)) as plant:
            node = plant.nodes["node"]
            cost = for_each_session(node, options.sessions, frames, plant.counters, plant.checkpoint_size)
            print_costs(alone | cost, frames)
            gap_s = failover_s(plant, list(simulate(SHOP.replace(duration_s=2)).messages(100)))
            full = when_full(plant)
    print("\n| | Measured |\n|---|---|")
    print(f"| From `kill -9` of a node to the next acknowledgement | {gap_s:.1f} s |")
    listing = f"{figure(full['list_s'])} s for {figure(full['list_mb'])} MB"
    print(f"| `GET /v1/sessions`, with {MACHINES} idle sessions | {listing} |")
    print(f"| Memory of the MQTT node with them | {figure(full['mqtt_mb'])} MB |")
    print(f"| Memory of the OPC UA node with them | {figure(full['opcua_mb'])} MB |")
    print(f"\nFailover within {FAILOVER_S} s: {verdict(gap_s <= FAILOVER_S)}")
