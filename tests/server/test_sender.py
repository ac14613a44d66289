"""A sender whose counter restarts or jumps, and one that only resends."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.errors import InputError
from chipwatch.protocol.block import Block
from chipwatch.protocol.frame import encode_frame
from chipwatch.server.sender import Numbering, Sender
from chipwatch_sim import Scenario, simulate
from tests.support.service import wait_until
from tests.support.streams import as_json, new_session, outcome, raw_producer, receive, send, stream

WEEKEND = 64 * 3600 * 10_000


@pytest.fixture(scope="module")
def first():
    return list(simulate(Scenario(duration_s=2.5, runout_um=5)).messages(500))


@pytest.fixture(scope="module")
def second():
    """The same tool, found at another angle."""
    return list(simulate(Scenario(duration_s=2.5, runout_um=5, start_angle_deg=77, seed=1)).messages(500))


def shifted(blocks, by):
    return [replace(block, index=block.index + by) for block in blocks]


def exchange(socket, blocks, encode=encode_frame):
    for block in blocks:
        socket.send(encode(block))
    return [receive(socket) for _ in blocks]


def codes(estimate):
    return [notice.code for notice in estimate.warnings]


def assert_went_on(client, session, received):
    estimate = client.coefficients(session)
    assert (estimate.samples.received, estimate.state) == (received, "tracking")
    assert "sender_restarted" in codes(estimate)
    assert "sender_restarted" in codes(list(client.history(session))[-1])
    assert estimate.estimators[estimate.lead].kc == pytest.approx(2890, rel=0.03)
    assert abs(estimate.wear.kc_percent) < 3
    assert {event.kind for event in client.events(session)} <= {"lock_lost"}


def test_a_restart_part_way_is_found_at_the_next_remembered_sample_and_what_it_cost_is_counted(
    client, session, first, second
):
    stream(client, session, first)
    stream(client, session, shifted(second, 7000))
    samples = client.coefficients(session).samples
    assert (
        samples.received >= 42_000 and samples.received + samples.missing == 60_000
    )  # with a second between
    assert_went_on(client, session, samples.received)


@pytest.mark.parametrize("start", [0, WEEKEND], ids=["at 0", "after a weekend"])
def test_a_sender_that_comes_back_with_another_count_goes_on_in_that_count(
    client, session, first, second, start
):
    stream(client, session, first)
    with client.producer(session) as producer:
        send(producer, shifted(second, start))
    assert (producer.acknowledged_index, producer.durable_index) == (start + 25_000,) * 2
    assert_went_on(client, session, 50_000)
    info = client.session(session)
    assert info.next_index - info.index_offset == start + 25_000
    with client.producer(session) as producer:
        assert producer.next_index == start + 25_000
        producer.change_tool()
    assert list(client.events(session))[-1].index == info.next_index


@pytest.mark.parametrize("jump", [2**16, 2**29])
def test_one_block_whose_index_jumps_costs_none_of_the_later_ones(client, session, first, second, jump):
    stream(client, session, [*first, *shifted(second[:1], 25_000 + jump), *shifted(second[1:], 25_000)])
    assert_went_on(client, session, 50_000)


def test_a_leap_in_mid_stream_is_refused_until_it_has_lasted(service, client, session, first, second):
    leapt = shifted(second, WEEKEND)
    with raw_producer(service, session) as socket:
        exchange(socket, first)
        assert {reply["code"] for reply in exchange(socket, leapt[:10])} == {"gap_too_long"}
        assert "samples_refused" in codes(client.coefficients(session))
        replies = exchange(socket, leapt[10:])
    assert [reply["next_index"] for reply in replies] == [block.index + 500 for block in leapt[10:]]
    assert replies[0]["index_offset"] == client.session(session).index_offset
    assert_went_on(client, session, 45_000)


def test_a_leap_lasts_also_if_only_the_first_piece_of_each_block_is_seen(first, second):
    sender = Sender(Numbering(), 10_000)
    sender.taken(first[0], sender.place(first[0], 0, 0), 0, 0)
    pieces = [replace(block, forces=block.forces[:, :100]) for block in shifted(second, WEEKEND)]
    for piece in pieces[:10]:
        with pytest.raises(InputError, match="leaves a gap"):
            sender.place(piece, 500, 0)
    assert sender.place(pieces[10], 500, 0).block.index == 500 + 5000 + 10_000


def test_a_resend_of_any_length_and_form_changes_nothing_and_a_long_one_is_said(
    service, client, session, first
):
    stream(client, session, first)
    before, forces = outcome(client, session), np.hstack([block.forces for block in first])
    again = [Block(at, forces[:, at : at + 700]) for at in range(0, 25_000, 700)]
    with raw_producer(service, session) as socket:
        exchange(socket, again[:5], as_json)
        assert codes(client.coefficients(session))[-1] == "samples_repeated"
        assert {reply["next_index"] for reply in exchange(socket, again[5:])} == {25_000}
    assert outcome(client, session) == before


def test_a_command_that_leads_the_new_count_holds_in_it(service, client, session, first, second):
    lead = '{"type": "cut", "index": 0, "feed_per_tooth_mm": 0.1}'
    with raw_producer(service, session) as socket:
        socket.send(lead)
        exchange(socket, first)
    client.change_cut(session, feed_per_tooth_mm=0.2)
    with raw_producer(service, session) as socket:
        socket.send(lead)
        exchange(socket, second[:1])
    assert client.session(session).cut.feed_per_tooth_mm == 0.1


def test_after_a_crash_the_blocks_from_both_sides_of_a_restart_are_known_as_resent(
    lazy, config, first, second
):
    def deliver(session, *parts):
        with raw_producer(lazy, session) as socket:
            for part in parts:
                socket.send(part) if isinstance(part, str) else exchange(socket, part)

    command = json.dumps({"type": "tool_change", "index": 24_000})
    with lazy.client() as client:
        calm, crashed = new_session(client, config), new_session(client, config)
        deliver(calm, first[:48], command, first[48:], second)
        expected = outcome(client, calm)
        with raw_producer(lazy, crashed) as socket:
            exchange(socket, first[:48])
            socket.send(command)
            exchange(socket, [*first[48:], *second[:10]])
            lazy.kill()
        lazy.start()
        deliver(crashed, first[46:48], command, first[48:], second)
        wait_until(lambda: not client.session(crashed).producer_connected)
        assert outcome(client, crashed) == expected


class Session:
    """Stands in for the pipeline, with samples that follow from a seed and their index."""

    def __init__(self):
        self.sender, self.next_index, self.received = Sender(Numbering(), 10_000), 0, 0

    def send(self, seed, start, count, size):
        for index in range(start, start + count, size):
            values = np.sin(seed + np.arange(index, min(index + size, start + count)) * 0.7)
            block = Block(index, np.array([values, values]))
            if placed := self.sender.place(block, self.next_index, 0):
                self.sender.taken(block, placed, self.next_index, self.next_index)
                end = placed.block.index + len(block)
                self.received += end - max(self.next_index, placed.block.index)
                self.next_index = end

    def reconnect(self):
        stored = self.sender.numbering.model_dump_json()
        self.sender = Sender(Numbering.model_validate_json(stored), 10_000)


@given(
    st.lists(
        st.tuples(st.integers(9, 60_000), st.floats(0, 1), st.integers(50, 3000)), min_size=1, max_size=4
    )
)
def test_through_any_restarts_and_resends_each_sample_is_taken_once(runs):
    session = Session()
    for seed, (count, resent_share, size) in enumerate(runs):
        session.send(seed, 0, count, size)
        session.reconnect()
        start = int(count * resent_share)
        session.send(seed, start, count + 10 - start, size + 7)
        session.reconnect()
    assert session.received == sum(count + 10 for count, *_ in runs)
    assert len(session.sender.numbering.count.marks) <= 161
