"""The worker processes: a fault in one session, a job that lasts, and the end of either process."""

import os
import pickle
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.client import ServiceError
from chipwatch.protocol.block import Block
from chipwatch.protocol.frame import encode_frame
from chipwatch.server.compute.jobs import Jobs
from chipwatch.server.compute.wire import JobError, Unpacker, flatten, pack, unflatten
from tests.support.faults import has_ended, with_startup_code
from tests.support.service import START_S, Service, clean_environment, wait_until
from tests.support.streams import new_session, outcome, raw_producer, receive, send, stream

# Python runs this as each process starts. In a worker, a session's name then decides how it misbehaves.
FAULTS = """
import os, pathlib, sys, time

if "chipwatch.server.compute" in sys.orig_argv:
    from chipwatch.session.pipeline import Pipeline

    push, folder = Pipeline.push, pathlib.Path(__file__).parent

    def faulty_push(self, block):
        outputs = push(self, block)
        if self.config.name == "faulty" and self.next_index > 5000:
            raise ZeroDivisionError("a fault in the core")
        while self.config.name == "stuck" and not (folder / "released").exists():
            (folder / "stuck").touch()
            time.sleep(0.01)
        return outputs

    Pipeline.push = faulty_push
"""


@pytest.fixture(scope="module")
def frail(tmp_path_factory):
    """It writes no checkpoint unless it has a reason to."""
    folder = tmp_path_factory.mktemp("frail")
    with Service(folder, "--checkpoint-interval-s", 3600, env=with_startup_code(folder, FAULTS)) as service:
        yield service


def test_a_failing_session_goes_back_to_its_checkpoint_and_the_others_run_on(frail, config, record):
    with frail.client() as client:
        client.create_session("faulty", config.model_copy(update={"name": "faulty"}))
        client.create_session("sound", config)
        with client.producer("sound") as sound:
            stream(client, "faulty", record[:5000].messages(1000))
            with pytest.raises(ServiceError, match="a fault in the core"):
                stream(client, "faulty", record[5000:].messages(1000))
            send(sound, record.messages(1000))
        assert client.coefficients("sound").index == len(record)
        failed = client.coefficients("faulty")
        assert (failed.index, failed.warnings[-1].code) == (5000, "session_failed")
        assert "in faulty_push" in frail.log


def test_a_job_that_lasts_holds_up_its_own_session_only(frail, config, record):
    with frail.client() as client:
        stuck = new_session(client, config.model_copy(update={"name": "stuck"}))
        with raw_producer(frail, stuck) as socket:
            socket.send(encode_frame(record[:100].block()))
            wait_until((frail.folder / "stuck").exists)
            other = new_session(client, config)
            stream(client, other, record.messages(1000))
            assert client.coefficients(other).state == "tracking"
            with pytest.raises(TimeoutError):
                socket.recv(0)
            (frail.folder / "released").touch()
            assert receive(socket)["next_index"] == 100


def test_a_killed_worker_is_replaced_and_its_sessions_end_in_the_same_bits(frail, config, record):
    messages = list(record.messages(100))
    with frail.client() as client:
        expected, session = new_session(client, config), new_session(client, config)
        stream(client, expected, messages)
        with client.producer(session, wait_when_full=True, timeout_s=START_S) as producer:
            send(producer, messages[:30])
            producer.flush()
            list(client.history(session))  # which saves
            send(producer, messages[30:60])
            wait_until(lambda: producer.acknowledged_index == 6000)
            assert producer.durable_index == 3000
            frail.workers[0].kill()
            send(producer, messages[60:])
        assert outcome(client, session) == outcome(client, expected)
    assert frail.metric("chipwatch_worker_restarts_total") == 1
    assert "Worker 0 ended with status" in frail.log


@pytest.mark.skipif(sys.platform != "linux", reason="needs signals, and the metrics of a process")
def test_two_workers_share_the_sessions_and_a_signal_to_all_processes_loses_nothing(tmp_path, config, record):
    with (
        Service(tmp_path, "--workers", 2, "--no-pinning", "--checkpoint-interval-s", 3600) as service,
        service.client() as client,
    ):
        workers, (first, second) = service.workers, (new_session(client, config) for _ in range(2))
        assert service.metric("chipwatch_worker_memory_bytes", worker="1") > 50e6
        with raw_producer(service, first) as one, raw_producer(service, second) as other:
            before = [worker.io_counters().read_chars for worker in workers]
            for socket in (one, other):
                socket.send(encode_frame(record.block()))
                assert receive(socket)["next_index"] == len(record)
            for worker, old in zip(workers, before, strict=True):
                assert 8 * len(record) < worker.io_counters().read_chars - old < 16 * len(record)  # one block
            for process in (*workers, service.process):
                os.kill(process.pid, signal.SIGTERM)
            assert service.process.wait(60) == 0
        assert all(map(has_ended, workers))
        assert "lost" not in service.log and "Traceback" not in service.log
        service.flags = []
        service.start(wait=False)
        assert [client.session(each).durable_index for each in (first, second)] == [len(record)] * 2


def test_a_worker_ends_with_a_killed_service_even_while_it_compiles(tmp_path):
    service = Service(tmp_path, env={"NUMBA_CACHE_DIR": str(tmp_path / "cold")}).start(wait=False)
    with service.http() as http:
        wait_until(lambda: "compiling" in http.get("/readyz").text)
    (worker,) = service.workers
    service.kill()
    wait_until(lambda: has_ended(worker))
    assert "Traceback" not in service.log


@pytest.mark.parametrize(
    ("fault", "reason"),
    [("os._exit(7)", "ended with status 7"), ("sys.modules['numba'] = None", "could not be compiled")],
)
def test_a_worker_that_cannot_start_stops_the_service_with_the_reason(tmp_path, fault, reason):
    code = f"import os, sys\nif 'chipwatch.server.compute' in sys.orig_argv: {fault}"
    command = [sys.executable, "-m", "chipwatch", "serve", "--port", "0", "--data-dir", tmp_path / "data"]
    environment = clean_environment(**with_startup_code(tmp_path, code))
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    assert done.returncode != 0
    assert reason in " ".join(done.stderr.splitlines()[-3:])


@pytest.mark.skipif(sys.platform != "linux", reason="needs the libraries of a process")
def test_only_the_worker_loads_the_compiler(frail):
    processes = (psutil.Process(frail.process.pid), *frail.workers)
    assert [any("llvmlite" in each.path for each in process.memory_maps()) for process in processes] == [
        False,
        True,
    ]


def test_a_pipeline_that_has_failed_gives_no_snapshot(config):
    jobs = Jobs(print)
    status, checkpoint = jobs.run(1, "create", (config.model_dump_json(),))
    jobs.run(2, "load", (config.model_dump_json(), checkpoint, status))
    refused = jobs.run(2, "push", (flatten(Block(0, np.zeros((2, 5)), frame="edge")), 0, 0.0, 0.0))
    assert pickle.loads(pickle.dumps(refused)).code == "wrong_frame"
    assert jobs.run(2, "snapshot", ())[1] == checkpoint
    assert isinstance(jobs.run(2, "push", (None, 0, 0.0, 0.0)), JobError)
    assert isinstance(jobs.run(2, "snapshot", ()), JobError)


@given(batches=st.lists(st.lists(st.binary(max_size=40), max_size=4), max_size=6), size=st.integers(1, 90))
def test_messages_survive_any_split_of_the_pipe(batches, size):
    data, unpacker = b"".join(map(pack, batches)), Unpacker()
    got = [message for at in range(0, len(data), size) for message in unpacker.feed(data[at : at + size])]
    assert got == [message for batch in batches for message in batch]


@given(dtype=st.sampled_from(["<f4", "<f8"]), stop=st.integers(0, 9), angle=st.booleans())
def test_any_piece_of_a_block_crosses_unchanged(dtype, stop, angle):
    values = np.arange(36, dtype=dtype).reshape(4, 9)[:, :stop] / 7
    block = unflatten(flatten(Block(5, values[:3, 1:], values[3, 1:] if angle else None, "edge")))
    assert (block.index, block.frame, block.forces.tolist()) == (5, "edge", values[:3, 1:].tolist())
    assert block.angle_deg.tolist() == values[3, 1:].tolist() if angle else block.angle_deg is None
