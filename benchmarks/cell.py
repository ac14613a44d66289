"""Paced 10 kHz `enkf_star` sessions with a subscriber each, and the load generator on the same cores."""

import argparse
import time

from benchmarks._load import (
    ALONE,
    SHOP,
    frames_of,
    paced_load,
    run,
    running_service,
    sessions_on,
    verdict,
)
from tests.support.service import cpu_s

TARGET_SESSIONS = 16
P99_MS, GROWTH_MS, MEMORY_MB = 20, 2, 500
STEP, MOST = 4, 128


def holds_once(service, count, frames):
    with sessions_on(service, SHOP.session_config(**ALONE), count) as ids:
        used, began = cpu_s(service), time.perf_counter()
        timings = run(paced_load(service, ids, frames))
        cores, memory = (cpu_s(service) - used) / (time.perf_counter() - began), service.rss_mb
    p50, p99, growth = timings.latency_ms(50), timings.latency_ms(99), timings.lag_growth_ms
    held = (
        p99 <= P99_MS and growth <= GROWTH_MS and memory < MEMORY_MB and len(timings.rows) == timings.expected
    )
    figures = (
        f"{count:8} {p50:7.2f} {p99:7.2f} {growth:+14.2f} {cores:6.2f} {memory:5.0f} {timings.stolen:7.2f}"
    )
    print(figures, "holds" if held else "does not hold", flush=True)
    return held


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to the service.")
    parser.add_argument("--seconds", type=float, default=10, help="of each run")
    parser.add_argument("--runs", type=int, default=3, help="a number of sessions must hold in all of them")
    parser.add_argument("--sessions", type=int, help="try this number only")
    options, service_flags = parser.parse_known_args()
    frames = frames_of(SHOP, options.seconds)
    print(f"Holding: every estimate, p99 <= {P99_MS} ms, lag growth <= {GROWTH_MS} ms, under {MEMORY_MB} MB")
    print("Cores and memory are those of the service and its workers together.")
    print("Stolen cores are those that a virtual machine's host withheld.")
    print("sessions  p50 ms  p99 ms  lag growth ms  cores    MB  stolen")
    with running_service(*service_flags) as service:

        def holds(count):
            return sum(holds_once(service, count, frames) for _ in range(options.runs)) == options.runs

        count = options.sessions or TARGET_SESSIONS
        met = holds(count)
        if options.sessions:
            return
        if met:
            while count < MOST and holds(count + STEP):
                count += STEP
        else:
            count = next((n for n in range(count - STEP, 0, -STEP) if holds(n)), 0)
    print(f"Most sessions that hold, in steps of {STEP}: {count}. Target {TARGET_SESSIONS}: {verdict(met)}")
