"""Two real nodes on one NATS server, both set to publish to one MQTT broker."""

import json
import re
import socket
import time
from unittest.mock import ANY

import pytest

from chipwatch.client import Client, ServiceError
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import CutChange, ToolChange
from chipwatch.protocol.frame import encode_frame
from tests.support.brokers import Listener, Mosquitto, Nats, paused, retained
from tests.support.service import START_S, Service, wait_until
from tests.support.streams import new_session, open_socket, outcome, raw_producer, receive, send, stream
from tests.support.wearing import config, record

__all__ = ["config", "record"]


@pytest.fixture(scope="module")
def nats(tmp_path_factory):
    with Nats(tmp_path_factory.mktemp("nats")) as server:
        yield server


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@pytest.fixture(scope="module")
def listener(broker):
    with Listener(broker) as listener:
        yield listener


@pytest.fixture(scope="module")
def pair(nats, broker, listener, tmp_path_factory):
    flags = ["--nats", nats.url, "--mqtt", broker.url, "--mqtt-interval-s", 0.1]
    pair = [Service(tmp_path_factory.mktemp("node"), *flags) for _ in range(2)]
    try:
        yield pair
        assert not any("Traceback" in node.log for node in pair)
    finally:
        for node in pair:
            node.kill()


@pytest.fixture
def nodes(pair, listener):
    """Both running, and first the one that publishes to MQTT."""
    for node in pair:
        if node.process is None or node.process.poll() is not None:
            node.start(wait=False)
    for node in pair:
        with node.http() as http:
            wait_until(
                lambda: http.get("/readyz").is_success and http.get("/v1/sessions").is_success, START_S
            )
    wait_until(lambda: listener.last("chipwatch/status") == {"online": True})
    return sorted(
        pair, key=lambda node: re.findall(r"(.*) INFO MQTT: connected", node.log)[-1:], reverse=True
    )


@pytest.fixture(scope="module")
def messages(record):
    blocks = list(record.messages(100))
    return [
        *blocks[:100],
        ToolChange(index=59_000),
        CutChange(index=61_500, axial_depth_mm=1.9),
        *blocks[100:],
    ]


@pytest.fixture(scope="module")
def uninterrupted(service, config, messages):
    """What a single node on SQLite makes of them."""
    with service.client() as client:
        stream(client, session := new_session(client, config), messages)
        return outcome(client, session)


def published(listener, session):
    return listener.on(f"chipwatch/sessions/{session}/events")


def assert_all_published(listener, session, result):
    expected = {event["seq"]: event | {"at": ANY} for event in map(json.loads, result["events"])}
    assert len(expected) >= 3
    wait_until(lambda: {event["seq"]: event for event in published(listener, session)} == expected)


def test_any_node_serves_a_session_that_another_computes(nodes, broker, listener, config, record):
    b, a = nodes
    with a.client() as on_a, b.client() as on_b:
        session = on_b.create_session("mill.1", config).id
        with on_b.subscribe(session) as subscription, on_a.producer(session) as producer:
            send(producer, record[:20_050].messages(1000))
            producer.flush()
            pushed = [next(subscription) for _ in range(100)]
            assert pushed == list(on_b.history(session))
            assert on_b.coefficients(session) == on_a.coefficients(session)
            assert (on_b.coefficients(session).index, pushed[-1].state) == (20_050, "tracking")
            assert on_b.predict(session) == on_a.predict(session)
            assert [info.producer_connected for info in on_b.sessions() if info.id == session] == [True]
            assert (a.metric("chipwatch_loaded_sessions"), b.metric("chipwatch_loaded_sessions")) == (1, 0)

            with open_socket(b, f"/v1/sessions/{session}/samples") as second:
                assert receive(second)["code"] == "session_busy"
            assert on_b.change_tool(session).durable
            assert next(subscription).kind == "tool_changed"
            estimate = on_a.coefficients(session).model_dump(mode="json")
            wait_until(lambda: listener.last(f"chipwatch/sessions/{session}/estimate") == estimate)
            assert [event["kind"] for event in published(listener, session)] == ["tool_changed"]

        with raw_producer(a, session) as websocket:
            assert on_b.correct_session(session, {"name": "corrected"}).config.name == "corrected"
            on_b.delete_session(session)
            assert receive(websocket)["code"] in ("session_deleted", "session_moved")
        wait_until(lambda: not [topic for topic in retained(broker) if session in topic])
    assert not (a.data_dir / "chipwatch.sqlite3").exists()


def test_each_sample_is_in_the_metrics_of_one_node(nodes, config, record):
    for node, part in zip(nodes, (record[:3000], record[3000:8000]), strict=True):
        with node.client() as client:
            stream(client, client.create_session("counted", config).id, part.messages(1000))
    labels = {"session": "counted", "kind": "received"}
    assert [node.metric("chipwatch_samples_total", **labels) for node in nodes] == [3000, 5000]


def test_a_monitor_that_listens_to_everything_delays_no_request(nodes, nats, config):
    with nodes[0].client() as client, socket.create_connection(("127.0.0.1", nats.port)) as monitor:
        session = new_session(client, config)
        monitor.sendall(b'CONNECT {"verbose": false}\r\nSUB chipwatch.> 1\r\nPING\r\n')
        assert b"PONG\r\n" in monitor.makefile("rb")
        began = time.monotonic()
        for _ in range(5):
            client.session(session)
        assert time.monotonic() - began < 5  # each would wait out a time-out of 2 s


def test_a_paused_node_wakes_up_and_cannot_overwrite_its_successor(
    nodes, listener, config, record, messages, uninterrupted
):
    a, b = nodes
    with b.client() as client:
        session = new_session(client, config)
        with raw_producer(a, session) as websocket:
            websocket.send(encode_frame(record[:5000].block()))
            websocket.send('{"type": "flush"}')
            assert [receive(websocket)["type"] for _ in range(2)] == ["ack", "flushed"]
            with paused(a):
                # What A finds on waking: other samples, and a command, which it saves at once.
                websocket.send(encode_frame(Block(5000, 2 * record[5000:6000].forces)))
                websocket.send('{"type": "tool_change"}')
                with client.producer(session, wait_when_full=True, timeout_s=60) as producer:
                    assert producer.next_index == 5000
                    send(producer, messages[50:])
            while (reply := receive(websocket))["type"] != "error":
                assert reply["durable_index"] == 5000
            assert reply["code"] == "session_moved"
        assert outcome(client, session) == uninterrupted
    with a.client() as woken:
        assert outcome(woken, session) == uninterrupted
    assert_all_published(listener, session, uninterrupted)


def test_identification_goes_on_while_nats_is_down(nodes, nats, config, record):
    a, b = nodes
    with a.client() as on_a, b.client() as on_b:
        session = new_session(on_a, config)
        with open_socket(b, f"/v1/sessions/{session}/estimates") as far, on_a.producer(session) as producer:
            nats.kill()
            try:
                send(producer, [*record[:10_000].messages(1000), ToolChange()])
                producer.flush()
                estimate = on_a.coefficients(session)
                assert (estimate.index, estimate.warnings[-1].code) == (10_000, "storage_failed")
                with pytest.raises(ServiceError, match="NATS failed"):
                    on_b.coefficients(session)
                assert [node.metric("chipwatch_store_up") for node in nodes] == [0, 0]
                assert a.metric("chipwatch_samples_total", session=session, kind="received") == 10_000
            finally:
                nats.start()
            while (message := receive(far))["type"] != "event":  # its update was lost, and no other follows
                pass
            assert message["kind"] == "tool_changed"
        assert [each.index for each in on_b.history(session)] == list(range(200, 10_001, 200))


def test_after_a_kill_the_stream_goes_on_elsewhere_and_ends_in_the_same_bits(
    nodes, nats, listener, config, messages, uninterrupted
):
    a, b = nodes
    with Client([a.url, b.url]) as client:
        session = new_session(client, config)
        stream(client, session, messages[:250])
        with client.producer(session, wait_when_full=True, timeout_s=60) as producer:
            send(producer, messages[250:300])
            producer.flush()
            assert a.metric("chipwatch_loaded_sessions") == 1
            a.kill()
            killed_at, reached = time.monotonic(), producer.acknowledged_index
            send(producer, messages[300:301])
            wait_until(lambda: producer.acknowledged_index > reached)
            assert time.monotonic() - killed_at < 10  # set by the lease and the client's pauses, not by speed
            send(producer, messages[301:])
        assert outcome(client, session) == uninterrupted
        assert_all_published(listener, session, uninterrupted)
        assert listener.last("chipwatch/status") == {"online": True}

        with raw_producer(b, session) as websocket, paused(nats):
            websocket.send('{"type": "tool_change"}')  # which B then tries to save
            assert b.stop() == 0
