"""Prometheus metrics, gathered when they are asked for: the path of a block only adds to plain numbers."""

import asyncio
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from chipwatch.protocol.api import SessionInfo
from chipwatch.server.compute.pool import Workers
from chipwatch.server.session import Counters
from chipwatch.server.sessions import Sessions

_COUNTERS = {
    "blocks": ("blocks", "Blocks acknowledged"),
    "refused_messages": ("refused", "Producer messages refused"),
    "signal_seconds": ("signal_s", "Signal time computed"),
    "compute_seconds": ("busy_s", "Time spent computing it"),
    "dropped_estimates": ("dropped_estimates", "Estimates that slow subscribers skipped"),
    "dropped_history": ("dropped_history", "Estimates and events lost to a failing store"),
    "checkpoints": ("checkpoints", "Checkpoints written"),
    "checkpoint_failures": ("checkpoint_failures", "Checkpoints that the store did not take"),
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
    infos = await sessions.infos()
    counted = [(info, sessions.loaded.counters.get(info.id) or Counters()) for info in infos]
    node = [
        GaugeMetricFamily(
            "chipwatch_ready", "1 once the kernels are compiled", sessions.workers.progress is None
        ),
        GaugeMetricFamily("chipwatch_sessions", "Sessions in the store", len(infos)),
        GaugeMetricFamily("chipwatch_loaded_sessions", "Sessions in memory", len(sessions.loaded.by_id)),
        GaugeMetricFamily("chipwatch_subscribers", "Connected subscribers", sessions.subscribers),
        GaugeMetricFamily("chipwatch_tasks", "Tasks on the event loop", len(asyncio.all_tasks())),
    ]
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(
        _Gathered(
            [*node, _samples(infos), *_counters(counted), *_gauges(counted), *_workers(sessions.workers)]
        )
    )
    return generate_latest(registry)


def _workers(workers: Workers) -> list[Metric]:
    """The `process_` metrics cover the service's own process only."""
    cpu = CounterMetricFamily(
        "chipwatch_worker_cpu_seconds", "CPU time of a worker process", labels=["worker"]
    )
    memory = GaugeMetricFamily("chipwatch_worker_memory_bytes", "Its resident memory", labels=["worker"])
    for number, worker in workers.ready.items():
        collector = ProcessCollector(pid=partial(int, worker.pid), registry=None)
        found = {each.name: each.samples[0].value for each in collector.collect()}
        for metric, name in ((cpu, "process_cpu_seconds"), (memory, "process_resident_memory_bytes")):
            if name in found:
                metric.add_metric([str(number)], found[name])
    restarts = CounterMetricFamily(
        "chipwatch_worker_restarts", "Worker processes that ended", workers.restarts
    )
    return [cpu, memory, restarts]


def _samples(infos: list[SessionInfo]) -> Metric:
    metric = CounterMetricFamily("chipwatch_samples", "Samples, by their fate", labels=["session", "kind"])
    for info in infos:
        for kind in ("received", "used", "skipped", "missing", "invalid"):
            metric.add_metric([info.id, kind], getattr(info.estimate.samples, kind))
    return metric


def _counters(counted: list[tuple[SessionInfo, Counters]]) -> Iterator[Metric]:
    for name, (attribute, meaning) in _COUNTERS.items():
        metric = CounterMetricFamily(f"chipwatch_{name}", meaning, labels=["session"])
        for info, counters in counted:
            metric.add_metric([info.id], getattr(counters, attribute))
        yield metric


def _gauges(counted: list[tuple[SessionInfo, Counters]]) -> Iterable[Metric]:
    gauges = {
        name: GaugeMetricFamily(f"chipwatch_{name}", meaning, labels=["session"])
        for name, meaning in _GAUGES.items()
    }
    for info, counters in counted:
        gauges["lag_seconds"].add_metric([info.id], counters.lag_s)
        gauges["unsaved_samples"].add_metric([info.id], info.next_index - info.durable_index)
        gauges["producer_connected"].add_metric([info.id], info.producer_connected)
        if counters.busy_s:
            gauges["real_time_factor"].add_metric([info.id], counters.signal_s / counters.busy_s)
    return gauges.values()
