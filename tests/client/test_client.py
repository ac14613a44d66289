import array
import asyncio
import inspect
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from chipwatch.client import AsyncClient, AsyncProducer, Client, Producer, ServiceError, subscription
from chipwatch.client.outbox import FRAME_SAMPLES
from chipwatch.errors import InputError
from chipwatch_sim import Scenario, simulate
from tests.support.certificates import be_as_strict_as_python_3_13, write_home_made_authority
from tests.support.faults import Cable
from tests.support.service import Service, wait_until
from tests.support.streams import new_session, outcome, send, stream

SCENARIO = Scenario(revolutions=20)
CONFIG = SCENARIO.session_config()


@pytest.fixture(scope="module")
def record():
    return simulate(SCENARIO)


@pytest.fixture
def client(service):
    with service.client() as client:
        yield client


@pytest.fixture
def dead_url():
    """A port of ours on which nothing listens."""
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{unused.getsockname()[1]}"


def test_importing_the_client_loads_neither_numba_nor_the_server():
    code = "import sys, chipwatch.client; assert not {'numba', 'scipy', 'fastapi'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(("plain", "asynchronous"), [(Client, AsyncClient), (Producer, AsyncProducer)])
def test_both_clients_have_the_same_methods(plain, asynchronous):
    def methods(cls):
        found = inspect.getmembers(cls, inspect.isfunction)
        return {name: inspect.signature(each).parameters for name, each in found if not name.startswith("_")}

    assert methods(plain) == methods(asynchronous)


def test_the_asyncio_client_gives_what_the_plain_one_does(service, client, record):
    async def run():
        async with AsyncClient(service.url) as other:
            await other.wait_ready(60)
            session = (await other.create_session(None, CONFIG.model_dump())).id
            async with other.subscribe(session) as pushed, other.producer(session) as producer:
                await producer.send(*record[:3000].forces)
                await producer.change_tool()
                await producer.send(*record[3000:].forces)
                assert producer.next_index == len(record)
                await producer.flush()
                history = [estimate async for estimate in other.history(session)]
                messages = [await anext(pushed) for _ in range(len(history) + 1)]
            assert [each for each in messages if each.type == "estimate"] == history
            assert [each for each in messages if each.type == "event"] == [
                e async for e in other.events(session)
            ]
        return session

    session = new_session(client, CONFIG)
    with client.producer(session) as producer:
        producer.change_tool(index=3000)
        send(producer, record.messages(77))
    assert (producer.acknowledged_index, producer.durable_index) == (len(record), len(record))
    assert outcome(client, asyncio.run(run())) == outcome(client, session)


def test_a_new_producer_continues_where_the_session_stands(client, record):
    session = new_session(client, CONFIG)
    stream(client, session, record[:1000].messages(1000))
    with client.producer(session) as producer:
        assert producer.next_index == 1000
        with pytest.raises(ServiceError, match="has a producer already"):
            stream(client, session, [])


def test_a_flat_out_sender_with_a_small_buffer_is_slowed_and_loses_nothing(client):
    session = new_session(client, SCENARIO.session_config(estimators=["rls"], publish_interval_s=0.005))
    with client.producer(session, buffer_bytes=100_000) as producer:
        for _ in range(300):
            producer.send(np.zeros(1000), np.zeros(1000))
            assert producer.next_index - producer.durable_index < 2 * FRAME_SAMPLES
    counts = client.coefficients(session).samples
    assert (counts.received, counts.missing, producer.dropped_blocks) == (300_000, 0, 0)


def test_a_refusal_is_raised_once_and_the_stream_goes_on(client, record):
    session = new_session(client, CONFIG)
    with client.producer(session) as producer:
        send(producer, record[:1000].messages(100))
        producer.change_tool()
        producer.change_cut(radial_depth_mm=11)
        with pytest.raises(ServiceError, match="radial_depth_mm"):
            producer.flush()
        with pytest.raises(InputError, match="feed: unknown key"):
            producer.change_cut(feed=0.1)
        send(producer, record[1000:].messages(100))
    assert client.coefficients(session).samples.received == len(record)


def test_the_block_whose_send_reports_an_earlier_refusal_is_not_lost(client):
    session = new_session(client, CONFIG)
    with client.producer(session) as producer:
        producer.send([0], [0])
        sent = 1
        with pytest.raises(ServiceError, match="index 0 has passed"):
            producer.change_tool(index=0)
            while sent := sent + 1:
                producer.send([0], [0])
        assert producer.next_index == sent
    assert client.coefficients(session).samples.received == sent


def test_what_was_acquired_before_an_exception_is_still_delivered(client, record):
    session = new_session(client, CONFIG)
    with pytest.raises(KeyboardInterrupt), client.producer(session) as producer:
        send(producer, record[:100].messages(100))
        raise KeyboardInterrupt
    wait_until(lambda: client.coefficients(session).index == 100)


def test_deleting_a_session_ends_its_subscription_and_fails_its_producer(client):
    session = new_session(client, CONFIG)
    messages = client.subscribe(session)
    with pytest.raises(ServiceError, match="deleted"), client.producer(session) as producer:
        client.delete_session(session)
        wait_until(lambda: not producer.connected)
        producer.send([0], [0])
    assert list(messages) == []
    with pytest.raises(ServiceError, match="no session"):
        client.subscribe(session)


def test_a_slow_reader_skips_estimates_but_no_event(client, record, monkeypatch):
    monkeypatch.setattr(subscription, "MAX_WAITING", 5)
    session = new_session(client, CONFIG)
    with client.subscribe(session) as messages:
        with client.producer(session) as producer:
            producer.change_tool()
            send(producer, record[:4200].messages(4200))
        wait_until(lambda: messages.dropped_estimates == 20)
        assert [next(messages).kind, next(messages).index] == ["tool_changed", 4200]


def test_a_missing_service_is_reported_with_its_address(dead_url):
    with Client(dead_url) as client:
        for attempt in (client.sessions, lambda: client.wait_ready(0.2), lambda: stream(client, "a", [])):
            with pytest.raises(ServiceError, match=dead_url) as error:
                attempt()
            assert error.value.code == "unreachable"


@pytest.mark.parametrize("url", ["", "ftp://host", "http://host:port", "http://user:secret@host", []])
def test_a_bad_address_is_refused_at_once(url):
    with pytest.raises(InputError, match="address"):
        Client(url)


def test_an_id_cannot_reach_another_route(client):
    with pytest.raises(InputError, match="id must be"):
        client.delete_session("a/../b")


def test_the_client_moves_on_from_a_dead_address_and_from_a_silent_one(service, client, record, dead_url):
    expected, session = new_session(client, CONFIG), new_session(client, CONFIG)
    with client.producer(expected) as producer:
        producer.change_tool(index=2000)
        send(producer, record.messages(100))
    cable = Cable(service.port)
    try:
        with Client([dead_url, cable.url, service.url]) as roaming:
            with roaming.subscribe(session) as messages, roaming.producer(session) as producer:
                send(producer, record[:2000].messages(100))
                producer.flush()
                cable.pulled, pulled_at = True, time.monotonic()
                producer.change_tool()
                send(producer, record[2000:].messages(100))
                producer.flush()
                assert time.monotonic() - pulled_at > 4  # so it really was on the cable
                assert next(each for each in messages if each.type == "event").kind == "tool_changed"
            assert outcome(roaming, session) == outcome(client, expected)
    finally:
        cable.close()


def test_a_producer_gives_up_on_a_service_that_stays_away(service, client):
    session, cable = new_session(client, CONFIG), Cable(service.port)
    with (
        Client(cable.url) as cut_off,
        pytest.raises(ServiceError, match="cannot reach"),
        cut_off.producer(session, timeout_s=0.3) as producer,
    ):
        cable.close()
        wait_until(lambda: not producer.connected)
        producer.send([0], [0])


def test_masked_values_count_as_invalid_and_raw_bytes_are_refused(client):
    session, counts = new_session(client, CONFIG), np.arange(10, dtype=np.int16)
    with client.producer(session) as producer:
        producer.send(np.ma.masked_greater(counts, 6), np.ma.masked_less(counts / 2, 1))
        producer.send(array.array("h", counts), memoryview(counts))
        for kind in (bytes, bytearray, memoryview):
            with pytest.raises(InputError, match="raw bytes"):
                producer.send(kind(counts.tobytes()), kind(counts.tobytes()))
        with pytest.raises(InputError, match="real numbers"):
            producer.send(counts.astype("datetime64[s]"), counts)
    samples = client.coefficients(session).samples
    assert (samples.received, samples.invalid) == (20, 5)


def test_a_home_made_authority_is_accepted_by_the_setting_that_its_refusal_names(tmp_path, monkeypatch):
    ca, cert, key = write_home_made_authority(tmp_path)
    be_as_strict_as_python_3_13(monkeypatch)
    service = Service(tmp_path, "--tls-cert", cert, "--tls-key", key).start(wait=False)
    try:
        with Client(service.url, ca_file=ca) as strict, pytest.raises(ServiceError, match="lenient_ca=True"):
            strict.sessions()
        with Client(service.url, ca_file=ca, lenient_ca=True) as lenient:
            assert lenient.sessions() == []
        monkeypatch.setenv("CHIPWATCH_LENIENT_CA", "1")
        with Client(service.url, ca_file=ca) as lenient:
            assert lenient.sessions() == []
        with Client(service.url) as without_the_authority, pytest.raises(ServiceError, match="verify failed"):
            without_the_authority.sessions()
    finally:
        service.kill()
