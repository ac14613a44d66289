"""The store of one machine over thirty days, a third of them cutting; then its backup and its deletion.

The service runs through a shift in miniature, with the retention shortened to match. The sizes of its two
kinds of rows are measured, and the month follows from their numbers. With --full, a store of the month's size
is also built, from the measured rows, to time the backup and the deletion.
"""

import argparse
import asyncio
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import closing
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from benchmarks._load import SHOP, running_service, verdict
from chipwatch.server.settings import Settings
from chipwatch.storage import chunks
from chipwatch.storage.sqlite.file import FILE_NAME
from chipwatch.storage.sqlite.store import SqliteStore
from chipwatch.storage.store import Commit, Record, Row
from chipwatch_sim import Dynamometer
from tests.support.service import Service, wait_until

DAYS, CUTTING_SHARE, MOST_GB = 30, 1 / 3, 2.0
RETENTION = 3000
WEAR_PERCENT = 35
CONFIG = SHOP.session_config()


def run_shift(service, tools, life_s):
    """Each tool cuts for its life in two passes, with twice as long in air. Returns the tools' spans."""
    air_s, spans = life_s * (1 / CUTTING_SHARE - 1), []
    with service.client() as client:
        client.create_session("mill", CONFIG)
        with client.producer("mill", wait_when_full=True) as producer:
            for tool in range(tools):
                scenario = SHOP.replace(
                    air_before_s=air_s / 2,
                    duration_s=life_s + air_s / 2,
                    pauses=[(air_s / 2 + life_s / 2, air_s / 2)],
                    wear_percent=WEAR_PERCENT,
                    drift_n_per_s=0.0,
                    seed=tool,
                )
                start = producer.next_index
                for block in Dynamometer(scenario).blocks(10_000):
                    producer.send(*block.forces)
                producer.change_tool()
                spans.append((start + 1, producer.next_index + 1))
    return spans


def stored(service, thinned):
    with closing(sqlite3.connect(f"{(service.data_dir / FILE_NAME).as_uri()}?mode=ro", uri=True)) as db:
        found = db.execute(
            "SELECT chunk FROM history WHERE (last_number < 0) = ? ORDER BY last_index", (thinned,)
        )
        return [chunk for (chunk,) in found]


def measure(tools, life_s):
    with running_service("--retention", RETENTION) as service, service.client() as client:
        spans = run_shift(service, tools, life_s)
        wait_until(lambda: sum(len(chunks.unpack(each)) for each in stored(service, False)) < 1.2 * RETENTION)
        curves = [
            [e.wear.kc_percent for e in client.history("mill", start=a, stop=b) if e.wear] for a, b in spans
        ]
        whole, thinned = stored(service, False), stored(service, True)
    rows, old = ([row for chunk in each for row in chunks.unpack(chunk)] for each in (whole, thinned))
    thinned_s = old[-1].key / SHOP.sample_rate_hz
    for number, curve in enumerate(curves, 1):
        step = np.abs(np.diff(curve)).max()
        print(f"Tool {number}: {len(curve)} points, {curve[0]:.1f} to {curve[-1]:.1f} %, steps to {step:.1f}")
    shown = all(abs(curve[0]) < 3 and curve[-1] > WEAR_PERCENT - 4 for curve in curves)
    print(f"Every tool's wear curve is there: {verdict(shown)}")
    return rows, len(old) / thinned_s, sum(map(len, thinned)) / len(old)


async def build(folder, rows, count):
    """A second's estimates to a commit, as a live session writes them. Returns the bytes for each."""
    store = SqliteStore(folder, Settings(retention=count).limits)
    await store.create(Record("old", CONFIG.model_dump_json(), 0.0, ""), b"")
    claim, texts = await store.claim("old", lambda: None), cycle(row.text for row in rows)
    for first in range(0, count, 50):
        await store.commit(
            claim, Commit("", b"", [Row(*each) for each in enumerate(islice(texts, 50), first)])
        )
    await store.close()
    return (folder / FILE_NAME).stat().st_size / count


def back_up_and_delete(folder):
    """While another session streams in real time, and asks for a checkpoint after each block."""
    service, done, waits = Service(folder), threading.Event(), []

    def produce():
        with client.producer("live") as producer:
            for block in Dynamometer(SHOP.replace(duration_s=np.inf, drift_n_per_s=0.0)).blocks(1000):
                began = time.monotonic()
                producer.send(*block.forces)
                producer.change_cut(feed_per_tooth_mm=SHOP.feed_per_tooth_mm)
                producer.flush()
                waits.append(time.monotonic() - began)
                if done.wait(0.1):
                    break

    def timed(name, work):
        began, first = time.monotonic(), len(waits)
        work()
        print(f"{name}: {time.monotonic() - began:.1f} s; checkpoints took up to {max(waits[first:]):.2f} s")

    def delete():
        client.delete_session("old")
        wait_until(lambda: (service.data_dir / FILE_NAME).stat().st_size < 50e6, 600)

    with service, service.client() as client:
        client.create_session("live", CONFIG)
        (thread := threading.Thread(target=produce)).start()
        try:
            command = [
                sys.executable,
                "-m",
                "chipwatch",
                "backup",
                folder / "copy",
                "--data-dir",
                service.data_dir,
            ]
            timed("Backup", lambda: subprocess.run(command, check=True))
            timed("Deletion, until its space is returned", delete)
        finally:
            done.set()
            thread.join()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tools", type=int, default=3)
    parser.add_argument("--life-s", type=float, default=240, help="cutting time of each")
    parser.add_argument("--full", action="store_true", help="needs 4 GB of disk")
    options = parser.parse_args()
    rows, thinned_per_s, thinned_bytes = measure(options.tools, options.life_s)
    retention = Settings.model_fields["retention"].default
    with tempfile.TemporaryDirectory() as name:
        row_bytes = asyncio.run(build(Path(name, "data"), rows, retention if options.full else 50_000))
        if options.full:
            back_up_and_delete(Path(name))
    whole_gb = retention * row_bytes / 1e9
    thinned_gb = DAYS * 86_400 * thinned_per_s * thinned_bytes / 1e9
    print(f"Measured: {row_bytes:.0f} bytes of the file for each whole estimate")
    print(f"Measured: {3600 * thinned_per_s:.0f} thinned estimates an hour, of {thinned_bytes:.0f} bytes")
    print(f"Extrapolated to {DAYS} days: {whole_gb:.2f} GB whole and {thinned_gb:.2f} GB thinned")
    print(f"Within {MOST_GB:g} GB: {verdict(whole_gb + thinned_gb <= MOST_GB)}")
