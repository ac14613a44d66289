"""The MQTT bridge, against mosquitto and read with paho."""

import asyncio
import json
import logging
import shutil
import signal
import socket
import time
from contextlib import asynccontextmanager
from urllib.parse import quote

import pytest

from chipwatch.bridges import open_bridges
from chipwatch.bridges.mqtt.broker import KEEPALIVE_S
from chipwatch.errors import InputError
from chipwatch.protocol.commands import ToolChange
from chipwatch.server.node import open_node
from chipwatch.server.settings import load_settings
from tests.support.brokers import Listener, Mosquitto, paused, retained, until
from tests.support.certificates import be_as_strict_as_python_3_13, write_home_made_authority, write_identity
from tests.support.service import START_S, Service, wait_until
from tests.support.streams import new_session, send, stream

USER = ("secret-user", "secret p@ss/#")
PREFIX = "hall 2/mill"
INTERVAL_S = 0.2


def with_user(url, user=USER):
    return url.replace("//", f"//{user[0]}:{quote(user[1], safe='')}@")


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker"), users=dict([USER])) as broker:
        yield broker


@pytest.fixture(scope="module")
def bridged(broker, tmp_path_factory):
    flags = ["--mqtt-prefix", PREFIX, "--mqtt-interval-s", INTERVAL_S, "--stale-after-s", 0.5]
    environment = {"CHIPWATCH_MQTT": with_user(broker.url), "CHIPWATCH_LOG_LEVEL": "debug"}
    with Service(tmp_path_factory.mktemp("bridged"), *flags, env=environment) as service:
        yield service
        assert "secret" not in service.log
        assert "Traceback" not in service.log


@pytest.fixture(scope="module")
def client(bridged):
    with bridged.client() as client:
        yield client


@pytest.fixture(scope="module")
def listener(broker):
    with Listener(broker, user=USER) as listener:
        yield listener


def topic(session, leaf, prefix=PREFIX):
    return f"{prefix}/sessions/{session}/{leaf}"


def rest(service, session, leaf):
    with service.http() as http:
        return http.get(f"/v1/sessions/{session}/{leaf}").raise_for_status().json()


def without_repeats(events):
    return list({event["seq"]: event for event in events}.values())


def test_a_subscriber_reads_the_same_values_as_rest(bridged, client, broker, listener, config, record):
    session = client.create_session("mill.1-a", config).id
    stream(client, session, record[:-57].messages(1000))  # it ends between two published estimates
    estimate, events = rest(bridged, session, "coefficients"), rest(bridged, session, "events")["items"]
    assert {"wear_warning", "wear_alarm"} <= {event["kind"] for event in events}
    wait_until(lambda: listener.last(topic(session, "estimate")) == estimate)
    wait_until(lambda: listener.on(topic(session, "events")) == events)
    assert {each.qos for each in listener.messages if each.topic == topic(session, "events")} == {1}

    status = wait_until(
        lambda: (last := listener.last(topic(session, "status"))) and last["stale_since"] and last
    )
    assert (status["name"], status["stale"]) == (config.name, True)
    assert status["created_at"] < status["stale_since"] < time.time()
    kept = retained(broker, user=USER)
    assert kept[topic(session, "estimate")] == estimate
    assert kept[f"{PREFIX}/status"] == {"online": True}
    assert topic(session, "events") not in kept


def test_estimates_keep_to_their_interval_and_are_fresh_while_samples_arrive(
    client, listener, config, record
):
    session, blocks = new_session(client, config), record.messages(10)
    began = time.monotonic()
    with client.producer(session) as producer:

        def fed_until_published():
            send(producer, [next(blocks)])
            fresh = any(not status["stale"] for status in listener.on(topic(session, "status")))
            return fresh and len(listener.on(topic(session, "estimate"))) >= 5

        wait_until(fed_until_published)
    assert len(listener.on(topic(session, "estimate"))) <= (time.monotonic() - began) / INTERVAL_S + 2


def test_no_event_is_lost_across_a_restart_of_the_broker(bridged, client, broker, listener, config, record):
    session = new_session(client, config)
    client.change_tool(session)
    wait_until(lambda: listener.on(topic(session, "events")))
    broker.stop()
    stream(client, session, record.messages(1000))
    for _ in range(45):  # more than two pages
        client.change_tool(session)
    broker.start()
    events = rest(bridged, session, "events")["items"]
    assert len(events) >= 48
    wait_until(lambda: without_repeats(listener.on(topic(session, "events"))) == events)
    assert listener.last(f"{PREFIX}/status") == {"online": True}


def test_a_deleted_session_is_cleared_and_its_namesake_starts_anew(client, broker, listener, config):
    session = new_session(client, config)
    for count in (1, 2):
        client.change_tool(session)
        wait_until(lambda: len(listener.on(topic(session, "events"))) == count)  # noqa: B023
        wait_until(lambda: listener.last(topic(session, "estimate")))
        client.delete_session(session)
        if count == 1:
            client.create_session(session, config)
    assert [event["seq"] for event in listener.on(topic(session, "events"))] == [1, 1]
    wait_until(lambda: not [name for name in retained(broker, user=USER) if session in name])


def test_an_outage_outlasts_the_service_and_a_silent_broker_holds_up_nothing(tmp_path, config, record):
    status, events = "chipwatch/status", topic("a", "events", "chipwatch")
    with Mosquitto(tmp_path / "broker") as broker, Listener(broker) as listener:
        with Service(tmp_path, "--mqtt", broker.url) as service, service.client() as client:
            for session in ("a", "gone"):
                client.create_session(session, config)
            client.change_tool("a")
            wait_until(lambda: listener.on(events) and listener.on(topic("gone", "status", "chipwatch")))
            with paused(broker):
                stream(client, "a", record.messages(1000))
                assert service.stop() == 0
            wait_until(lambda: listener.last(status) == {"online": False})

            broker.stop()
            service.start()
            client.change_tool("a")
            client.delete_session("gone")
            service.kill()

            broker.start()
            service.start(wait=False)
            expected = rest(service, "a", "events")["items"]
            assert len(expected) >= 4
            wait_until(lambda: without_repeats(listener.on(events)) == expected)
            assert listener.on(events).count(expected[0]) == 1
            wait_until(lambda: not [name for name in retained(broker) if "gone" in name])
            assert listener.last(status) == {"online": True}
        wait_until(lambda: listener.last(status) == {"online": False})  # killed, so this is the will
        assert retained(broker)[status] == {"online": False}
    assert "Traceback" not in service.log


@asynccontextmanager
async def node(folder, computing=False, **flags):
    async with open_node(load_settings(data_dir=folder / "data", **flags), open_bridges) as sessions:
        await until(lambda: not computing or sessions.workers.progress is None, START_S)
        yield sessions


@pytest.mark.anyio
async def test_the_broker_and_the_bridge_check_each_other_s_certificates(tmp_path, caplog):
    (ca, ca_key), (cert, key) = write_identity(tmp_path, "broker"), write_identity(tmp_path, "bridge")
    lines = [f"certfile {ca}", f"keyfile {ca_key}", f"cafile {cert}", "require_certificate true"]
    tls = {"ca_certs": ca, "certfile": cert, "keyfile": key}
    with Mosquitto(tmp_path / "broker", *lines) as broker, Listener(broker, tls=tls) as listener:
        flags = {"mqtt": broker.url.replace("mqtt", "mqtts"), "mqtt_cert": cert, "mqtt_key": key}
        async with node(tmp_path, **flags):
            await until(lambda: "certificate verify failed" in caplog.text)
        assert not listener.settle().on("chipwatch/status")
        async with node(tmp_path, mqtt_ca=ca, **flags):
            await until(lambda: listener.last("chipwatch/status") == {"online": True})
        await until(lambda: listener.last("chipwatch/status") == {"online": False})
        with pytest.raises(InputError, match="--mqtt-cert and --mqtt-key must be"):
            async with node(tmp_path, **flags | {"mqtt_key": ca_key}):
                pass


@pytest.mark.anyio
async def test_a_wrong_password_is_reported_and_not_repeated(broker, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    async with node(tmp_path, mqtt=with_user(broker.url, (USER[0], "wrong secret"))):
        await until(lambda: "Not authorized" in caplog.text)
    assert "secret" not in caplog.text


def test_a_handshake_that_hangs_does_not_hold_up_the_exit(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        mute.settimeout(60)
        service = Service(tmp_path, "--mqtt", f"mqtts://127.0.0.1:{mute.getsockname()[1]}").start(wait=False)
        try:
            with mute.accept()[0]:
                assert service.stop(timeout_s=KEEPALIVE_S - 1) == 0  # before the handshake gives up
        finally:
            service.kill()


@pytest.fixture(scope="module")
def two_events(tmp_path_factory, config):
    """A data folder that has never met a broker, and when its session was created."""
    with Service(tmp_path_factory.mktemp("unbridged")) as service, service.client() as client:
        created_at = client.create_session("a", config).created_at
        for _ in range(2):
            client.change_tool("a")
        assert service.stop() == 0
    return service.data_dir, created_at


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("notes", "sent"),
    [(None, [3]), ("{damaged", [1, 2, 3]), ("format 1", [2, 3])],
    ids=["first use", "damaged", "released"],
)
async def test_the_record_of_sent_events_decides_where_to_go_on(notes, sent, two_events, tmp_path):
    data_dir, created_at = two_events
    shutil.copytree(data_dir, tmp_path / "data")
    entry = {"created_at": created_at, "seq": 1}
    file = tmp_path / "data" / "mqtt.json"
    if notes == "format 1":
        notes = json.dumps({"format": 1, "identity": "00", "sessions": {"a": entry}})
    if notes:
        file.write_text(notes)
    with Mosquitto(tmp_path / "broker") as broker, Listener(broker) as listener:
        async with node(tmp_path, computing=True, mqtt=broker.url) as sessions:
            await until(lambda: listener.on("chipwatch/status"))
            await sessions.command("a", ToolChange())
            await until(lambda: (listener.last(topic("a", "events", "chipwatch")) or {}).get("seq") == 3)
        assert [event["seq"] for event in listener.on(topic("a", "events", "chipwatch"))] == sent


@pytest.mark.anyio
async def test_a_newer_record_of_sent_events_is_left_alone(broker, tmp_path, caplog):
    (tmp_path / "data").mkdir()
    (file := tmp_path / "data" / "mqtt.json").write_text('{"format": 2}')
    async with node(tmp_path, mqtt=with_user(broker.url)):
        await until(lambda: "from a newer Chipwatch" in caplog.text)
    assert file.read_text() == '{"format": 2}'


@pytest.mark.anyio
async def test_events_that_the_broker_refuses_wait_until_it_takes_them(tmp_path, config, caplog):
    (acl := tmp_path / "acl").write_text(
        "topic read #\ntopic mark\ntopic chipwatch/status\ntopic chipwatch/sessions/b/#\n"
    )
    with Mosquitto(tmp_path / "broker", f"acl_file {acl}") as broker, Listener(broker) as listener:
        async with node(tmp_path, computing=True, mqtt=broker.url) as sessions:
            for session in "ab":
                await sessions.create(session, config)
                await sessions.command(session, ToolChange())
            await until(lambda: listener.on(topic("b", "events", "chipwatch")))
            await until(
                lambda: "refuses the topic chipwatch/sessions/a/events (Not authorized)" in caplog.text, 10
            )
            assert "refuses" in sessions.bridge_troubles["mqtt"]
            acl.write_text("topic #\n")
            broker.process.send_signal(signal.SIGHUP)
            await until(lambda: listener.on(topic("a", "events", "chipwatch")))
            await until(lambda: listener.on(topic("a", "estimate", "chipwatch")))
            await until(lambda: sessions.bridge_troubles["mqtt"] is None)


@pytest.mark.anyio
async def test_a_broker_without_version_5_is_spoken_to_in_3_1_1(tmp_path, caplog):
    async def carry(reader, writer):
        while data := await reader.read(4096):
            writer.write(data)
        writer.close()

    async def old_broker(reader, writer):
        """Answers a later version as 3.1.1 prescribes, and leaves the rest to mosquitto."""
        if b"MQTT\x04" not in (hello := await reader.read(4096)):
            writer.write(b"\x20\x02\x00\x01")
            return writer.close()
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", broker.port)
        far_writer.write(hello)
        await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer), return_exceptions=True)

    with Mosquitto(tmp_path / "broker") as broker, Listener(broker) as listener:
        async with (
            await asyncio.start_server(old_broker, "127.0.0.1", 0) as server,
            node(tmp_path, mqtt=f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"),
        ):
            await until(lambda: listener.last("chipwatch/status") == {"online": True}, 20)
    assert "in version 3.1.1" in caplog.text


@pytest.mark.anyio
async def test_a_home_made_authority_is_accepted_by_the_setting_that_its_refusal_names(
    tmp_path, caplog, monkeypatch
):
    ca, cert, key = write_home_made_authority(tmp_path)
    be_as_strict_as_python_3_13(monkeypatch)
    caplog.set_level(logging.INFO, "chipwatch")
    with Mosquitto(tmp_path / "broker", f"certfile {cert}", f"keyfile {key}") as broker:
        flags = {"mqtt": broker.url.replace("mqtt", "mqtts"), "mqtt_ca": ca}
        async with node(tmp_path, **flags):
            await until(lambda: "--lenient-ca" in caplog.text, 20)
        async with node(
            tmp_path, lenient_ca=True, **flags | {"mqtt_ca": write_identity(tmp_path, "other")[0]}
        ):
            await until(lambda: "unable to get local issuer" in caplog.text, 20)
        assert "MQTT: connected" not in caplog.text
        async with node(tmp_path, lenient_ca=True, **flags):
            await until(lambda: "MQTT: connected" in caplog.text, 20)
