import subprocess
import sys
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.addresses import parse
from chipwatch.errors import InputError
from chipwatch.server.node import open_node
from chipwatch.server.settings import load_settings
from tests.support.service import clean_environment

LIBRARIES = {"aiomqtt", "paho", "asyncua", "nats"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"mqtt": "broker:1883"}, r"--mqtt must be mqtt://HOST\[:PORT\] or mqtts://"),
        ({"mqtt": "http://user:secret@broker"}, "--mqtt must be"),
        ({"mqtt": "mqtt://user:secret/word@broker"}, "percent-encoded"),
        ({"mqtt": "mqtt://secret:12#34@broker"}, "percent-encoded"),
        ({"mqtt": "mqtt://user:secret@broker:99999"}, "--mqtt must be"),
        ({"mqtt": "mqtt://a..b"}, "--mqtt must be"),
        ({"mqtt": "mqtt://broker", "mqtt_ca": __file__}, "need an mqtts:// URL"),
        ({"mqtt": "mqtts://broker", "mqtt_key": __file__}, "needs --mqtt-cert"),
        ({"mqtt_prefix": "plant/#"}, "mqtt_prefix"),
        ({"mqtt_prefix": "$SYS"}, "mqtt_prefix"),
        ({"mqtt_prefix": "a\0b"}, "mqtt_prefix"),
        ({"mqtt_prefix": "/"}, "mqtt_prefix"),
        ({"opcua": "opc.tcp://0.0.0.0:4840"}, "listening on 0.0.0.0 opens the service to the network"),
        ({"opcua": "opc.tcp://user:secret@127.0.0.1"}, "takes no credentials"),
        ({"nats": "nats://secret,word@server"}, "--nats must be"),
        ({"nats": "tls://a,nats://b", "nats_ca": __file__}, "needs tls://"),
    ],
)
def test_a_wrong_setting_is_explained_without_its_credentials(flags, message):
    with pytest.raises(InputError, match=message) as error:
        load_settings(**flags)
    assert "secret" not in str(error.value)


@pytest.mark.parametrize("access", [{"token": "t"}, {"no_auth": True}])
def test_opc_ua_goes_beyond_loopback_on_the_terms_of_the_service(access):
    assert load_settings(opcua="opc.tcp://0.0.0.0", **access).opcua is not None


def test_the_variables_apply_and_their_credentials_do_not_show(monkeypatch):
    monkeypatch.setenv("CHIPWATCH_MQTT", "mqtts://user:secret@[::1]")
    monkeypatch.setenv("CHIPWATCH_MQTT_PREFIX", "hall 2/mill/")
    monkeypatch.setenv("CHIPWATCH_NATS", "nats://secret@a, nats://secret@b:5222")
    settings = load_settings()
    broker = parse("mqtt", settings.mqtt.get_secret_value())
    assert (str(broker), settings.mqtt_prefix) == ("mqtts://[::1]:8883", "hall 2/mill")
    assert settings.nats is not None
    assert "secret" not in repr(settings) + repr(broker)


@given(st.text(min_size=1), st.text())
def test_any_credentials_survive_percent_encoding(username, password):
    address = parse("mqtt", f"mqtt://{quote(username, safe='')}:{quote(password, safe='')}@broker")
    assert (address.username, address.password, str(address)) == (username, password, "mqtt://broker:1883")


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("extra", "module", "url"),
    [
        ("mqtt", "aiomqtt", "mqtt://127.0.0.1:0"),
        ("opcua", "asyncua", "opc.tcp://127.0.0.1:0"),
        ("nats", "nats", "nats://127.0.0.1:0"),
    ],
)
async def test_a_missing_extra_says_what_to_install(extra, module, url, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"with its `{extra}` extra, or: pip install {module}"):
        async with open_node(load_settings(data_dir=tmp_path, **{extra: url})):
            pass


def test_without_the_settings_none_of_the_libraries_is_imported(tmp_path):
    code = """
import asyncio, sys
import chipwatch.cli
from chipwatch.bridges import open_bridges
from chipwatch.server.run import Settings, open_node

async def main():
    async with open_node(Settings(), open_bridges):
        print(*sys.modules)

asyncio.run(main())
"""
    environment = clean_environment(CHIPWATCH_DATA_DIR=str(tmp_path))
    modules = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).split()
    assert "chipwatch.storage.sqlite.store" in modules
    assert not LIBRARIES & set(modules)
