"""The machine profile of docker-compose.yml without Docker: its commands run as processes, on loopback."""

import os
import subprocess
import sys
from pathlib import Path

from tests.delivery.test_compose import services
from tests.support.machines import simulated_machine
from tests.support.service import clean_environment


def test_the_profile_s_acquire_follows_its_machine(service, tmp_path):
    machine, acquire = services()["machine"], services()["acquire"]
    assert machine["profiles"] == acquire["profiles"] == ["machine"] and "ports" not in machine
    assert machine["command"][:2] == ["chipwatch-sim", "machine"]
    flags = [flag.replace("0.0.0.0", "127.0.0.1") for flag in machine["command"][2:]]
    *shell, script = acquire["command"]
    with simulated_machine(tmp_path / "machine.log", *flags) as running:
        for described, here in {
            "/tmp/part.toml": str(tmp_path / "part.toml"),
            "labamp://machine:8100": running.labamp,
            "http://machine:5000": running.mtconnect,
            "http://service:8000": service.url,
        }.items():
            assert described in script
            script = script.replace(described, here)
        environment = clean_environment(PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
        command = [*shell, f"{script} --duration-s 0.5"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Tool 1 is in the spindle" in done.stderr
    with service.client() as client:
        assert client.session("part").next_index == 5000
