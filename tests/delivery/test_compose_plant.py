"""The plant profile of docker-compose.yml without Docker: its commands run as processes, on loopback."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import yaml

from tests.delivery.test_compose import ROOT, services
from tests.support.brokers import Nats, program
from tests.support.service import Service, clean_environment, wait_until


class DescribedNats(Nats):
    def command(self):
        described = services()["nats"]
        (mounted,) = described["configs"]
        config = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["configs"][mounted["source"]]
        assert list(config) == ["file"]  # Compose before 2.23.1 rejects a file with `content`
        text = (ROOT / config["file"]).read_text()
        volume = described["volumes"][0].split(":")[1]
        text = text.replace("0.0.0.0:4222", f"127.0.0.1:{self.port}")
        (config := self.folder / "nats.conf").write_text(
            text.replace(f'"{volume}"', f'"{self.folder.as_posix()}"')
        )
        assert "0.0.0.0" not in config.read_text() and self.folder.as_posix() in config.read_text()
        name, *flags = described["command"]
        return [program(name), *(config if flag == mounted["target"] else flag for flag in flags)]


def test_the_profile_s_simulator_streams_to_one_node_and_both_serve_it(tmp_path):
    described = services(CHIPWATCH_TOKEN="secret")
    in_profile = {name for name, each in described.items() if each.get("profiles") == ["plant"]}
    assert in_profile == {"nats", "node-a", "node-b", "plant-simulator"}
    assert "ports" not in described["nats"]
    *shell, script = described["plant-simulator"]["command"]

    with ExitStack() as stack:
        nats, nodes = stack.enter_context(DescribedNats(tmp_path / "nats")), {}
        for name in ("node-a", "node-b"):
            assert described[name]["command"] == ["chipwatch", "serve"]  # which `Service` runs
            variables = described[name]["environment"].items()
            environment = {key: value.replace("nats://nats:4222", nats.url) for key, value in variables}
            nodes[name] = stack.enter_context(Service(tmp_path / name, token="secret", env=environment))
            with nodes[name].http() as http:
                wait_until(lambda: http.get("/readyz").is_success)
            assert f"http://{name}:8000" in script
            script = script.replace(f"http://{name}:8000", nodes[name].url)

        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        environment = clean_environment(PATH=path, **described["plant-simulator"]["environment"])
        command = [*shell, f"{script} --fast --duration-s 1"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        for name, node in nodes.items():
            with node.http() as http:
                info = (
                    http.get("/v1/sessions/demo", headers={"Host": f"{name}:8000"}).raise_for_status().json()
                )
            assert info["next_index"] == 18_000
