"""The client and the simulator of the release, taken from git, against today's service."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.release import ROOT, export_release, module_path
from tests.support.service import clean_environment


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return export_release(tmp_path_factory.mktemp("release"))


def run(release, *arguments):
    environment = clean_environment(PYTHONPATH=module_path(release))
    done = subprocess.run([sys.executable, *arguments], cwd=release, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


def test_a_program_for_the_released_client_works_on_every_route_and_socket(release, service):
    output = run(release, ROOT / "tests/fixtures/released_program.py", service.url, "released-client")
    assert Path(output.strip()).is_relative_to(release)


def test_the_released_simulator_streams_and_reads_its_estimates(release, service):
    flags = ["--url", service.url, "--session", "released-sim", "--preset", "demo", "--duration-s", "8"]
    assert "tracking" in run(release, "-m", "chipwatch_sim", "stream", "--fast", *flags)
    with service.client() as client:
        info = client.session("released-sim")
        assert (info.next_index, info.cut.axial_depth_mm) == (88_000, 3)
        client.delete_session("released-sim")
