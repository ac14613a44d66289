"""The stores of earlier releases, written by tests/fixtures/write_store.py, must open and go on."""

import json
import shutil

import numpy as np
import pytest

from chipwatch.server.sqlite_file import FILE_NAME
from chipwatch_sim import Scenario, simulate
from tests.fixtures.write_store import STORES
from tests.support.service import Service
from tests.support.streams import stream


def within(old, new):
    """A later version may add keys, and nothing else."""
    if isinstance(old, dict):
        return all(within(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(within, old, new))
    return old == new


@pytest.mark.parametrize("folder", sorted(STORES.iterdir()), ids=lambda folder: folder.name)
def test_a_released_store_opens_and_its_sessions_go_on(folder, tmp_path):
    sessions = json.loads((folder / "sessions.json").read_text(encoding="utf-8"))
    service = Service(tmp_path)
    service.data_dir.mkdir()
    shutil.copy(folder / FILE_NAME, service.data_dir)
    with service, service.client() as client, service.http() as http:
        assert [info.id for info in client.sessions()] == sorted(sessions)
        for session, old in sessions.items():
            path = f"/v1/sessions/{session}"
            for key in ("config", "cut", "estimate"):
                assert within(old[key], http.get(path).json()[key]), (session, key)
            for key in ("history", "events"):
                assert within(old[key], http.get(f"{path}/{key}").json()["items"]), (session, key)
            assert http.put(path, json=old["config"]).status_code == 200

            record, index = simulate(Scenario(**old["scenario"])), old["estimate"]["index"]
            stream(client, session, record[index:].messages(1000))
            history = list(client.history(session))
            assert [each.index for each in history] == list(range(1000, len(record) + 1, 1000))
            last = history[-1]
            assert (last.state, last.samples.received) == ("tracking", last.index)
            assert last.samples.used > old["estimate"]["samples"]["used"]
            kc = np.mean([each.estimators[each.lead].kc for each in history[-5:]])
            assert kc == pytest.approx(record.kc[-1], rel=0.03), session
