"""Which cores the service and its workers keep to."""

import os
import sys

import pytest

from tests.support.service import START_S, Service, wait_until
from tests.support.streams import new_session, stream

CORES = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
pytestmark = pytest.mark.skipif(len(CORES) < 2, reason="needs Linux and two cores")


@pytest.fixture
def on_two_cores():
    os.sched_setaffinity(0, CORES[:2])
    yield
    os.sched_setaffinity(0, CORES)


def cores_of(service):
    return [sorted(os.sched_getaffinity(each.pid)) for each in (service.process, *service.workers)]


def test_on_two_cores_the_worker_has_one_to_itself_and_so_has_its_successor(
    on_two_cores, tmp_path, config, record
):
    with Service(tmp_path) as service, service.client() as client:
        assert cores_of(service) == [CORES[:1], CORES[1:2]]
        service.workers[0].kill()
        wait_until(lambda: service.metric("chipwatch_worker_restarts_total"))
        wait_until(lambda: service.metric("chipwatch_ready"), START_S)
        stream(client, new_session(client, config), record.messages(1000))
        assert cores_of(service) == [CORES[:1], CORES[1:2]]


@pytest.mark.parametrize(("flags", "processes"), [(["--no-pinning"], 2), (["--workers", 2], 3)])
def test_otherwise_all_may_use_both(on_two_cores, tmp_path, flags, processes):
    with Service(tmp_path, *flags) as service:
        assert cores_of(service) == [CORES[:2]] * processes


def test_a_service_that_was_given_one_core_stays_on_it(on_two_cores, tmp_path):
    os.sched_setaffinity(0, CORES[1:2])
    with Service(tmp_path) as service:
        assert cores_of(service) == [CORES[1:2]] * 2
