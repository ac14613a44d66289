import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.service import clean_environment


def test_a_skipped_test_or_module_fails_the_run_on_request(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "conftest.py", tmp_path)
    (tmp_path / "test_one.py").write_text("def test_one(recordings): pass")
    (tmp_path / "test_all.py").write_text("import pytest; pytest.skip('no broker', allow_module_level=True)")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "--fail-on-skip", "--continue-on-collection-errors"],
        cwd=tmp_path,
        env=clean_environment(PYTEST_DISABLE_PLUGIN_AUTOLOAD="1"),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "--fail-on-skip: Skipped: CHIPWATCH_RECORDINGS is not set" in done.stdout
    assert "--fail-on-skip: Skipped: no broker" in done.stdout
