"""Correcting a configuration over REST, and a hold through the client."""

import pytest

from chipwatch.client import ServiceError
from chipwatch_sim import Scenario, simulate
from tests.support.service import wait_until
from tests.support.streams import new_session, send, stream

CUT = Scenario(duration_s=4, air_before_s=0.2)


@pytest.fixture(scope="module")
def long_record():
    return simulate(CUT)


def test_a_mistyped_depth_is_corrected_under_a_running_producer(client, long_record):
    wrong = CUT.session_config(cut={"axial_depth_mm": 3})
    session = new_session(client, wrong)
    with client.subscribe(session) as pushed, client.producer(session) as producer:
        send(producer, long_record[:25_000].messages(1000))
        producer.flush()
        history = list(client.history(session))
        info = client.correct_session(session, {"cut": {"axial_depth_mm": 2}})
        assert (info.config, info.cut.axial_depth_mm, info.durable_index) == (CUT.session_config(), 2, 25_000)
        assert (
            "cut.axial_depth_mm from 3.0 to 2.0"
            in next(each for each in pushed if each.type == "event").message
        )
        send(producer, long_record[25_000:].messages(1000))
    wait_until(lambda: not client.session(session).producer_connected)
    assert list(client.history(session))[: len(history)] == history
    assert [event.kind for event in client.events(session)] == ["config_changed"]
    wear = client.coefficients(session).wear
    assert abs(wear.kc_percent) < 2 and wear.baseline_kc == pytest.approx(long_record.kc[-1], rel=0.02)

    for config in (wrong, info.config):  # a sender that starts again with either goes on
        assert client.create_session(session, config).config == info.config
    with pytest.raises(ServiceError, match="another configuration"):
        client.create_session(session, CUT.session_config(cut={"axial_depth_mm": 1}))


def test_a_patch_merges_resets_by_null_and_takes_either_form_of_the_feed(client, http, session):
    path = f"/v1/sessions/{session}"
    patch = {
        "name": "mill",
        "tool": {"helix_deg": None},
        "cut": {"spindle_rpm": 2000, "feed_mm_per_min": 600},
    }
    for _ in range(2):
        config = http.patch(path, json=patch).raise_for_status().json()["config"]
    assert (config["name"], config["tool"]["helix_deg"], config["tool"]["teeth"]) == ("mill", 30, 2)
    assert config["cut"]["feed_per_tooth_mm"] == 0.15
    assert len(list(client.events(session))) == 1


def test_axes_that_are_patched_in_hold_and_without_them_the_mounting_is_sought(client, session):
    for axes, sought in ((None, True), ({"x": "-fx"}, False)):
        assert (
            client.correct_session(session, {"signal": {"axes": axes}}).config.signal.find_mounting is sought
        )


@pytest.mark.parametrize(
    ("patch", "named"),
    [
        ({"tool": {"teeth": 0}}, "tool.teeth"),
        ({"tool": None}, "tool"),
        ({"cut": {"depth": 1}}, "unknown key"),
        ({"signal": {"frame": "edge"}}, "signal.frame"),
        ([], "body"),
    ],
    ids=str,
)
def test_a_refused_patch_names_its_field_and_changes_nothing(client, http, tracking, patch, named):
    before = client.session(tracking)
    response = http.patch(f"/v1/sessions/{tracking}", json=patch)
    assert response.status_code == 422 and named in response.json()["message"]
    after = client.session(tracking)
    assert (after.config, after.estimate, after.event_count) == (before.config, before.estimate, 0)


@pytest.mark.parametrize("key", ["feed_per_tooth_mm", "spindle_rpm"])
def test_a_feed_or_speed_of_0_is_a_hold_and_no_error(client, long_record, key):
    session = new_session(client, CUT.session_config())
    with client.producer(session) as producer:
        send(producer, long_record[:20_000].messages(1000))
        producer.change_cut(**{key: 0})
        producer.send([0.0] * 5000, [0.0] * 5000)
        producer.flush()
        assert "on_hold" in [notice.code for notice in client.coefficients(session).warnings]
        producer.change_cut(**{key: getattr(CUT, key)})
    stream(client, session, long_record[25_000:].messages(1000))
    assert (client.coefficients(session).state, list(client.events(session))) == ("tracking", [])
