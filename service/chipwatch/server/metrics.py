"""Prometheus metrics, gathered when they are asked for: the path of a block only adds to plain numbers.

They are needed most when something is down, so whatever does not answer at once is left out.
"""

import asyncio
from collections.abc import Awaitable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from chipwatch.errors import ChipwatchError
from chipwatch.server.compute.pool import Workers
from chipwatch.server.counters import SAMPLE_KINDS, Counters
from chipwatch.server.request import Request
from chipwatch.server.sessions import Sessions
from chipwatch.server.status import Status
from chipwatch.storage.store import Record

T = TypeVar("T")

_PATIENCE_S = 1.0
_COUNTERS = {
    "blocks": ("blocks", "Blocks acknowledged"),
    "refused_messages": ("refused", "Producer messages refused"),
    "signal_seconds": ("signal_s", "Signal time computed"),
    "compute_seconds": ("busy_s", "Time spent computing it"),
    "dropped_estimates": ("dropped_estimates", "Estimates that slow subscribers skipped"),
    "dropped_history": ("dropped_history", "Estimates and events lost to a failing store"),
    "checkpoints": ("checkpoints", "Checkpoints written"),
    "checkpoint_failures": ("checkpoint_failures", "Checkpoints that the store did not take"),
    "sender_restarts": ("sender_restarts", "Times that the sender's index restarted or jumped"),
    "session_failures": ("failures", "Times that the session failed and went back to its checkpoint"),
}
_GAUGES = {
    "lag_seconds": "From reading the producer's latest messages to acknowledging them",
    "real_time_factor": "Signal time over computing time",
    "unsaved_samples": "Acknowledged samples after durable_index",
    "producer_connected": "1 while the session has a producer",
}


@dataclass(eq=False)
class _Gathered(Collector):
    metrics: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.metrics


async def render(sessions: Sessions) -> bytes:
    loaded, asking = sessions.loaded, Request(kind="status").model_dump_json()
    counting = asyncio.gather(*(_in_time(session.answer(asking)) for session in loaded.by_id.values()))
    records, size, _ = await asyncio.gather(
        _in_time(sessions.store.records()), _in_time(sessions.store.size_bytes()), counting
    )
    if records is not None and not sessions.store.shared:
        counted = {record.id: loaded.counters[record.id] for record in records}
    else:  # each node tells of its own work, so that a sum over the nodes is right
        stored = loaded.counters.keys() if records is None else {record.id for record in records}
        counted = {key: each for key, each in loaded.counters.items() if key in stored and each.samples}
    samples: dict[str, Mapping[str, int]] = {key: each.samples for key, each in counted.items()}
    if not sessions.store.shared:
        samples = {record.id: _whole_life(record, sessions) for record in records or ()}
    saving = not any(session.storage_failing for session in loaded.by_id.values())
    node: dict[str, tuple[str, float | None]] = {
        "ready": ("1 while /readyz answers 200", _is_ready(sessions)),
        "store_up": ("1 while the store answers, and takes checkpoints", size is not None and saving),
        "store_bytes": ("Size of the store", size),
        "sessions": ("Sessions in the store", None if records is None else len(records)),
        "loaded_sessions": ("Sessions in memory", len(loaded.by_id)),
        "subscribers": ("Connected subscribers", sessions.subscribers),
        "tasks": ("Tasks on the event loop", len(asyncio.all_tasks())),
    }
    bridges = GaugeMetricFamily("chipwatch_bridge_up", "1 while the bridge delivers", labels=["bridge"])
    for name, trouble in sessions.bridge_troubles.items():
        bridges.add_metric([name], trouble is None)
    gathered = [
        *(
            GaugeMetricFamily(f"chipwatch_{name}", *each)
            for name, each in node.items()
            if each[1] is not None
        ),
        bridges,
        _samples(samples),
        *_counters(counted),
        *_gauges(counted, sessions),
        *_workers(sessions.workers),
    ]
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Gathered(gathered))
    return generate_latest(registry)


async def _in_time(work: Awaitable[T]) -> T | None:
    try:
        return await asyncio.wait_for(work, _PATIENCE_S)
    except (TimeoutError, ChipwatchError):
        return None


def _is_ready(sessions: Sessions) -> bool:
    try:
        sessions.check_ready()
    except ChipwatchError:
        return False
    return True


def _whole_life(record: Record, sessions: Sessions) -> dict[str, int]:
    session = sessions.loaded.by_id.get(record.id)
    return (
        session.samples if session else Status.model_validate_json(record.status).estimate.samples
    ).model_dump()


def _workers(workers: Workers) -> list[Metric]:
    """The `process_` metrics cover the service's own process only."""
    up = GaugeMetricFamily("chipwatch_worker_up", "1 while a worker process answers", labels=["worker"])
    cpu = CounterMetricFamily("chipwatch_worker_cpu_seconds", "Its CPU time", labels=["worker"])
    memory = GaugeMetricFamily("chipwatch_worker_memory_bytes", "Its resident memory", labels=["worker"])
    for number in range(workers.count):
        worker = workers.ready.get(number)
        up.add_metric([str(number)], worker is not None and not worker.silent)
        usage = worker.usage() if worker else {}
        for metric, name in ((cpu, "process_cpu_seconds"), (memory, "process_resident_memory_bytes")):
            if name in usage:
                metric.add_metric([str(number)], usage[name])
    restarts = CounterMetricFamily(
        "chipwatch_worker_restarts", "Worker processes that ended", workers.restarts
    )
    return [up, cpu, memory, restarts]


def _samples(samples: Mapping[str, Mapping[str, int]]) -> Metric:
    metric = CounterMetricFamily("chipwatch_samples", "Samples, by their fate", labels=["session", "kind"])
    for session_id, counts in samples.items():
        for kind in SAMPLE_KINDS:
            metric.add_metric([session_id, kind], counts[kind])
    return metric


def _counters(counted: Mapping[str, Counters]) -> Iterator[Metric]:
    for name, (attribute, meaning) in _COUNTERS.items():
        metric = CounterMetricFamily(f"chipwatch_{name}", meaning, labels=["session"])
        for session_id, counters in counted.items():
            metric.add_metric([session_id], getattr(counters, attribute))
        yield metric


def _gauges(counted: Mapping[str, Counters], sessions: Sessions) -> Iterable[Metric]:
    gauges = {
        name: GaugeMetricFamily(f"chipwatch_{name}", meaning, labels=["session"])
        for name, meaning in _GAUGES.items()
    }
    for key, counters in counted.items():
        session = sessions.loaded.by_id.get(key)
        gauges["lag_seconds"].add_metric([key], counters.lag_s)
        gauges["unsaved_samples"].add_metric(
            [key], session.next_index - session.durable_index if session else 0
        )
        gauges["producer_connected"].add_metric([key], session is not None and session.producer is not None)
        if counters.busy_s:
            gauges["real_time_factor"].add_metric([key], counters.signal_s / counters.busy_s)
    return gauges.values()
