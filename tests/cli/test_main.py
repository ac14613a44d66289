import subprocess
import sys
from importlib.metadata import version

from tests.support.files import chipwatch


def run(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=120)


def test_the_version_is_the_installed_one():
    assert chipwatch("--version").stdout == f"chipwatch {version('chipwatch')}\n"


def test_help_lists_every_command_without_loading_the_heavy_libraries():
    result = run("-X", "importtime", "-m", "chipwatch", "--help")
    assert all(
        name in result.stdout for name in ("serve", "demo", "watch", "identify", "replay", "calibrate")
    )
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numba", "scipy", "fastapi"}


def test_an_error_is_one_plain_line_and_status_one():
    result = run("-m", "chipwatch", "inspect", "[red]\x1b[2J.csv")
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr == "Error: [red]?[2J.csv: No such file or directory\n"
