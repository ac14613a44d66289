import re
import subprocess
import sys
import time
from uuid import uuid4

import numpy as np
import pytest
from typer.testing import CliRunner

from chipwatch.errors import InputError
from chipwatch.protocol.results import Estimate
from chipwatch_sim import Scenario, simulate
from chipwatch_sim.cli import app
from tests.support.service import clean_environment


@pytest.fixture
def client(service):
    with service.client() as client:
        yield client


def stream(service, flags):
    arguments = ["stream", "--url", service.url, *flags.split()]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


@pytest.mark.parametrize("case", ["static", "ascending", "alternating"])
def test_a_subscriber_sees_the_papers_cases_from_a_separate_process(service, client, case):
    session, scenario = uuid4().hex, Scenario(revolutions=100, frame="edge", case=case)
    client.create_session(session, scenario.session_config(name="Simulated cut"))
    command = [sys.executable, "-m", "chipwatch_sim", "stream", "--url", service.url, "--session", session]
    command += ["--frame", "edge", "--case", case, "--quiet"]
    pushed = []
    with (
        client.subscribe(session, timeout_s=120) as subscription,
        subprocess.Popen(command, env=clean_environment(), stdout=subprocess.DEVNULL) as simulator,
    ):
        for message in subscription:
            if isinstance(message, Estimate):
                pushed.append(message)
                if message.index == 23_400:
                    break
    assert simulator.returncode == 0
    assert client.coefficients(session) == pushed[-1]

    late = [estimate for estimate in pushed if estimate.index > 11_700]
    truth = simulate(scenario).kc[[estimate.index - 1 for estimate in late]]
    error = np.array([estimate.estimators[estimate.lead].kc for estimate in late]) / truth - 1
    if case == "static":
        assert abs(error.mean()) < 0.02
    else:  # kc moves by 15 % and 85 % over this half
        assert np.sqrt(np.mean(error**2)) < 0.04


def test_gaps_and_changes_reach_the_service(service, client):
    flags = (
        "--fast --quiet --duration-s 0.5 --axial --angle --gap 0.1:0.03 --change 0.11:feed_per_tooth_mm=0.2"
    )
    info = client.session(stream(service, flags).strip())
    assert (info.estimate.samples.received, info.estimate.samples.missing) == (4700, 300)
    assert info.cut.feed_per_tooth_mm == 0.2
    assert "ka" in info.estimate.estimators[info.estimate.lead].coefficients


def test_a_paced_stream_is_never_ahead_of_real_time(service):
    began = time.monotonic()
    stream(service, "--quiet --duration-s 0.7")
    assert time.monotonic() - began >= 0.7


def test_each_second_gets_a_line_with_the_estimate_beside_the_truth(service):
    rows = re.findall(r"(\S+) s +tracking +(\d+) \+- *\d+ +(\d+) +(\S+) %", stream(service, "--fast"))
    assert [row[0] for row in rows] == ["1.0", "2.0", "2.3"]
    for _, kc, true_kc, error in rows:
        assert true_kc == "2897"
        assert float(error) == pytest.approx(100 * (int(kc) / 2897 - 1), abs=0.1)


def test_a_session_that_has_samples_is_kept_unless_told_otherwise(service, client):
    session = uuid4().hex
    stream(service, f"--fast --session {session} --revolutions 2")
    with pytest.raises(InputError, match="--replace"):
        stream(service, f"--fast --session {session} --revolutions 3")
    assert client.session(session).next_index == 468
    stream(service, f"--fast --session {session} --revolutions 1 --teeth 3 --replace")
    assert client.session(session).next_index == 234
