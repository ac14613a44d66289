import pytest

from chipwatch_sim import Scenario, simulate
from tests.support.service import Service
from tests.support.streams import new_session, stream

SCENARIO = Scenario(revolutions=40)


@pytest.fixture(scope="session")
def record():
    """Just under a second of the paper's cut, in the machine frame."""
    return simulate(SCENARIO)


@pytest.fixture(scope="session")
def config():
    return SCENARIO.session_config()


@pytest.fixture(scope="session")
def client(service):
    with service.client() as client:
        yield client


@pytest.fixture(scope="session")
def http(service):
    with service.http() as http:
        yield http


@pytest.fixture(scope="session")
def lazy(tmp_path_factory):
    """A service that writes no checkpoint unless it has a reason to. Who ends it starts it again."""
    with Service(tmp_path_factory.mktemp("lazy"), "--checkpoint-interval-s", 3600) as service:
        yield service


@pytest.fixture
def session(client, http, config):
    """The id of a new session. It is deleted afterwards, since the shared service has a limit."""
    session = new_session(client, config)
    yield session
    http.delete(f"/v1/sessions/{session}")


@pytest.fixture
def tracking(client, session, record):
    """The id of a session that has had the whole record."""
    stream(client, session, record.messages(1000))
    return session
