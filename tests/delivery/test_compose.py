"""docker-compose.yml without Docker: its commands run as processes, on loopback and a free port."""

import os
import re
import subprocess
import sys
from pathlib import Path

import yaml

from chipwatch.server.settings import load_settings
from tests.support.service import Service, clean_environment

ROOT = Path(__file__).parents[2]
IMAGE = dict(re.findall(r"^ENV (CHIPWATCH_\w+)=(.*)", (ROOT / "Dockerfile").read_text(), re.MULTILINE))


def services(**variables):
    text = (ROOT / "docker-compose.yml").read_text()
    text = re.sub(r"\$\{(\w+):-([^}]*)\}", lambda found: variables.get(found[1], found[2]), text)
    return yaml.safe_load(text)["services"]


def test_every_port_is_published_on_loopback_only():
    ports = [port for each in services().values() for port in each.get("ports", [])]
    assert "127.0.0.1:8000:8000" in ports
    assert all(port.startswith("127.0.0.1:") for port in ports)


def test_the_settings_are_valid_without_a_token_and_the_store_is_on_the_volume(monkeypatch):
    service = services()["service"]
    for name, value in (IMAGE | service["environment"]).items():
        monkeypatch.setenv(name, value)
    settings = load_settings()
    assert (settings.host, settings.token) == ("0.0.0.0", None)
    assert service["volumes"] == [f"data:{settings.data_dir.as_posix()}"]


def test_the_health_check_and_the_simulator_work_against_the_service(tmp_path):
    described = services(CHIPWATCH_TOKEN="secret")
    server, simulator = described["service"], described["simulator"]
    assert server["command"] == ["chipwatch", "serve"]  # which `Service` runs
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def run(command, **variables):
        address = f"127.0.0.1:{service.port}"
        command = [re.sub(r"(127\.0\.0\.1|service):8000", address, word) for word in command]
        return subprocess.run(
            command, env=clean_environment(PATH=path, **variables), capture_output=True, text=True
        )

    with Service(tmp_path, token="secret", env=server["environment"]) as service:
        assert run(server["healthcheck"]["test"][1:]).returncode == 0
        *shell, script = simulator["command"]
        done = run([*shell, f"{script} --fast --duration-s 3"], **simulator["environment"])
        assert done.returncode == 0, done.stderr
        assert f"The live page is at {service.url}/" in done.stdout
        with service.http() as http:
            info = http.get("/v1/sessions/demo", headers={"Host": "service:8000"}).raise_for_status().json()
        assert info["next_index"] == 38_000
        assert service.stop() == 0
        assert run(server["healthcheck"]["test"][1:]).returncode != 0
