"""The OPC UA server, read over its socket."""

import asyncio
import logging
import re
import socket
import time
from contextlib import asynccontextmanager
from itertools import pairwise

import pytest
from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256

from chipwatch.bridges import open_bridges
from chipwatch.errors import InputError
from chipwatch.server.node import open_node
from chipwatch.server.settings import load_settings
from tests.support.brokers import until
from tests.support.certificates import write_identity
from tests.support.lives import straight_life
from tests.support.service import Service
from tests.support.streams import new_session, send, stream

pytestmark = pytest.mark.anyio

WRITE, READ = "write-secret", "read-secret"
CODES = ua.StatusCodes


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    flags = ["--opcua", "opc.tcp://127.0.0.1:0", "--opcua-interval-s", 0.05, "--stale-after-s", 0.5]
    flags += ["--read-token", READ, "--log-level", "debug"]
    with Service(tmp_path_factory.mktemp("opcua"), *flags, token=WRITE) as service:
        service.opcua = re.search(r"opc\.tcp://\S+", service.log)[0]
        yield service
        assert service.stop() == 0
        assert not re.search("secret|Traceback|Warning|Task", service.log)


@pytest.fixture(scope="module")
def client(served):
    with served.client() as client:
        yield client


def opc_client(url, password=None, user="anybody"):
    opc = Client(url, timeout=60, watchdog_intervall=60)
    if password is not None:
        opc.set_user(user)
        opc.set_password(password)
    return opc


@pytest.fixture
async def opc(served):
    async with opc_client(served.opcua, READ) as opc:
        yield opc


def node(opc, session, path=""):
    return opc.get_node(f"ns=2;s=sessions/{session}/{path}".rstrip("/"))


async def read(opc, session, path):
    return await node(opc, session, path).read_data_value(raise_on_bad_status=False)


async def read_when(opc, session, path, condition, meanwhile=lambda: None):
    async with asyncio.timeout(60):
        while not condition(value := await read(opc, session, path)):
            meanwhile()
            await asyncio.sleep(0.01)
    return value


def has_status(code):
    return lambda value: value.StatusCode.value == code


async def test_a_client_reads_the_same_values_as_rest_with_their_units(opc, client, config, record):
    session, began = client.create_session("mill.kc", config).id, time.time()
    client.change_tool(session, tool_id="T7")
    client.add_life(session, straight_life())
    stream(client, session, record[:-57].messages(1000))
    ended, estimate = time.time(), client.coefficients(session)
    await read_when(opc, session, "index", lambda value: value.Value.Value == estimate.index)

    lead = estimate.estimators[estimate.lead]
    expected = {
        "name": config.name,
        "state": "tracking",
        "warnings": [warning.code for warning in estimate.warnings],
        "event_count": len(list(client.events(session))),
        "kc": lead.kc,
        "kc_std": lead.kc_std,
        "radial_kc": lead.radial_kc,
        "spindle_rpm": estimate.spindle_rpm,
        "tool_id": "T7",
        "wear/level": "alarm",
        "wear/life_used_percent": estimate.wear.life_used_percent,
        "wear/kc_percent": estimate.wear.kc_percent,
        **{f"coefficients/{name}": value for name, value in lead.coefficients.items()},
        **{f"std/{name}": value for name, value in lead.std.items()},
    }
    assert None not in expected.values()
    assert {path: (await read(opc, session, path)).Value.Value for path in expected} == expected
    assert began < (await read(opc, session, "kc")).SourceTimestamp.timestamp() < ended + 30

    assert await opc.get_namespace_index("urn:chipwatch") == 2
    found = await opc.nodes.objects.get_child(["2:sessions", f"2:{session}"])
    for path, symbol, code in [("2:kc", "N/mm²", 4404534), ("2:wear/2:kc_percent", "%", 20529)]:
        unit = await (await found.get_child([*path.split("/"), "0:EngineeringUnits"])).read_value()
        assert (unit.DisplayName.Text, unit.UnitId) == (symbol, code)


async def test_the_status_follows_the_estimate_from_unknown_over_good_to_stale(opc, client, config, record):
    session = new_session(client, config)
    unknown = await read_when(opc, session, "kc", has_status(CODES.BadWaitingForInitialData))
    assert unknown.Value.Value is None
    assert await node(opc, session, "state").read_value() == "waiting"

    trickle = record[15_000:].messages(5)
    with client.producer(session) as producer:
        send(producer, record[:15_000].messages(1000))
        good = await read_when(
            opc, session, "kc", has_status(CODES.Good), lambda: send(producer, [next(trickle)])
        )
        assert good.Value.Value == pytest.approx(record.kc[15_000], rel=0.05)
        stale = has_status(CODES.UncertainNoCommunicationLastUsableValue)
        assert (await read_when(opc, session, "kc", stale)).Value.Value is not None
        assert stale(await read(opc, session, "state"))
        assert await node(opc, session, "stale").read_value() is True
        await read_when(opc, session, "kc", has_status(CODES.Good), lambda: send(producer, [next(trickle)]))


async def test_a_subscription_outlasts_a_replacement_and_learns_of_the_deletion(opc, client, config):
    class Changes(list):
        def datachange_notification(self, _, value, data):
            self.append(value or data.monitored_item.Value.StatusCode.value)

    session, changes = new_session(client, config), Changes()
    await read_when(opc, session, "name", has_status(CODES.Good))
    await (await opc.create_subscription(10, changes)).subscribe_data_change(node(opc, session, "name"))
    client.delete_session(session)
    client.create_session(session, config.model_copy(update={"name": "second", "model": "altintas"}))
    await until(lambda: changes[-1:] == ["second"])
    coefficients = await node(opc, session, "coefficients").get_children()
    names = [each.nodeid.Identifier.rsplit("/")[-1] for each in coefficients]
    assert names == ["ktc", "kte", "krc", "kre", "kac", "kae"]

    client.delete_session(session)
    await until(lambda: changes[-1] == CODES.BadObjectDeleted)
    await read_when(opc, session, "kc/EngineeringUnits", has_status(CODES.BadNodeIdUnknown))
    assert node(opc, session) not in await opc.get_node("ns=2;s=sessions").get_children()


@pytest.mark.parametrize("user", ["anybody", "admin"])
async def test_nothing_can_be_changed_even_with_the_write_token(served, client, config, user):
    session = new_session(client, config)
    async with opc_client(served.opcua, WRITE, user) as opc:
        await read_when(opc, session, "name", has_status(CODES.Good))
        name = node(opc, session, "name")
        assert await name.get_access_level() == {ua.AccessLevel.CurrentRead}
        for change in (name.write_value("x"), name.delete(), node(opc, session).add_variable(2, "x", 1.0)):
            with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                await change
        assert await name.read_value() == config.name


@pytest.mark.parametrize("password", [None, "wrong-secret"])
async def test_without_a_token_there_is_no_session(served, password):
    with pytest.raises((ua.uaerrors.BadUserAccessDenied, ua.uaerrors.BadIdentityTokenRejected)):
        async with opc_client(served.opcua, password):
            pass


@asynccontextmanager
async def in_process(folder, caplog, **flags):
    caplog.set_level(logging.INFO, "chipwatch")
    async with open_node(
        load_settings(data_dir=folder, **{"opcua": "opc.tcp://127.0.0.1:0"} | flags), open_bridges
    ):
        yield re.search(r"serving (\S+)", caplog.text)[1]


async def test_with_a_certificate_only_encrypted_sessions_are_served(tmp_path, caplog):
    cert, key = write_identity(tmp_path, "server", "urn:mill:chipwatch")
    own = write_identity(tmp_path, "client", "urn:example.org:FreeOpcUa:opcua-asyncio")
    async with in_process(tmp_path, caplog, opcua_cert=cert, opcua_key=key) as url:
        opc = opc_client(url)
        await opc.set_security(SecurityPolicyBasic256Sha256, *map(str, own), server_certificate=str(cert))
        async with opc:
            assert (await opc.get_namespace_array())[1:] == ["urn:mill:chipwatch", "urn:chipwatch"]
        endpoints = await opc_client(url).connect_and_get_server_endpoints()
        assert {each.SecurityMode for each in endpoints} == {ua.MessageSecurityMode.SignAndEncrypt}
        with pytest.raises(ua.UaError):
            async with opc_client(url):
                pass
    with pytest.raises(InputError, match="its unencrypted RSA key"):
        async with in_process(tmp_path, caplog, opcua_cert=cert, opcua_key=own[1]):
            pass


async def test_a_port_in_use_stops_the_start(tmp_path, caplog):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        url = f"opc.tcp://127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(InputError, match=f"cannot listen on {url}"):
            async with in_process(tmp_path, caplog, opcua=url):
                pass


async def test_a_deadband_lets_a_slow_drift_and_every_change_of_status_through(opc, client, config, record):
    class Changes(list):
        def datachange_notification(self, _, value, data):
            self.append((value, data.monitored_item.Value.StatusCode.value))

    session, changes = new_session(client, config), Changes()
    await read_when(opc, session, "name", has_status(CODES.Good))
    subscription = await opc.create_subscription(10, changes)
    await subscription.deadband_monitor(node(opc, session, "wear/kc_percent"), 10, queuesize=100)
    await until(lambda: changes)
    with client.producer(session) as producer:
        for block in record.messages(2000):  # each adds about 2 points of wear
            send(producer, [block])
            await read_when(opc, session, "index", lambda value: value.Value.Value == producer.next_index)
    await until(lambda: changes[-1][1] == CODES.UncertainNoCommunicationLastUsableValue, 10)
    assert changes[0] == (None, CODES.BadWaitingForInitialData)
    assert {int(value // 15) for value, _ in changes[1:-1] if value > 5} >= {0, 1, 2}
    assert all(old[1] != new[1] or abs(new[0] - old[0]) > 10 for old, new in pairwise(changes)), changes


async def test_the_sessions_stay_in_namespace_2_whatever_the_certificate_s_uri(tmp_path, caplog):
    cert, key = write_identity(tmp_path, "server", "urn:chipwatch")
    own = write_identity(tmp_path, "client", "urn:example.org:FreeOpcUa:opcua-asyncio")
    async with in_process(tmp_path, caplog, opcua_cert=cert, opcua_key=key) as url:
        opc = opc_client(url)
        await opc.set_security(SecurityPolicyBasic256Sha256, *map(str, own), server_certificate=str(cert))
        async with opc:
            assert await opc.get_namespace_index("urn:chipwatch") == 2
            assert (await opc.get_node("ns=2;s=sessions").read_browse_name()).Name == "sessions"
