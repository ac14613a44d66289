"""Which cores the service and its workers keep to."""

import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from chipwatch.server.compute import cores
from tests.support.service import START_S, Service, wait_until
from tests.support.streams import new_session, stream

CORES = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
pytestmark = pytest.mark.skipif(len(CORES) < 2, reason="needs Linux and two cores")


def cores_of(pid):
    """Of all the threads of a process."""
    return sorted(set().union(*(os.sched_getaffinity(each.id) for each in psutil.Process(pid).threads())))


def placement(service):
    return [cores_of(each.pid) for each in (service.process, *service.workers)]


@pytest.fixture(autouse=True)
def on_two_cores():
    os.sched_setaffinity(0, CORES[:2])
    yield
    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, CORES)


def test_the_worker_has_a_core_to_itself_and_so_has_its_successor(tmp_path, config, record):
    apart = [CORES[:1], CORES[1:2]]
    with Service(tmp_path) as service, service.client() as client:
        assert sorted(placement(service)) == apart
        service.workers[0].kill()
        wait_until(lambda: service.metric("chipwatch_worker_restarts_total"))
        wait_until(lambda: service.metric("chipwatch_ready"), START_S)
        stream(client, new_session(client, config), record.messages(1000))
        wait_until(lambda: service.metric("chipwatch_loaded_sessions") == 0)
        assert sorted(placement(service)) == apart


@pytest.mark.parametrize(("flags", "processes"), [(["--no-pinning"], 2), (["--workers", 2], 3)])
def test_otherwise_all_may_use_both(tmp_path, flags, processes):
    with Service(tmp_path, *flags) as service:
        assert placement(service) == [CORES[:2]] * processes


def test_one_core_is_no_pair():
    os.sched_setaffinity(0, CORES[1:2])
    assert cores.core_pair() is None


def test_a_late_answer_trades_the_cores_unless_they_were_just_traded_or_it_is_hopeless(monkeypatch):
    clock, pair = SimpleNamespace(now=0.0), cores.core_pair()
    monkeypatch.setattr(cores, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with subprocess.Popen(
        [sys.executable, "-c", "import sys; sys.stdin.read()"], stdin=subprocess.PIPE
    ) as worker:
        pair.place(worker.pid)
        for clock.now, delay_s, side in [
            (1, 0.001, 1),
            (2, 0.01, 0),
            (2.01, 0.01, 0),
            (3, 1, 0),
            (4, 0.01, 1),
        ]:
            pair.note_answer(worker.pid, clock.now - delay_s)
            assert (cores_of(worker.pid), cores_of(os.getpid())) == ([CORES[side]], [CORES[1 - side]])
    pair.place(worker.pid)  # which has ended
