"""MTConnect and OPC UA, against the simulator's servers on loopback, and NIST's documents."""

import itertools
import socket
import time
from collections import Counter
from contextlib import closing

import pytest
from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from chipwatch.acquisition.announcer import Announcer, NewTool
from chipwatch.acquisition.controls.mtconnect_documents import (
    MAX_BYTES,
    read_devices,
    read_streams,
    stamp_seconds,
)
from chipwatch.acquisition.controls.opcua import PASSWORD_VARIABLE
from chipwatch.acquisition.controls.watcher import Watcher, open_control
from chipwatch.acquisition.link import LinkError
from chipwatch.acquisition.settings import AcquireSettings, ControlSettings
from chipwatch.errors import InputError
from chipwatch_sim import Scenario
from chipwatch_sim.control import Report
from chipwatch_sim.machine import opcua
from chipwatch_sim.machine.mtconnect import Agent
from tests.support.certificates import write_identity
from tests.support.service import wait_until

CUTTING = Report(0, 3000, 600, 7)
AS_READ = {"speed": 3000, "feed": 600, "tool": "7"}


def polls(url, **keys):
    return closing(open_control(ControlSettings(url=url, **keys)).polls())


def values(readings):
    return {each.quantity: each.value for each in readings}


@pytest.fixture
def agent():
    with Agent("127.0.0.1", 0, buffer_size=200) as running:
        running.url = f"http://127.0.0.1:{running.port}"
        yield running


@pytest.fixture(scope="module")
def sinumerik():
    with opcua.Sinumerik("127.0.0.1", 0) as running:
        running.url = f"opc.tcp://127.0.0.1:{running.port}"
        yield running


@pytest.fixture(scope="module")
def nist(recordings):
    return recordings.parent / "formats" / "mtconnect"


def test_an_agent_s_values_come_once_in_order_and_unavailable_is_not_zero(agent):
    with polls(agent.url) as each:
        assert values(next(each)) == dict.fromkeys(AS_READ)
        agent.publish(CUTTING, 100.0)
        assert values(next(each)) == AS_READ
        assert next(each) == []
        for n in range(1, 76):  # more than an answer holds
            agent.publish(Report(0, 3000 + n, 600 + 6 * n, 7), 100.0 + n)
        readings = next(each) + next(each)
    assert [each.quantity for each in readings] == ["speed", "feed"] * 75
    assert (readings[-1].value, readings[-1].stamp_s) == (1050, 175)


@pytest.mark.parametrize("changes", [1, 3, 300], ids=["restart", "restart past our sequence", "overflow"])
def test_a_restart_and_out_of_range_are_survived(agent, changes):
    agent.publish(CUTTING, 100.0)
    with polls(agent.url) as each:
        next(each)
        if changes < 200:
            agent.restart()
        for n in range(changes):
            agent.observe("feed", f"{20 + changes - n}", 101.0)
        assert values(next(each))["feed"] == 21 * 60
        agent.observe("tool", "8.000000", 102.0)
        assert values(next(each)) == {"tool": "8"}


@pytest.mark.parametrize(
    ("status", "body", "complaint"),
    [
        (200, b'<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><a>&c;</a>', "DTD or entities"),
        (200, b"<a>" + b" " * MAX_BYTES + b"</a>", "over 8 MB"),
        (200, b"<html></html>", "no MTConnectDevices"),
        (200, b"{}", "not XML"),
        (200, b'<?xml version="1.0" encoding="nonsense"?><a/>', "not XML"),
        (302, b"", "HTTP 302"),
    ],
    ids=["entities", "size", "html", "json", "encoding", "redirect"],
)
def test_xml_from_outside_has_limits(agent, status, body, complaint):
    agent.answer = lambda *_: (status, body)
    with polls(agent.url) as each, pytest.raises(LinkError, match=complaint):
        next(each)


def test_changes_are_placed_by_their_stamps_and_the_delay_though_the_control_s_clock_is_wrong(agent):
    settings = ControlSettings(url=agent.url, delay_s=0.5, interval_s=0.2)
    agent.publish(CUTTING, 990.0)
    with Watcher(open_control(settings), settings) as watcher:
        list(watcher.changes())
        with agent.lock:
            agent.observe("feed", "5", 1000.0)
            agent.observe("feed", "6", 1000.25)
        before = time.monotonic()
        (first, _), (second, _) = wait_until(lambda: list(watcher.changes()))
    assert second - first == pytest.approx(0.25)
    assert before - 0.01 <= second + 0.6 <= time.monotonic()


def test_a_control_that_falls_silent_is_unknown_and_said_and_is_found_again(caplog):
    caplog.set_level("INFO", "chipwatch")
    with Agent("127.0.0.1", 0) as first:
        first.publish(CUTTING, 1.0)
        settings = ControlSettings(url=f"http://127.0.0.1:{first.port}")
        watcher = Watcher(open_control(settings), settings).__enter__()
    known = {}

    def becomes(expected):
        known.update(values(reading for _, reading in watcher.changes()))
        return known == expected

    wait_until(lambda: becomes(dict.fromkeys(AS_READ)))
    assert "silent the samples go on" in caplog.text
    with Agent("127.0.0.1", first.port) as second:
        second.publish(CUTTING, 2.0)
        wait_until(lambda: becomes(AS_READ))
        watcher.__exit__()
    assert "is back" in caplog.text


@pytest.mark.parametrize("scheme", ["http", "opc.tcp"])
def test_a_control_that_accepts_and_never_answers_is_silent(scheme, monkeypatch):
    for module in ("mtconnect", "opcua"):
        monkeypatch.setattr(f"chipwatch.acquisition.controls.{module}.TIMEOUT_S", 0.2)
    with (
        socket.create_server(("127.0.0.1", 0)) as mute,
        polls(f"{scheme}://127.0.0.1:{mute.getsockname()[1]}", preset="sinumerik") as each,
        pytest.raises(LinkError, match="no answer"),
    ):
        next(each)


@pytest.mark.parametrize(
    "url", ["127.0.0.1:5000", "ftp://127.0.0.1", "http://me:secret@127.0.0.1", "http://"]
)
def test_a_wrong_address_is_refused_and_not_repeated(url):
    with pytest.raises(InputError, match="must be http://HOST") as refusal:
        open_control(ControlSettings(url=url))
    assert "secret" not in str(refusal.value)


def test_the_sinumerik_preset_reads_changes_with_their_source_time_and_bad_is_unknown(sinumerik):
    sinumerik.publish(CUTTING, 100.0)
    with polls(sinumerik.url, preset="sinumerik") as each:
        assert values(next(each)) == AS_READ
        sinumerik.publish(Report(0, -3000, 300, 7), 200.0)
        assert [(r.quantity, r.value, r.stamp_s) for r in next(each)] == [("feed", 300, 200)]
        bad = ua.DataValue(ua.Variant(0.0), ua.StatusCode(ua.StatusCodes.BadNoCommunication))
        sinumerik.write(opcua.FEED, bad)
        assert values(next(each)) == {"feed": None}


def test_a_map_of_node_ids_is_read_and_a_wrong_one_is_named(sinumerik):
    sinumerik.publish(CUTTING, 100.0)
    items = {"speed": "none", "feed": opcua.SPEED, "tool": "none"}
    with polls(sinumerik.url, items=items, feed_unit="mm/s") as each:
        assert values(next(each)) == {"feed": 180_000}
    settings = ControlSettings(url=sinumerik.url, preset="sinumerik", items={"tool": "ns=2;s=Tool"})
    with pytest.raises(InputError, match=r"ns=2;s=Tool .* control\.items\.tool"):
        Watcher(open_control(settings), settings).__enter__()
    with pytest.raises(InputError, match=r"control\.items\.speed is no node id"):
        polls(sinumerik.url, preset="sinumerik", items={"speed": "actSpeed"})


def test_an_encrypted_control_is_read_with_a_password(tmp_path, monkeypatch):
    server_certificate, server_key = write_identity(tmp_path, "control", "urn:freeopcua:python:server")
    certificate, key = write_identity(tmp_path, "chipwatch", "urn:test:chipwatch")

    class Operators(UserManager):
        def get_user(self, iserver, username=None, password=None, certificate=None):
            return User(UserRole.User) if (username, password) == ("operator", "secret") else None

    class Guarded(opcua.Sinumerik):
        def secure(self, server):
            server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
            server.iserver.user_manager = Operators()
            server.iserver.certificate = x509.load_pem_x509_certificate(server_certificate.read_bytes())
            server.iserver.private_key = serialization.load_pem_private_key(server_key.read_bytes(), None)

    keys = {"preset": "sinumerik", "user": "operator", "certificate": certificate, "private_key": key}
    with Guarded("127.0.0.1", 0) as server:
        server.publish(CUTTING, 1.0)
        url = f"opc.tcp://127.0.0.1:{server.port}"
        with polls(url, **keys) as each, pytest.raises(InputError, match=PASSWORD_VARIABLE):
            next(each)
        monkeypatch.setenv(PASSWORD_VARIABLE, "secret")
        with polls(url, **keys, server_certificate=server_certificate) as each:
            assert values(next(each)) == AS_READ


def test_nist_s_devices_are_read_with_their_own_item_names(nist):
    def chosen(**keys):
        return read_devices((nist / "Devices.xml").read_bytes(), ControlSettings(**keys)).quantities

    assert chosen(device="Hurco04") == {
        "Hurco04-C_1": "speed",
        "Hurco04-path_9": "feed",
        "Hurco04-path_6": "tool",
    }
    assert list(chosen(device="Mazak01", items={"speed": "S2rpm"})) == [
        *("Mazak01-C2_5", "Mazak01-path_7", "Mazak01-path_10")
    ]
    for keys, complaint in [
        ({}, "devices: GFAgie01, Mazak01"),
        ({"device": "Mazak01"}, 'several items .* "Srpm" or "S2rpm" or "S3rpm"'),
        ({"device": "GFAgie01"}, "no item for the actual speed"),
    ]:
        with pytest.raises(InputError, match=complaint):
            chosen(**keys)


def test_nist_s_sample_document_is_read(nist):
    device = read_devices((nist / "Devices.xml").read_bytes(), ControlSettings(device="Hurco04"))
    readings = read_streams((nist / "Cover-Hurco04-01of20.xml").read_bytes(), device).readings
    assert Counter(each.quantity for each in readings) == {"feed": 5608, "speed": 398, "tool": 26}
    assert all(each.value is not None and each.stamp_s for each in readings)


def test_nist_s_log_replays_into_its_tools_speeds_and_feeds(nist):
    """The log goes through an agent, and comes out as messages. The figures are read off the log."""
    items = {"Spindle_Speed": "speed", "Feed_Rate": "feed", "Current_Tool": "tool"}
    lines = [line.split("|") for line in (nist / "Plate-Hurco04-05of20.txt").read_text().splitlines()]
    lines = [line for line in lines if len(line) == 3]
    began = stamp_seconds(lines[0][0])
    tools = [{"number": number} for number in (7, 15, 3, 4, 5, 1, 23)]
    with Agent("127.0.0.1", 0) as agent:
        settings = AcquireSettings(control={"url": f"http://127.0.0.1:{agent.port}"}, tools=tools)
        announcer = Announcer(Scenario().session_config(), settings)
        with polls(settings.control.url) as each:
            next(each)
            for stamp, name, value in lines:
                if name in items:
                    agent.observe(items[name], value, stamp_seconds(stamp))
            while readings := next(each):
                for reading in readings:
                    announcer.note(round((reading.stamp_s - began) * 1e4), reading)
    messages = announcer.due(0, 920 * 10**4)
    assert [each.tool_id for each in messages if isinstance(each, NewTool)] == [
        str(t["number"]) for t in tools
    ]
    seconds = {}
    for message, following in itertools.pairwise(messages):
        if isinstance(message, NewTool):
            spent = seconds[message.tool_id] = Counter()
        elif feed_mm := message.conditions.get("feed_per_tooth_mm"):
            rpm = message.conditions["spindle_rpm"]
            spent[rpm, round(2 * rpm * feed_mm)] += (following.index - message.index) / 1e4
    assert seconds["7"].most_common(1)[0] == ((750, 44), pytest.approx(36.8, abs=0.5))
    assert seconds["15"].most_common(1)[0][0] == (3750, 2286)
    assert seconds["5"].most_common(1)[0][0] == (6000, pytest.approx(914, rel=0.005))
    speeds = {tool: {rpm for (rpm, _), s in spent.items() if s > 0.5} for tool, spent in seconds.items()}
    assert speeds == {"7": {750}, "15": {3750}} | {tool: {6000} for tool in ("3", "4", "5", "1", "23")}
