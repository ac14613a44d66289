import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import httpx
import psutil
import pytest

from chipwatch.cli import demo as command
from chipwatch.errors import ChipwatchError
from tests.support.service import START_S, clean_environment, wait_until


@contextmanager
def demo(folder, *flags, **variables):
    """Yields the process and a way to wait for its output; its temporary files go to `folder / "tmp"`."""
    (folder / "tmp").mkdir()
    with (folder / "output").open("wb") as output:
        process = psutil.Popen(
            [sys.executable, "-m", "chipwatch", "demo", "--port", "0", *flags],
            env=clean_environment(TMPDIR=str(folder / "tmp"), **variables),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )

    def printed(pattern):
        def found():
            running = process.poll() is None
            text = (folder / "output").read_text()
            match = re.search(pattern, text, re.DOTALL)
            assert match or running, text
            return match

        return wait_until(found, START_S, pattern)

    try:
        yield process, printed
    finally:
        with suppress(psutil.NoSuchProcess):
            for each in [*process.children(), process]:
                each.kill()
        process.wait()


@pytest.fixture
def usual_port_taken(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setattr(command, "_USUAL_PORT", taken.getsockname()[1])
        yield taken.getsockname()[1]


def test_the_demo_finds_a_free_port_wears_a_tool_out_and_ends(usual_port_taken, capfd, monkeypatch):
    monkeypatch.setenv("CHIPWATCH_TOKEN", "not a valid token")  # the user's settings must not apply
    command.demo(duration_s=30, fast=True)
    output = capfd.readouterr().out
    assert int(re.search(r"page is at http://127.0.0.1:(\d+)/", output)[1]) != usual_port_taken
    assert re.findall(r" s  (\w+): ", output) == ["wear_warning", "wear_alarm"]
    errors = [float(error) for error in re.findall(r"tracking +\d+ \+- *\d+ +\d+ +(\S+) %", output)]
    assert len(errors) >= 20
    assert sum(abs(error) < 3 for error in errors) >= 0.75 * len(errors)  # in corners kc is held as it wears


def test_a_port_that_was_asked_for_is_not_swapped_for_another(usual_port_taken):
    with pytest.raises(ChipwatchError, match=f"cannot listen on 127.0.0.1, port {usual_port_taken}"):
        command.demo(port=usual_port_taken)


@pytest.mark.parametrize(
    ("number", "flags", "moment"),
    [(signal.SIGINT, [], "Streaming"), (signal.SIGTERM, ["--keep", "--fast", "--duration-s", "1"], "stays")],
)
def test_a_signal_leaves_no_process_and_no_file_behind(tmp_path, number, flags, moment):
    with demo(tmp_path, *flags) as (process, printed):
        url = printed(rf"page is at (\S+)\n.*{moment}")[1]
        assert httpx.get(f"{url}v1/sessions/demo", trust_env=False, timeout=60).status_code == 200
        children = process.children()
        assert children
        assert any((tmp_path / "tmp").iterdir())
        process.send_signal(number)
        assert process.wait(60) == 128 + number
    assert not any(child.is_running() for child in children)
    assert not any((tmp_path / "tmp").iterdir())
    assert "Traceback" not in (tmp_path / "output").read_text()
