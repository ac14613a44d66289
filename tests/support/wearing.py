"""A tool that reaches both wear limits. A module that imports these fixtures gets that tool."""

import pytest

from chipwatch_sim import Scenario, simulate
from tests.support.lives import EARLY

WEARING = Scenario(duration_s=6.0, air_before_s=0.2, wear_percent=45, wear_after_s=2.0, runout_um=5)


@pytest.fixture(scope="session")
def record():
    return simulate(WEARING)


@pytest.fixture(scope="session")
def config():
    return WEARING.session_config(estimators=["adaptive"], monitoring=EARLY, name='Fräse #1 "a/+" <b>')
