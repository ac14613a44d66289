"""The service's CPU time against the number of sessions, members, subscribers, tools and stored estimates."""

import argparse
import asyncio
import json
import sqlite3
from contextlib import AsyncExitStack, closing
from dataclasses import replace

from benchmarks._load import ALONE, BLOCK_S, SHOP, open_socket, run, running_service, sessions_on, verdict
from chipwatch.protocol.frame import encode_frame
from chipwatch.storage.sqlite import history
from chipwatch.storage.sqlite.file import FILE_NAME
from chipwatch.storage.store import Row
from chipwatch_sim import simulate
from tests.support.service import cpu_s

SERIES = {
    "sessions": (16, 48, 160),
    "members": (100, 300, 1000),
    "subscribers": (10, 30, 100),
    "tools": (5, 15, 50),
    "estimates": (100_000, 300_000, 1_000_000),
}
TOLERANCE = 1.25  # on the cost of one unit at ten times the number
BLOCK_SAMPLES = round(BLOCK_S * SHOP.sample_rate_hz)
TOOL_S = 2.0  # enough for a baseline


def use_tools(client, session, count):
    """The last one stays in the spindle, and has not cut yet."""
    forces = simulate(SHOP.replace(duration_s=TOOL_S)).forces
    with client.producer(session, wait_when_full=True) as producer:
        producer.change_tool(tool_id="T1")
        for number in range(2, count + 1):
            producer.send(*forces)
            producer.change_tool(tool_id=f"T{number}")
    assert sum(tool.wear is not None for tool in client.session(session).tools) == count - 1


def fill_history(service, client, session, count):
    """With copies of one real estimate, written beside the service: computing them takes too long."""
    forces = simulate(SHOP.replace(duration_s=TOOL_S)).forces
    with client.producer(session) as producer:
        producer.send(*forces)
        producer.flush()
        text = client.coefficients(session).model_dump_json()
        producer.send([0.0] * 200, [0.0] * 200, index=count)  # a gap, which leaves an index for each copy
        producer.change_tool()
    with closing(sqlite3.connect(service.data_dir / FILE_NAME)) as db, db:
        db.execute("DELETE FROM history WHERE session = ?", (session,))
        history.append(db, session, [Row(key, text) for key in range(count)])


async def feed(service, session, frames, subscribers):
    """One block at a time, as a machine sends them, but unpaced: 160 would not fit in real time."""
    url = service.ws(f"/v1/sessions/{session}")
    async with AsyncExitStack() as stack:
        producer = await stack.enter_async_context(open_socket(f"{url}/samples"))
        readers = [
            await stack.enter_async_context(open_socket(f"{url}/estimates")) for _ in range(subscribers)
        ]
        await producer.recv()
        for number, frame in enumerate(frames, 1):
            await producer.send(frame)
            await producer.recv()
            if number % round(1 / BLOCK_S) == 0:
                await producer.send('{"type": "flush"}')
                await producer.recv()
            for reader in readers if number % 2 == 0 else ():
                while json.loads(await reader.recv())["type"] != "estimate":
                    pass


def cost_ms(service, blocks, sessions=1, members=100, subscribers=1, tools=0, estimates=0):
    """CPU milliseconds for one second of signal on all sessions. Each is also opened once, as on the page."""

    async def feed_all():
        await asyncio.gather(*(feed(service, each, frames, subscribers) for each in ids))

    config = SHOP.session_config(**ALONE, enkf_star={"members": members})
    with sessions_on(service, config, sessions, gaps=bool(estimates)) as ids, service.client() as client:
        if tools:
            use_tools(client, ids[0], tools)
        if estimates:
            fill_history(service, client, ids[0], estimates)
        start = client.session(ids[0]).next_index
        frames = [encode_frame(replace(block, index=start + block.index)) for block in blocks]
        before = cpu_s(service)
        run(feed_all())
        for each in ids:
            client.session(each)
            assert list(client.history(each, max_points=600))
        return (cpu_s(service) - before) / (len(frames) * BLOCK_S) * 1e3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="of signal; a tenth of it for the sessions")
    blocks = list(simulate(SHOP.replace(duration_s=parser.parse_args().seconds)).messages(BLOCK_SAMPLES))
    print("CPU ms for a second of signal. Linear: ten times the number costs at most ten times as much,")
    print(f"within {TOLERANCE - 1:.0%}. A fixed share makes it less.")
    # Unpaced, the clock would give a slow run more checkpoints. Each session asks for one a signal second.
    with running_service("--checkpoint-interval-s", 3600) as service:
        for name, counts in SERIES.items():
            part = blocks[: max(len(blocks) // 10, 100)] if name == "sessions" else blocks
            costs = [cost_ms(service, part, **{name: count}) for count in counts]
            ratio = costs[-1] / costs[0]
            cells = "  ".join(f"{count:7}: {cost:7.1f}" for count, cost in zip(counts, costs, strict=True))
            print(f"{name:12} {cells}   x {ratio:4.1f}: {verdict(ratio <= 10 * TOLERANCE)}", flush=True)
