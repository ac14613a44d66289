import json
import threading
from socket import SO_SNDBUF, SOL_SOCKET

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed

from chipwatch.protocol.block import Block
from chipwatch.protocol.frame import MAX_MESSAGE_BYTES, decode_frame, encode_frame
from chipwatch_sim import Scenario, simulate
from tests.support.service import wait_until
from tests.support.streams import (
    Mute,
    as_json,
    new_session,
    open_socket,
    outcome,
    raw_producer,
    receive,
    send,
    stream,
)


def zeros(index, count):
    return Block(index, np.zeros((2, count)))


def test_the_socket_speaks_the_documented_messages(service, session, record):
    with open_socket(service, f"/v1/sessions/{session}/samples") as socket:
        assert receive(socket) == {"type": "ready", "next_index": 0}
        socket.send(as_json(record[:100].block(angle=True)))
        assert receive(socket) == {"type": "ack", "next_index": 100, "durable_index": 0}
        socket.send('{"type": "cut", "index": 5000, "feed_per_tooth_mm": 0.12}')
        socket.send('{"type": "flush"}')
        assert receive(socket) == {
            "type": "flushed",
            "next_index": 100,
            "durable_index": 100,
            "durable": True,
        }
    with open_socket(service, f"/v1/sessions/{session}/samples") as socket:
        assert receive(socket) == {"type": "ready", "next_index": 100}


def test_blocks_of_any_size_in_json_or_binary_give_identical_results(service, client, config, record):
    def run(size, encode):
        session = new_session(client, config)
        blocks = [decode_frame(encode_frame(block), "machine") for block in record.messages(size)]
        with raw_producer(service, session) as socket:
            for block in blocks:
                socket.send(encode(block))
            assert [receive(socket)["next_index"] for _ in blocks] == [b.index + len(b) for b in blocks]
        return outcome(client, session)

    expected = run(100, encode_frame)
    assert json.loads(expected["estimate"])["state"] == "tracking"
    for size, encode in [(1, encode_frame), (5000, encode_frame), (100, as_json), (5000, as_json)]:
        assert run(size, encode) == expected


def test_repeats_are_ignored_and_a_jump_is_a_counted_gap(service, client, session):
    blocks = [zeros(0, 100), zeros(0, 50), zeros(50, 100), zeros(10**6, 0), zeros(400, 100)]
    with raw_producer(service, session) as socket:
        for block in blocks:
            socket.send(encode_frame(block))
        assert [receive(socket)["next_index"] for _ in blocks] == [100, 100, 150, 150, 500]
    counts = client.coefficients(session).samples
    assert (counts.received, counts.missing) == (250, 250)


def one_by_one(socket, blocks):
    """As a machine sends them, so that the service gathers those between two estimates."""
    for block in blocks:
        socket.send(encode_frame(block))
        assert receive(socket)["next_index"] == block.index + len(block)


def test_gathered_blocks_give_the_same_results_and_every_answer_covers_them(service, client, config, record):
    blocks, (gathered, whole) = list(record[:4000].messages(50)), (new_session(client, config) for _ in "ab")
    with raw_producer(service, gathered) as socket:
        one_by_one(socket, blocks[:61])
        assert client.coefficients(gathered).index == 3050
        one_by_one(socket, blocks[61:63])
        assert client.change_cut(gathered, feed_per_tooth_mm=0.11).index == 3150
        one_by_one(socket, blocks[63:66])
        socket.send('{"type": "flush"}')
        assert receive(socket)["durable_index"] == 3300
        one_by_one(socket, blocks[66:67])
        socket.send(encode_frame(zeros(10**12, 5)))
        assert receive(socket)["message_number"] == 69
        one_by_one(socket, blocks[67:-1])
    wait_until(lambda: client.session(gathered).durable_index == 3950)
    client.change_cut(whole, index=3150, feed_per_tooth_mm=0.11)
    stream(client, whole, [record[:3950].block()])
    assert outcome(client, gathered) == outcome(client, whole)


def test_an_event_is_pushed_although_the_stream_stops_between_two_estimates(service, client, session):
    client.change_tool(session, index=220)
    with client.subscribe(session) as pushed, raw_producer(service, session) as socket:
        one_by_one(socket, [zeros(index, 50) for index in range(0, 250, 50)])
        assert [(each.type, each.index) for each in (next(pushed), next(pushed))] == [
            ("estimate", 200),
            ("event", 220),
        ]


def test_a_block_that_the_session_cannot_take_is_never_gathered(service, client):
    config = Scenario().session_config(signal={"axes": {"x": "fz", "y": "fy", "z": "fx"}})
    with raw_producer(service, new_session(client, config)) as socket:
        one_by_one(socket, [Block(0, np.zeros((3, 50)))])
        socket.send(encode_frame(zeros(50, 50)))
        assert receive(socket)["code"] == "bad_block"


def test_refused_messages_between_good_ones_change_nothing(service, client, config, record, tracking):
    bad = [
        ('{"type": "samples", "index": 0, "fx": [1, 2], "fy": [1]}', "fy"),
        ('{"type": "samples", "index": 0, "ft": [1], "fr": [1]}', "ft"),
        ('{"type": "cut", "radial_depth_mm": 11}', "radial_depth_mm"),
        ('{"type": "cut", "index": 1, "direction": "up"}', "index"),
        (encode_frame(zeros(10**12, 10)), "index"),
        (encode_frame(zeros(10**12 + 10, 10)), "index"),
        (encode_frame(zeros(0, 10))[:-1], "count"),
    ]
    session = new_session(client, config)
    with raw_producer(service, session) as socket:
        for block in record.messages(5000):
            for message in [encode_frame(block), *(message for message, _ in bad)]:
                socket.send(message)
        for first in (2, 3 + len(bad)):
            assert receive(socket)["type"] == "ack"
            for number, (_, named) in enumerate(bad, first):
                reply = receive(socket)
                assert (reply["type"], reply["message_number"]) == ("error", number)
                assert named in reply["message"]
    assert outcome(client, session) == outcome(client, tracking)


def test_values_that_are_no_forces_count_as_invalid(service, client, tracking, record):
    before = client.coefficients(tracking)
    with raw_producer(service, tracking) as socket:
        values = '"fx": [null, NaN, Infinity, 1e30, 1e300], "fy": [0, 0, 0, 0, 0]'
        socket.send(f'{{"type": "samples", "index": {len(record)}, {values}}}')
        assert receive(socket)["next_index"] == len(record) + 5
    after = client.coefficients(tracking)
    assert after.samples.invalid == 5
    assert after.estimators["enkf_star"].kc == before.estimators["enkf_star"].kc


def test_a_second_at_50_khz_fits_one_json_message(service, client):
    scenario = Scenario(sample_rate_hz=50_000, duration_s=1.0, axial=True)
    with raw_producer(service, new_session(client, scenario.session_config(estimators=["rls"]))) as socket:
        socket.send(as_json(simulate(scenario).block(angle=True)))
        assert receive(socket)["next_index"] == 50_000


def test_an_oversized_message_closes_the_socket_with_the_limit(service, client, session):
    with raw_producer(service, session) as socket, pytest.raises(ConnectionClosed) as closed:
        socket.send(bytes(MAX_MESSAGE_BYTES + 1))
        receive(socket)
    assert closed.value.rcvd.code == 1009
    assert str(MAX_MESSAGE_BYTES) in closed.value.rcvd.reason
    stream(client, session, [zeros(0, 10)])
    assert client.coefficients(session).index == 10


@pytest.mark.parametrize("route", ["samples", "estimates"])
def test_a_socket_of_an_unknown_session_is_told_so(service, route):
    with open_socket(service, f"/v1/sessions/unknown/{route}") as socket:
        assert receive(socket)["code"] == "session_not_found"
        with pytest.raises(ConnectionClosed, match="4404"):
            receive(socket)


def test_a_live_producer_is_not_ousted_however_idle(service, session):
    with raw_producer(service, session) as first:
        with open_socket(service, f"/v1/sessions/{session}/samples?producer=other") as second:
            assert receive(second)["code"] == "producer_busy"
        first.send(encode_frame(zeros(0, 10)))
        assert receive(first)["next_index"] == 10


def test_a_producer_takes_over_from_its_own_connection_by_name(service, session):
    name = "?producer=daq"
    with raw_producer(service, session, name) as old, raw_producer(service, session, name) as new:
        assert receive(old)["code"] == "superseded"
        new.send(encode_frame(zeros(0, 10)))
        assert receive(new)["next_index"] == 10


def test_any_producer_takes_over_from_a_dead_connection(service, session):
    with Mute(service, f"/v1/sessions/{session}/samples") as dead:
        assert dead.receive()["type"] == "ready"
        with raw_producer(service, session):
            assert dead.receive()["code"] == "superseded"


def test_blocks_sent_just_before_a_goodbye_still_count(service, session, record):
    with raw_producer(service, session) as socket:
        for block in record.messages(100):
            socket.send(encode_frame(block))
    with open_socket(service, f"/v1/sessions/{session}/samples") as socket:
        assert receive(socket) == {"type": "ready", "next_index": len(record)}


def test_deleting_a_session_ends_its_producer_and_frees_its_id(service, client, config, session):
    with raw_producer(service, session) as socket:
        socket.send(encode_frame(zeros(0, 1000)))
        assert receive(socket)["type"] == "ack"
        client.delete_session(session)
        assert receive(socket)["code"] == "session_deleted"
    assert client.create_session(session, config).next_index == 0
    assert list(client.history(session)) == []


def test_a_flooding_producer_is_slowed_stays_connected_and_starves_nobody(service, client, session, record):
    costly = Scenario().session_config(estimators=["enkf_star", "enkf"], enkf_star={"members": 2000})
    flooded, part = new_session(client, costly), record[:2340].block(angle=True)
    memory, sent, done = service.rss_mb, [], threading.Event()

    def flood(socket):
        while not done.is_set():
            socket.send(encode_frame(Block(len(sent) * len(part), part.forces, part.angle_deg)))
            sent.append(None)

    with raw_producer(service, flooded) as socket:
        socket.socket.setsockopt(SOL_SOCKET, SO_SNDBUF, 2**16)
        thread = threading.Thread(target=flood, args=[socket])
        thread.start()
        try:
            wait_until(lambda: len(sent) > 10)
            with client.producer(session) as other:
                for block in record.messages(1000):
                    send(other, [block])
                    other.flush()
            behind = len(sent) * len(part) - client.coefficients(flooded).index
        finally:
            done.set()
            thread.join()
        assert 0 < behind * 12 < 4 * 2**20  # bytes in all buffers on the way
        assert service.rss_mb < memory + 60
        assert [receive(socket)["type"] for _ in sent] == ["ack"] * len(sent)
    assert client.coefficients(flooded).samples.received == len(sent) * len(part)
