"""The stores of earlier releases, written by tests/fixtures/write_store.py, must open and go on."""

import asyncio
import gzip
import json
import shutil
from contextlib import ExitStack

import numpy as np
import pytest

from chipwatch_sim import simulate
from tests.fixtures.write_store import NATS, SQLITE, STORES, load_streams, scenario_of
from tests.support.brokers import Nats
from tests.support.service import Service
from tests.support.streams import stream

# By session: the kinds of its stored events, and of those that the rest of its cut adds.
EVENTS = {
    "warned": (["wear_warning"], ["wear_alarm"]),
    "broken": (["breakage"], []),
    "queued": ([], ["tool_changed"]),
    "in-air": ([], ["wear_warning", "wear_alarm"]),
    "tracking": (["tool_changed"], []),
}


def within(old, new):
    """A later version may add keys, and nothing else."""
    if isinstance(old, dict):
        return all(within(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(within, old, new))
    return old == new


@pytest.fixture(
    scope="module",
    params=sorted([*STORES.glob(f"*/{SQLITE}"), *STORES.glob(f"*/{NATS}")]),
    ids=lambda file: f"{file.parent.name}-{file.name}",
)
def upgraded(request, tmp_path_factory):
    """Today's service on a released store, and what the release said of each session."""
    file, folder = request.param, tmp_path_factory.mktemp("upgraded")
    with ExitStack() as stack:
        if file.name == NATS:
            server = stack.enter_context(Nats(folder / "nats"))
            asyncio.run(load_streams(server.url, json.loads(gzip.decompress(file.read_bytes()))))
            service = Service(folder, "--nats", server.url)
        else:
            service = Service(folder)
            service.data_dir.mkdir()
            shutil.copy(file, service.data_dir)
        yield stack.enter_context(service), json.loads(file.with_name("sessions.json").read_bytes())


def test_a_released_store_opens_whole_and_its_sessions_go_on(upgraded):
    service, sessions = upgraded
    with service.client() as client, service.http() as http:
        assert [info.id for info in client.sessions()] == sorted(sessions)
        for session, old in sessions.items():
            check_whole(http, session, old)
            check_loaded(client, session, old)
            check_going_on(client, session, old)


def check_whole(http, session, old):
    path = f"/v1/sessions/{session}"
    for key in ("config", "cut", "estimate"):
        assert within(old[key], http.get(path).json()[key]), (session, key)
    for key in ("history", "events"):
        assert within(old[key], http.get(f"{path}/{key}").json()["items"]), (session, key)
    sent = old.get("put", old["config"])
    typed = sent | {"signal": {key: value for key, value in sent["signal"].items() if key != "axes"}}
    for body in (old["config"], sent, typed):
        assert http.put(path, json=body).status_code == 200, session


def check_loaded(client, session, old):
    """With a producer, the estimate comes from the checkpoint, and not from the text stored beside it."""
    with client.producer(session):
        now, wear = client.coefficients(session), old["estimate"]["wear"]
    assert now.index == old["estimate"]["index"]
    if wear is not None:
        assert now.wear.level == wear["level"], session
        for key in ("baseline_kc", "baseline_radial_kc", "baseline_chip_mm", "cutting_time_s", "kc_percent"):
            assert getattr(now.wear, key) == pytest.approx(wear[key], rel=1e-9), (session, key)


def check_going_on(client, session, old):
    record, index = simulate(scenario_of(old["scenario"])), old["estimate"]["index"]
    blocks = [each for each in record[index:].messages(1000) if hasattr(each, "forces")]
    stream(client, session, blocks)  # without the commands, which wait in the checkpoint
    history = list(client.history(session))
    indices = [each.index for each in history]
    assert indices[: len(old["history"])] == [each["index"] for each in old["history"]]
    cutting = [at for at in range(1000, len(record) + 1, 1000) if record.engagement[at - 1000 : at].all()]
    assert set(cutting) <= set(indices), session
    last = history[-1]
    assert (last.state, last.samples.received) == ("tracking", last.index), session
    assert last.samples.used > old["estimate"]["samples"]["used"]
    errors = [each.estimators[each.lead].kc / record.kc[each.index - 1] - 1 for each in history[-5:]]
    assert abs(np.mean(errors)) < 0.03, session

    stored, added = EVENTS.get(session, ([], []))
    events = list(client.events(session))
    assert [each["kind"] for each in old["events"]] == stored, session
    assert [(each.seq, each.kind) for each in events] == list(enumerate(stored + added, 1)), session
    if session == "queued":
        assert (client.session(session).cut.axial_depth_mm, events[0].index) == (3.0, 60_000)
    elif (wear := old["estimate"]["wear"]) is not None:
        assert last.wear.baseline_kc == pytest.approx(wear["baseline_kc"], rel=0.01), session
        assert last.wear.cutting_time_s > wear["cutting_time_s"], session
