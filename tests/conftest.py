import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def recordings():
    """The folder of measured recordings, which is not part of the project."""
    folder = os.environ.get("CHIPWATCH_RECORDINGS")
    if not folder:
        pytest.skip("CHIPWATCH_RECORDINGS is not set")
    return Path(folder)
