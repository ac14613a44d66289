import inspect
import os

import pytest

from chipwatch.cli.serve import serve
from chipwatch.errors import InputError
from chipwatch.server.settings import Settings, load_settings


@pytest.fixture(autouse=True)
def no_settings_of_the_user(monkeypatch):
    for name in [name for name in os.environ if name.startswith("CHIPWATCH_")]:
        monkeypatch.delenv(name)


def test_every_setting_has_a_flag():
    assert set(inspect.signature(serve).parameters) == set(Settings.model_fields)


def test_a_flag_beats_a_variable_which_beats_the_default(monkeypatch):
    monkeypatch.setenv("CHIPWATCH_PORT", "9000")
    monkeypatch.setenv("CHIPWATCH_RETENTION", "5")
    monkeypatch.setenv("CHIPWATCH_ALLOWED_HOSTS", "One, two")
    monkeypatch.setenv("CHIPWATCH_TOKEN", "")
    settings = load_settings(port=9001, retention=None)
    assert (settings.host, settings.port, settings.retention, settings.token) == ("127.0.0.1", 9001, 5, None)
    assert settings.allowed_hosts == ["one", "two"]


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "edge-pc"])
def test_listening_beyond_loopback_needs_a_token_or_a_waiver(host):
    with pytest.raises(InputError, match="--no-auth"):
        load_settings(host=host)
    assert load_settings(host=host, token="t").host == load_settings(host=host, no_auth=True).host == host


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ({"read_token": "secret"}, "needs --token"),
        ({"token": "secret", "read_token": "secret"}, "differ"),
        ({"token": "secret with spaces"}, "token: must be"),
        ({"port": 70_000}, "port"),
        ({"tls_cert": "missing.pem"}, "tls_cert"),
    ],
)
def test_a_bad_setting_is_named_and_a_token_never_shown(flags, named):
    with pytest.raises(InputError, match=named) as error:
        load_settings(**flags)
    assert "secret" not in error.value.message
