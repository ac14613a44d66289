"""What the history keeps over months, and its time of day."""

import csv
import io
import json
import time
from datetime import datetime

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.protocol.commands import ToolChange
from chipwatch.server.history import thin
from chipwatch.storage.store import Row
from chipwatch_sim import Scenario, simulate
from tests.support.faults import with_startup_code
from tests.support.service import Service, wait_until
from tests.support.streams import new_session, send, stream

SET_CLOCK = """
import pathlib, time
true_time, step = time.time, pathlib.Path(__file__).with_name("step")
time.time = lambda: true_time() + (float(step.read_text() or 0) if step.exists() else 0)
"""


def test_air_costs_next_to_nothing_and_is_still_pushed(client):
    scenario = Scenario(duration_s=1, air_before_s=0.2, air_after_s=100, sample_rate_hz=2000, noise_n=3)
    session = new_session(client, scenario.session_config(estimators=["adaptive"]))
    record = simulate(scenario)
    stream(client, session, record[:-400].messages(10_000))
    with client.subscribe(session) as pushed:
        stream(client, session, record[-400:].messages(400))
        assert [next(pushed).index for _ in range(11)] == list(range(len(record) - 400, len(record) + 1, 40))
    times = [each.time_s for each in client.history(session)]
    assert sum(time_s <= 1.2 for time_s in times) == 60
    assert 9 <= sum(time_s > 5 for time_s in times) <= 12  # of 4800


def test_beyond_the_retention_every_tool_s_wear_curve_remains(tmp_path):
    scenario = Scenario(duration_s=5, wear_percent=35, wear_after_s=2)
    record = simulate(scenario)
    with Service(tmp_path, "--retention", 50) as service, service.client() as client:
        client.create_session("a", scenario.session_config(estimators=["adaptive"]))
        with client.producer("a") as producer:
            for _ in range(4):
                producer.send(*record.forces)
                producer.change_tool()
        history = wait_until(lambda: len(found := list(client.history("a"))) < 400 and found)
    for tool in range(3):
        curve = [
            each.wear.kc_percent for each in history if each.wear and (each.index - 1) // len(record) == tool
        ]
        assert abs(curve[0]) < 2 and curve[-1] > 30 and np.diff(curve).max() < 4
    assert [each.index for each in history[-50:]] == list(range(190_200, 200_001, 200))


def row(index, percent, tool):
    fields = {"index": index, "coefficients_index": index, "time_s": index / 2, "state": "tracking"}
    return Row(index, json.dumps(fields | {"tool_id": tool, "wear": {"kc_percent": percent}}))


@given(st.lists(st.tuples(st.floats(0, 4), st.sampled_from("aaaab")), max_size=80), st.integers(0, 80))
def test_thinning_keeps_each_turn_of_each_tool_however_the_rows_are_divided(points, cut):
    rows = [row(index, *point) for index, point in enumerate(points)]
    kept, early = thin(None, rows), thin(None, rows[:cut])
    assert kept == early + thin(early[-1] if early else None, rows[cut:])
    for index, (percent, tool) in enumerate(points):
        last = max(each.key for each in kept if each.key <= index)
        assert points[last][1] == tool and abs(points[last][0] - percent) < 2 and index - last < 20


def test_estimates_events_and_the_csv_carry_the_time_of_day(client, http, session, record):
    began = time.time()
    with client.subscribe(session) as pushed:
        stream(client, session, [*record.messages(1000), ToolChange()])
        found = [
            next(pushed),
            *client.history(session),
            client.coefficients(session),
            *client.events(session),
        ]
    assert all(began - 0.001 <= datetime.fromisoformat(each.at).timestamp() <= time.time() for each in found)
    assert found[-1].type == "event" and found[-1].at.endswith("Z")
    table = csv.DictReader(io.StringIO(http.get(f"/v1/sessions/{session}/history.csv").text))
    assert [line["at"] for line in table] == [each.at for each in found[1:-2]]


def test_a_clock_that_is_set_neither_freshens_nor_ages_the_last_sample(tmp_path, config, record):
    def age_s():
        return client.session("a").last_sample_age_s

    with Service(tmp_path, env=with_startup_code(tmp_path, SET_CLOCK)) as service, service.client() as client:
        client.create_session("a", config)
        began = time.monotonic()
        with client.producer("a") as producer:
            send(producer, record[:1000].messages(1000))
            producer.flush()
            (tmp_path / "step").write_text("-3600")
            wait_until(lambda: age_s() > 0.2, 10)
        for step in ("7200", "-3600"):
            (tmp_path / "step").write_text(step)
            assert 0.2 < age_s() <= time.monotonic() - began
        service.stop()
        service.start(wait=False)
        assert age_s() > 3
