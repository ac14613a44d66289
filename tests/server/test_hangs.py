"""Whatever stops answering, the service does not: not its health, its metrics, its clients or its end."""

import time
from contextlib import suppress

import httpx
import psutil
import pytest

from chipwatch.client import ServiceError
from chipwatch.protocol.frame import encode_frame
from tests.support.faults import has_ended, with_startup_code
from tests.support.service import Service, wait_until
from tests.support.streams import new_session, outcome, raw_producer, receive, send, stream

# Files beside it set the faults off. The beats are five times as quick, except in the first test.
FAULTS = """
import pathlib, sys, threading, time
folder = pathlib.Path(__file__).parent
if (folder / "quick").exists():
    from chipwatch.server.compute import wire
    wire.BEAT_S = 0.2

if "chipwatch.server.compute" in sys.orig_argv:
    from chipwatch.session.pipeline import Pipeline
    push = Pipeline.push

    def slow_push(self, block):
        until = time.monotonic() + 3
        if self.config.name == "sleeping":
            time.sleep(3)
        if self.config.name == "computing":  # as a kernel does that holds the interpreter lock
            interval = sys.getswitchinterval()
            sys.setswitchinterval(100)
            while time.monotonic() < until:
                pass
            sys.setswitchinterval(interval)
        if self.config.name == "stuck once" and not (folder / "stuck").exists():
            (folder / "stuck").touch()
            threading.Event().wait()
        return push(self, block)

    Pipeline.push = slow_push
else:
    from chipwatch.server import web
    from chipwatch.server.compute import worker
    from chipwatch.storage.sqlite import history
    worker._JOB_BEATS, web._LAST_S = 20, 1
    tick, append = web.Server.on_tick, history.append

    async def failing_tick(self, counter):
        if (folder / "failed accept").exists():
            self.servers[0].close()
            (folder / "failed accept").unlink()
        return await tick(self, counter)

    def hanging_append(*arguments):
        if (folder / "hung disk").exists():
            threading.Event().wait()
        return append(*arguments)

    web.Server.on_tick, history.append = failing_tick, hanging_append
"""


def answer(service, path):
    return httpx.get(service.url + path, trust_env=False, timeout=6)


def stop_worker(service):
    (worker,) = service.workers
    worker.suspend()
    wait_until(lambda: worker.status() == psutil.STATUS_STOPPED)
    return worker


def test_a_stopped_worker_is_noticed_and_replaced_and_holds_up_nothing(tmp_path, config, record):
    messages, stopped = list(record.messages(100)), []
    try:
        with Service(tmp_path) as service, service.client() as client:
            expected, session, hasty = (new_session(client, config) for _ in range(3))
            stream(client, expected, messages)
            with client.producer(session, wait_when_full=True) as producer:
                send(producer, messages[:50])
                producer.flush()
                with (
                    pytest.raises(ServiceError, match="answered nothing for 1 s"),
                    client.producer(hasty, buffer_bytes=10_000, timeout_s=1) as impatient,
                ):
                    stopped.append(stop_worker(service))
                    stopped_at = time.monotonic()
                    send(producer, messages[50:])
                    assert answer(service, "/metrics").is_success
                    send(impatient, messages)
                wait_until(lambda: answer(service, "/readyz").status_code == 503)
                assert service.metric("chipwatch_worker_up", worker="0") == 0
                assert len(answer(service, "/v1/sessions").json()["items"]) == 3
                wait_until(lambda: has_ended(stopped[0]))
                assert time.monotonic() - stopped_at < 15  # set by the beats, not by speed
            assert outcome(client, session) == outcome(client, expected)
            assert service.metric("chipwatch_worker_restarts_total") == 1

            with raw_producer(service, session) as socket:
                stopped.append(stop_worker(service))
                socket.send('{"type": "tool_change"}')
                assert service.stop(timeout_s=9) == 0
            assert has_ended(stopped[1]) and "Traceback" not in service.log
    finally:
        for worker in stopped:
            with suppress(psutil.NoSuchProcess):
                worker.kill()


@pytest.fixture(scope="module")
def frail(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hangs")
    (folder / "quick").touch()
    with Service(folder, env=with_startup_code(folder, FAULTS)) as service:
        yield service


@pytest.mark.parametrize("name", ["sleeping", "computing"])
def test_a_job_of_twice_the_time_that_a_worker_may_be_silent_is_not_taken_for_that(
    frail, config, record, name
):
    with frail.client() as client:
        session = new_session(client, config.model_copy(update={"name": name}))
        with raw_producer(frail, session) as socket:
            socket.send(encode_frame(record[:100].block()))
            assert answer(frail, "/metrics").is_success
            assert receive(socket)["next_index"] == 100
    assert frail.metric("chipwatch_worker_restarts_total") == 0


def test_a_job_that_never_ends_is_shown_and_costs_its_worker_but_no_sample(frail, config, record):
    with frail.client() as client:
        session = new_session(client, config.model_copy(update={"name": "stuck once"}))
        with client.producer(session, wait_when_full=True) as producer:
            send(producer, record.messages(1000))
            wait_until((frail.folder / "stuck").exists)
            (listed,) = (info for info in client.sessions() if info.id == session)
            assert listed.estimate.warnings[-1].code == "not_answering"
        assert client.coefficients(session).samples.received == len(record)
    assert "at one job" in frail.log


def test_a_listening_socket_that_was_closed_is_opened_again(frail):
    (frail.folder / "failed accept").touch()
    wait_until(lambda: "opened again" in frail.log)
    with frail.client() as client:
        client.wait_ready(10)


def test_sigterm_ends_a_service_whose_disk_hangs(frail, config):
    with frail.client() as client, raw_producer(frail, new_session(client, config)) as socket:
        (frail.folder / "hung disk").touch()
        socket.send('{"type": "tool_change"}')
        wait_until(lambda: "tool_changed" in frail.log)
        assert answer(frail, "/metrics").is_success
        assert frail.stop(timeout_s=20) == 1
    assert "Stopping takes too long" in frail.log
