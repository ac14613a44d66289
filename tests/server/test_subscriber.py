import socket
import struct

import pytest
from websockets.exceptions import ConnectionClosed

from chipwatch_sim import Scenario
from tests.support.service import Service, wait_until
from tests.support.streams import Mute, new_session, open_socket, receive, send

CHATTY = Scenario().session_config(estimators=["rls"], publish_interval_s=0.0005)  # every fifth sample


def subscribe(service, session, query=""):
    return open_socket(service, f"/v1/sessions/{session}/estimates{query}")


def until_index(next_message, index):
    messages = [next_message()]
    while messages[-1]["type"] != "estimate" or messages[-1]["index"] < index:
        messages.append(next_message())
    return messages


def test_every_subscriber_gets_the_history_and_the_events_in_order(service, client, http, session, record):
    with subscribe(service, session) as one, subscribe(service, session) as two:
        with client.producer(session) as producer:
            producer.change_tool(index=4321)
            send(producer, record.messages(3000))
        pushed = until_index(lambda: receive(one), 9200)
        assert until_index(lambda: receive(two), 9200) == pushed
    stored = [
        item
        for route in ("history", "events")
        for item in http.get(f"/v1/sessions/{session}/{route}").json()["items"]
    ]
    assert pushed == sorted(stored, key=lambda message: message["index"])
    assert "event" in [message["type"] for message in pushed]


def test_a_late_subscriber_starts_with_the_events_it_asks_for_and_the_current_estimate(
    service, client, http, session
):
    with client.producer(session) as producer:
        for _ in range(3):
            producer.change_tool()
            producer.send([0.0], [0.0])
    current = http.get(f"/v1/sessions/{session}/coefficients").json()
    with subscribe(service, session) as plain, subscribe(service, session, "?after=1") as catching_up:
        assert receive(plain) == current
        assert [receive(catching_up)["seq"], receive(catching_up)["seq"], receive(catching_up)] == [
            2,
            3,
            current,
        ]
    with subscribe(service, session, "?after=soon") as confused:
        assert receive(confused)["message"].startswith("after:")


def test_deleting_a_session_tells_its_subscribers(service, client, session):
    with subscribe(service, session) as subscriber:
        subscriber.send("whatever a subscriber says is ignored")
        client.delete_session(session)
        assert receive(subscriber)["code"] == "session_deleted"


def test_a_stalled_subscriber_skips_counted_estimates_and_no_event(service, client, record):
    session = new_session(client, CHATTY)
    with Mute(service, f"/v1/sessions/{session}/estimates") as stalled:
        with client.producer(session) as producer:
            for block in record.messages(500, angle=True):
                producer.change_tool()
                send(producer, [block])
        messages = until_index(stalled.receive, len(record))
    indices = [message["index"] for message in messages if message["type"] == "estimate"]
    events = [message["seq"] for message in messages if message["type"] == "event"]
    dropped = service.metric("chipwatch_dropped_estimates_total", session=session)
    assert indices == sorted(set(indices))
    assert dropped > 0
    assert len(indices) + dropped == len(record) // 5
    assert events == [event.seq for event in client.events(session)]
    assert len(events) >= 19


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    flags = ["--client-timeout-s", 2, "--max-subscribers", 202, "--max-sessions", 2]
    with Service(tmp_path_factory.mktemp("strict"), *flags) as service, service.client() as client:
        client.create_session("a", CHATTY.model_copy(update={"publish_interval_s": 0.002}))
        yield service


def test_stalled_and_vanished_subscribers_leave_nothing_behind_and_delay_nobody(strict, record):
    path, index = "/v1/sessions/a/estimates", 0

    def round_of_visitors():
        """Half reset their connections; half fall silent, as behind a pulled cable."""
        nonlocal index
        visitors = [Mute(strict, path) for _ in range(201)]
        for visitor in visitors[:100]:
            visitor.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            visitor.socket.close()
        for block in record.messages(360, angle=True):
            producer.send(*block.forces, angle_deg=block.angle_deg)
            served = until_index(lambda: receive(healthy), producer.next_index)
            assert [message["index"] for message in served] == list(range(index + 20, index + 361, 20))
            index += 360
        wait_until(lambda: strict.metric("chipwatch_subscribers") == 1)
        for visitor in visitors:
            visitor.socket.close()

    with strict.client() as client, client.producer("a") as producer, subscribe(strict, "a") as healthy:
        tasks = strict.metric("chipwatch_tasks")
        round_of_visitors()
        memory = strict.rss_mb
        round_of_visitors()
        wait_until(lambda: strict.metric("chipwatch_tasks") <= tasks)
        assert strict.rss_mb < memory + 15


def test_the_limits_on_sessions_and_subscribers_are_refused_by_name(strict, config):
    with strict.http() as http:
        created = [http.post("/v1/sessions", json=config.model_dump(mode="json")) for _ in range(2)]
    assert [response.status_code for response in created] == [201, 429]
    assert "limit of 2 sessions" in created[1].json()["message"]

    wait_until(lambda: strict.metric("chipwatch_subscribers") == 0)
    path = f"{created[0].headers['Location']}/estimates"
    crowd = [open_socket(strict, path).__enter__() for _ in range(202)]
    with open_socket(strict, path) as extra:
        assert "limit of 202 subscribers" in receive(extra)["message"]
        with pytest.raises(ConnectionClosed, match="4429"):
            receive(extra)
    for subscriber in crowd:
        subscriber.close()
    wait_until(lambda: strict.metric("chipwatch_subscribers") == 0)
