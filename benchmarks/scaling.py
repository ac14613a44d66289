"""The service's CPU time against the number of sessions, members and subscribers."""

import argparse
import asyncio
import json
from contextlib import AsyncExitStack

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
from tests.support.service import cpu_s

SERIES = {"sessions": (16, 48, 160), "members": (100, 300, 1000), "subscribers": (10, 30, 100)}
TOLERANCE = 1.25  # on the cost of one unit at ten times the number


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


def cost_ms(service, frames, sessions=1, members=100, subscribers=1):
    """CPU milliseconds for one second of signal on all sessions."""

    async def feed_all(ids):
        await asyncio.gather(*(feed(service, each, frames, subscribers) for each in ids))

    with sessions_on(service, SHOP.session_config(**ALONE, enkf_star={"members": members}), sessions) as ids:
        before = cpu_s(service)
        run(feed_all(ids))
        return (cpu_s(service) - before) / (len(frames) * BLOCK_S) * 1e3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="of signal; a tenth of it for the sessions")
    frames = frames_of(SHOP, parser.parse_args().seconds)
    print("CPU ms for a second of signal. Linear: ten times the number costs at most ten times as much,")
    print(f"within {TOLERANCE - 1:.0%}. A fixed share makes it less.")
    # Unpaced, the clock would give a slow run more checkpoints. Each session asks for one a signal second.
    with running_service("--checkpoint-interval-s", 3600) as service:
        for name, counts in SERIES.items():
            part = frames[: max(len(frames) // 10, 100)] if name == "sessions" else frames
            costs = [cost_ms(service, part, **{name: count}) for count in counts]
            ratio = costs[-1] / costs[0]
            cells = "  ".join(f"{count:5}: {cost:7.1f}" for count, cost in zip(counts, costs, strict=True))
            print(f"{name:12} {cells}   x {ratio:4.1f}: {verdict(ratio <= 10 * TOLERANCE)}", flush=True)
