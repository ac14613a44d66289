import csv
import io
import json
import re
import secrets

import pytest

from chipwatch.client import ServiceError
from tests.support.service import wait_until
from tests.support.streams import new_session, outcome, send, stream


@pytest.fixture
def body(config):
    return config.model_dump(mode="json", include={"tool", "cut", "signal"})


def test_put_creates_confirms_or_conflicts(http, body):
    path = f"/v1/sessions/mill.{secrets.token_hex(4)}"
    assert http.put(path, json=body).status_code == 201
    assert http.put(path, json=body | {"seed": 0}).status_code == 200
    conflict = http.put(path, json=body | {"seed": 1})
    assert conflict.status_code == 409
    assert "seed" in conflict.json()["message"]
    assert http.get(path).json()["config"]["seed"] == 0


def test_post_generates_an_id_and_delete_removes_it(http, body):
    created = http.post("/v1/sessions", json=body)
    path = created.headers["Location"]
    assert (created.status_code, path) == (201, f"/v1/sessions/{created.json()['id']}")
    assert created.json()["id"] in [item["id"] for item in http.get("/v1/sessions").json()["items"]]
    assert http.delete(path).status_code == 204
    for tail in ("", "/coefficients", "/history", "/history.csv", "/events", "/profile"):
        assert http.get(path + tail).json()["code"] == "session_not_found"
    for tail in ("/cut", "/tool-change", "/predict"):
        assert http.post(path + tail, json={}).status_code == 404
    assert http.delete(path).status_code == 404


@pytest.mark.parametrize(
    ("section", "change", "named"),
    [
        ("tool", {"teeth": 0}, "tool.teeth"),
        ("tool", {"teeth": 10**6}, "tool.teeth"),
        ("tool", {"discs": 10**6}, "tool.discs"),
        ("tool", {"flutes": 2}, "tool.flutes: unknown key"),
        ("cut", {"radial_depth_mm": 11}, "radial_depth_mm"),
        ("cut", {"spindle_rpm": float("nan")}, "cut.spindle_rpm"),
        ("enkf_star", {"members": 10**9}, "enkf_star.members"),
    ],
)
def test_a_bad_configuration_is_refused_by_the_name_of_its_field(http, body, section, change, named):
    text = json.dumps(body | {section: body.get(section, {}) | change})
    response = http.put("/v1/sessions/refused", content=text, headers={"Content-Type": "application/json"})
    assert response.status_code == 422
    assert named in response.json()["message"]
    assert http.get("/v1/sessions/refused").status_code == 404


@pytest.mark.parametrize(
    ("content", "status", "named"),
    [
        (b"{", 422, "not valid JSON"),
        (b"\xff\xfe{", 400, "body"),
        (b"[" * 50_000, 400, "body"),
        (b'{"\\ud800": 1}', 422, ""),
        (b" " * 100_000, 413, "limited"),
    ],
    ids=["cut off", "not text", "too deep", "half a character", "too long"],
)
def test_a_body_that_is_no_configuration_is_explained(http, content, status, named):
    response = http.post("/v1/sessions", content=content, headers={"Content-Type": "application/json"})
    assert (response.status_code, response.json()["type"]) == (status, "error")
    assert named in response.json()["message"]


@pytest.mark.parametrize("name", ["a%20b", "-a", "a%0A", "%C3%A4", "a" * 65])
def test_an_id_is_plain_enough_for_a_file_name_or_a_topic(http, body, name):
    assert http.put(f"/v1/sessions/{name}", json=body).json()["message"].startswith("id: must be")


def test_a_name_is_kept_as_text(client, config):
    name = "<b>Fräse</b> '; DROP TABLE sessions; \x00\n=1+1"
    session = new_session(client, config.model_copy(update={"name": name}))
    assert client.session(session).config.name == name


def test_a_new_session_reports_nothing_rather_than_its_prior(http, session):
    estimate = http.get(f"/v1/sessions/{session}/coefficients").json()
    assert (estimate["state"], estimate["index"]) == ("waiting", 0)
    assert [result["kc"] for result in estimate["estimators"].values()] == [None] * 3
    assert http.get(f"/v1/sessions/{session}/profile").json() is None
    assert http.post(f"/v1/sessions/{session}/predict").json()["code"] == "not_identified"


def test_the_list_shows_each_session_at_a_glance(client, session, record, config):
    def listed():
        return next(info for info in client.sessions() if info.id == session)

    assert (listed().producer_connected, listed().last_sample_age_s) == (False, None)
    with client.producer(session) as producer:
        send(producer, record.messages(1000))
        producer.change_cut(axial_depth_mm=1.5)
        producer.flush()
        live = listed()
    assert (live.producer_connected, live.config, live.cut.axial_depth_mm) == (True, config, 1.5)
    assert live.next_index == len(record)
    wait_until(lambda: not listed().producer_connected)
    assert listed().estimate == live.estimate == client.coefficients(session)
    assert listed().durable_index == len(record)
    assert 0 <= live.last_sample_age_s < listed().last_sample_age_s


def test_history_is_paged_without_gap_or_overlap(http, tracking, record):
    indices, start = [], 0
    while start is not None:
        page = http.get(f"/v1/sessions/{tracking}/history", params={"start": start, "limit": 7}).json()
        assert len(page["items"]) <= 7
        indices += [item["index"] for item in page["items"]]
        start = page["next_start"]
    assert indices == list(range(200, len(record), 200))


def test_history_is_cut_to_a_range_and_thinned_evenly(client, tracking):
    assert [each.index for each in client.history(tracking, start=400, stop=1000)] == [400, 600, 800]
    whole = list(client.history(tracking))
    assert list(client.history(tracking, max_points=10)) == whole[::5]
    assert list(client.history(tracking, max_points=1000)) == whole
    assert list(client.history(tracking, start=10**9, max_points=10)) == []


def test_history_and_coefficients_cover_all_that_is_acknowledged(client, session, record):
    with client.producer(session) as producer:
        for block in record[:2000].messages(400):
            send(producer, [block])
            producer.flush()
            assert client.coefficients(session).index == producer.next_index
            assert list(client.history(session))[-1] == client.coefficients(session)


def test_the_csv_export_holds_the_history(client, http, tracking):
    response = http.get(f"/v1/sessions/{tracking}/history.csv")
    assert response.headers["Content-Disposition"] == f'attachment; filename="{tracking}.csv"'
    table, history = list(csv.DictReader(io.StringIO(response.text))), list(client.history(tracking))
    assert [int(row["index"]) for row in table] == [estimate.index for estimate in history]
    assert (table[0]["state"], table[0]["rls_kc"]) == ("locking", "")
    last = history[-1].estimators["enkf_star"]
    assert float(table[-1]["enkf_star_kc"]) == last.kc
    assert float(table[-1]["enkf_star_mt_std"]) == last.std["mt"]


def test_events_are_paged(client, http, session):
    with client.producer(session) as producer:
        for _ in range(5):
            producer.change_tool()
            producer.send([0.0], [0.0])
    first = http.get(f"/v1/sessions/{session}/events", params={"limit": 3}).json()
    rest = http.get(
        f"/v1/sessions/{session}/events", params={"after": first["next_after"], "limit": 2}
    ).json()
    assert [event["seq"] for event in first["items"] + rest["items"]] == [1, 2, 3, 4, 5]
    assert rest["next_after"] is None


def test_a_cut_over_rest_is_the_cut_on_the_socket(client, config, record):
    over_rest, on_socket = new_session(client, config), new_session(client, config)
    assert client.change_cut(over_rest, index=5000, feed_per_tooth_mm=0.12).index == 5000
    stream(client, over_rest, record.messages(1000))
    with client.producer(on_socket) as producer:
        send(producer, record[:5000].messages(1000))
        producer.change_cut(feed_per_tooth_mm=0.12)
        send(producer, record[5000:].messages(1000))
    assert client.session(over_rest).cut.feed_per_tooth_mm == 0.12
    assert outcome(client, over_rest) == outcome(client, on_socket)


def test_the_last_of_several_cuts_between_two_samples_holds(client, tracking):
    for feed in (0.12, 0.15, 0.12):
        client.change_cut(tracking, feed_per_tooth_mm=feed)
    assert client.session(tracking).cut.feed_per_tooth_mm == 0.12


@pytest.mark.parametrize(
    ("change", "named"),
    [({"radial_depth_mm": 11}, "radial_depth_mm"), ({"index": 5, "direction": "up"}, "index")],
)
def test_a_refused_cut_changes_nothing(client, tracking, change, named):
    before = client.session(tracking)
    with pytest.raises(ServiceError, match=named):
        client.change_cut(tracking, **change)
    after = client.session(tracking)
    assert (after.cut, after.estimate) == (before.cut, before.estimate)


def test_a_tool_change_is_an_event_and_keeps_the_history(client, http, tracking, record):
    history = list(client.history(tracking))
    assert http.post(f"/v1/sessions/{tracking}/tool-change").json() == {"index": len(record), "durable": True}
    assert [(event.kind, event.index) for event in client.events(tracking)] == [("tool_changed", len(record))]
    assert list(client.history(tracking)) == history


def test_profile_and_prediction_are_the_same_with_and_without_a_producer(client, session, record):
    with client.producer(session) as producer:
        send(producer, record.messages(1000))
        producer.flush()
        live = client.profile(session), client.predict(session, feed_per_tooth_mm=0.15, peak_limit_n=500)
    wait_until(lambda: not client.session(session).producer_connected)
    assert live == (
        client.profile(session),
        client.predict(session, feed_per_tooth_mm=0.15, peak_limit_n=500),
    )
    assert live[1].peak_force_n.value > client.predict(session).peak_force_n.value
    assert set(live[0].measured_n) == {"fx", "fy"}


def test_the_api_docs_load_nothing_from_the_internet(http):
    links = re.findall(r'(?:src|href)="([^"]+)"', http.get("/docs").text)
    assert len(links) >= 2
    for link in links:
        assert "//" not in link
        assert http.get(link).status_code == 200


def test_metrics_tell_samples_speed_and_lag(service, tracking, record):
    assert service.metric("chipwatch_samples_total", session=tracking, kind="received") == len(record)
    assert service.metric("chipwatch_blocks_total", session=tracking) == 10
    signal_s = service.metric("chipwatch_signal_seconds_total", session=tracking)
    compute_s = service.metric("chipwatch_compute_seconds_total", session=tracking)
    assert signal_s == pytest.approx(len(record) / 10_000)
    assert service.metric("chipwatch_real_time_factor", session=tracking) == signal_s / compute_s
    assert service.metric("chipwatch_lag_seconds", session=tracking) > 0
