import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers and their services fill the cores already
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of some hundred processes compiles the package anew
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def recordings():
    """The folder of measured recordings, which is not part of the project."""
    folder = os.environ.get("CHIPWATCH_RECORDINGS")
    if not folder:
        pytest.skip("CHIPWATCH_RECORDINGS is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One running service for all tests that need no flags of their own. Use unique session ids."""
    from tests.support.service import Service

    with Service(tmp_path_factory.mktemp("service")) as running:
        yield running


@pytest.fixture
def anyio_backend():
    return "asyncio"


def pytest_collection_finish():
    """Collections would otherwise walk every library again and again, above all as OPC UA servers start."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_addoption(parser):
    parser.addoption("--fail-on-skip", action="store_true", help="count every skipped test as a failure")


def _refuse_skip(report, config):
    if report.skipped and config.getoption("--fail-on-skip") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"--fail-on-skip: {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return _refuse_skip((yield), item.config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return _refuse_skip((yield), collector.config)
