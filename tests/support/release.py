"""The source of the release, taken from git."""

import os
import subprocess
import tarfile
from pathlib import Path

RELEASE = "d8d3cee"
ROOT = Path(__file__).parents[2]
_PACKAGES = ("service", "simulator")


def export_release(folder):
    archive = folder / "release.tar"
    subprocess.run(["git", "archive", "-o", archive, RELEASE, *_PACKAGES], cwd=ROOT, check=True)
    with tarfile.open(archive) as tar:
        tar.extractall(folder, filter="data")
    return folder


def module_path(folder):
    """The PYTHONPATH under which Python runs the source in `folder`."""
    return os.pathsep.join(str(folder.resolve() / name) for name in _PACKAGES)
