"""Crashes, stops, and a full disk, with real processes."""

import json
import random
import socket
import sqlite3
import time
from contextlib import closing
from functools import partial

import psutil
import pytest

from chipwatch.client import ServiceError
from chipwatch.protocol.commands import CutChange, ToolChange
from chipwatch.protocol.frame import encode_frame
from chipwatch.storage.sqlite.file import FILE_NAME
from chipwatch_sim import Scenario, simulate
from tests.support.lives import EARLY
from tests.support.service import Service, wait_until
from tests.support.streams import Mute, new_session, outcome, raw_producer, receive, send, stream


def stored_index(service):
    """Read only, which leaves the log of a killed service for its successor to recover."""
    with closing(sqlite3.connect(f"{(service.data_dir / FILE_NAME).as_uri()}?mode=ro", uri=True)) as db:
        return json.loads(db.execute("SELECT status FROM sessions").fetchone()[0])["durable_index"]


def test_kills_end_in_the_same_bits_as_an_uninterrupted_run(tmp_path, client):
    """`benchmarks faults` does this some hundred times."""
    scenario = Scenario(
        duration_s=8.0,
        air_before_s=0.2,
        pauses=[(3.0, 0.4)],
        gaps=[(5.0, 0.05)],
        changes=[
            CutChange(index=20_050, feed_per_tooth_mm=0.13),
            CutChange(index=61_000, axial_depth_mm=1.5),
        ],
        wear_percent=45,
        wear_after_s=2.0,
        speed_error_percent=0.5,
        runout_um=5,
        offset_n=20,
    )
    messages = list(simulate(scenario).messages(100))
    messages.insert(700, ToolChange(index=78_000))
    expected = new_session(client, scenario.session_config(monitoring=EARLY))
    stream(client, expected, messages)

    chance = random.Random(6)
    points = [25, 330, 525, 720]  # while it locks, in a pause, after the gap, and with a command waiting
    with Service(tmp_path, "--checkpoint-interval-s", 0.05) as service, service.client() as survivor:
        survivor.create_session("a", scenario.session_config(monitoring=EARLY))
        with survivor.producer("a", wait_when_full=True, timeout_s=600) as producer:
            sent = setbacks = 0
            for point in points:
                send(producer, messages[sent:point])
                sent = point
                target = producer.next_index - chance.choice([0, 0, 100, 1000])
                wait_until(lambda: producer.connected and producer.acknowledged_index >= target)  # noqa: B023
                time.sleep(chance.uniform(0, 0.05))  # picks the moment within a checkpoint cycle
                service.kill()
                wait_until(lambda: not producer.connected)
                durable_index, acknowledged_index = stored_index(service), producer.acknowledged_index
                assert durable_index >= producer.durable_index
                setbacks += durable_index < acknowledged_index
                service.start()
            send(producer, messages[sent:])
        result = outcome(survivor, "a")
    assert setbacks, "no kill took back an acknowledged sample, so nothing was tested"
    assert result == outcome(client, expected)
    assert {"wear_warning", "tool_changed"} <= {json.loads(event)["kind"] for event in result["events"]}


def test_a_crash_keeps_what_was_vouched_for_and_the_clients_carry_on(lazy, config, record):
    with lazy.client() as client:
        over_rest, on_socket, plain, bounded = (new_session(client, config) for _ in range(4))
        with (
            raw_producer(lazy, over_rest) as first,
            raw_producer(lazy, on_socket) as second,
            raw_producer(lazy, plain) as third,
            client.producer(bounded, buffer_bytes=100_000) as small,
            client.subscribe(over_rest) as subscription,
        ):
            second.send('{"type": "cut", "index": 0, "axial_depth_mm": 1.5}')
            for websocket in (first, second, third):
                websocket.send(encode_frame(record[:1000].block()))
                assert receive(websocket)["next_index"] == 1000
            assert client.change_cut(over_rest, feed_per_tooth_mm=0.2).durable
            lazy.kill()

            wait_until(lambda: not small.connected)
            small.change_cut(direction="up")
            for _ in range(10):
                for block in record.messages(1000):
                    small.send(*block.forces)
            lazy.start()
            client.change_tool(over_rest)
            assert next(each for each in subscription if each.type == "event").kind == "tool_changed"

        assert client.session(over_rest).cut.feed_per_tooth_mm == 0.2
        assert client.session(over_rest).next_index == 1000
        assert client.session(on_socket).cut.axial_depth_mm == 1.5
        assert client.session(plain).next_index == 0
        assert list(client.history(plain)) == []
        overflowed = client.session(bounded)
        assert small.dropped_blocks > 0
        assert overflowed.estimate.samples.missing > 70_000
        assert overflowed.estimate.samples.missing + overflowed.estimate.samples.received == 10 * len(record)
        assert overflowed.cut.direction == "up"


def test_sigterm_saves_and_exits_within_five_seconds_whatever_the_clients_do(lazy, record):
    with lazy.client() as client:
        session = new_session(client, Scenario().session_config(publish_interval_s=0.001))
        idle = new_session(client, Scenario().session_config())
        with (
            Mute(lazy, f"/v1/sessions/{session}/estimates"),
            Mute(lazy, f"/v1/sessions/{idle}/samples"),
            socket.create_connection(("127.0.0.1", lazy.port)) as half_a_request,
            raw_producer(lazy, session) as producer,
        ):
            half_a_request.sendall(
                b"POST /v1/sessions HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{"
            )
            producer.send(encode_frame(record.block()))
            assert receive(producer) == {"type": "ack", "next_index": len(record), "durable_index": 0}
            before = client.coefficients(session)
            assert lazy.stop(timeout_s=5) == 0
            assert receive(producer)["code"] == "stopping"
        assert "Traceback" not in lazy.log
        lazy.start()
        assert client.coefficients(session) == before
        assert len(list(client.history(session))) == len(record) // 10


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="needs a limit on file sizes")
def test_a_full_disk_is_a_warning_and_leaves_no_trace_once_there_is_room(tmp_path, client, config, record):
    def codes(estimate):
        return [notice.code for notice in estimate.warnings]

    messages = [*record[:3000].messages(500), ToolChange(index=3000), *record[3000:].messages(500)]
    expected = new_session(client, config)
    stream(client, expected, messages)
    with Service(tmp_path, "--checkpoint-interval-s", 0.05) as service, service.client() as cramped:
        cramped.create_session("a", config)
        cramped.create_session("chatty", config.model_copy(update={"publish_interval_s": 1e-4}))
        process = psutil.Process(service.process.pid)
        roomy = process.rlimit(psutil.RLIMIT_FSIZE)
        process.rlimit(psutil.RLIMIT_FSIZE, (10_000, roomy[1]))  # the kernel now refuses the store's writes
        with cramped.producer("a", buffer_bytes=20_000) as producer, cramped.subscribe("a") as subscription:
            send(producer, messages)
            producer.flush()
            assert (producer.durable_index, producer.dropped_blocks) == (0, 0)
            assert "storage_failed" in codes(next(each for each in subscription if each.index == 9200))
            assert "storage_failed" in codes(cramped.coefficients("a"))
            assert cramped.coefficients("a").estimators == client.coefficients(expected).estimators
            assert [event.kind for event in cramped.events("a")] == ["tool_changed"]
            with pytest.raises(ServiceError, match="store failed"):
                cramped.create_session("b", config)
            stream(cramped, "chatty", record[:5100].messages(1000))
            failures = partial(service.metric, "chipwatch_checkpoint_failures_total", session="chatty")
            so_far = failures()
            wait_until(lambda: failures() > so_far)  # an attempt under way may still hold the dropped rows

            process.rlimit(psutil.RLIMIT_FSIZE, roomy)
            wait_until(lambda: cramped.session("a").durable_index == len(record))
        assert outcome(cramped, "a") == outcome(client, expected)
        assert service.metric("chipwatch_checkpoint_failures_total", session="a") > 0
        wait_until(lambda: cramped.session("chatty").durable_index == 5100)
        assert [each.index for each in cramped.history("chatty")] == list(range(101, 5101))
        assert service.metric("chipwatch_dropped_history_total", session="chatty") == 100
