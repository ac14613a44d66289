import asyncio
from contextlib import AsyncExitStack

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipwatch.storage.bus import Update
from chipwatch.storage.nats.bus import NatsBus, decode, encode
from chipwatch.storage.nats.link import token
from tests.support.brokers import Nats, open_link, paused, until

TEXTS = st.lists(st.text(st.characters(codec="utf-8", exclude_characters="\n"), min_size=1), max_size=8)


@given(TEXTS, TEXTS, st.integers(1, 100))
def test_a_split_update_arrives_whole_and_each_part_counts_its_events(events, estimates, most_bytes):
    parts = [decode(data) for data in encode(Update("a.b", 50, events, estimates), most_bytes)]
    assert [text for part in parts for text in part.events] == events
    assert [text for part in parts for text in part.estimates] == estimates
    count = 50 - len(events)
    for part in parts:
        count += len(part.events)
        assert (part.session_id, part.event_count) == ("a.b", count)


@given(st.text(min_size=1), st.text(min_size=1))
def test_an_id_is_one_token_and_no_other_id_s(first, second):
    assert not set(token(first)) & set(".*> \t\r\n")
    assert (token(first) == token(second)) == (first == second)


@pytest.fixture
def server(tmp_path):
    with Nats(tmp_path) as server:
        yield server


@pytest.fixture
def held():
    return {"a.b"}


@pytest.fixture
async def buses(server, held):
    async def is_claimed(session_id):
        return session_id in held

    async with AsyncExitStack() as stack:
        buses = []
        for _ in range(2):
            link, _ = await open_link(server.url)
            stack.push_async_callback(link.close)
            buses.append(NatsBus(link, held.__contains__, is_claimed))
            stack.push_async_callback(buses[-1].close)
        yield buses


async def echo(request):
    return None if request == "nothing" else request * 500_000


@pytest.mark.anyio
async def test_updates_and_answers_beyond_the_payload_limit_reach_another_node_once(buses):
    (here, there), near, far = buses, [], []
    estimates = [f"{number:1000}" for number in range(3000)]
    async with here.listening("a.b", near.append), there.listening("a.b", far.append):
        async with here.answering("a.b", echo):
            here.publish(Update("a.b", 0, estimates=estimates))
            assert await there.ask("a.b", "µm ") == "µm " * 500_000
            assert await there.ask("a.b", "nothing") is None
        assert await there.ask("a.b", "anybody?") is None
    assert [text for update in far for text in update.estimates] == estimates
    assert len(near) == 1


@pytest.mark.anyio
async def test_a_listener_to_all_gets_every_event_but_few_estimates(buses):
    (here, there), heard = buses, []
    async with there.listening(None, heard.append), here.answering("a.b", echo):
        for number in range(100):
            here.publish(Update("a.b", number // 50, ["event"] * (number == 50), ["estimate"]))
        here.publish(Update("a.b", 0, deleted=True))
        await until(lambda: heard and heard[-1].deleted)
    assert [text for update in heard for text in update.events] == ["event"]
    assert len(heard) < 10


@pytest.mark.anyio
async def test_a_node_without_the_lease_tells_the_others_nothing(buses, held):
    (here, there), far = buses, []
    async with there.listening("a.b", far.append), here.answering("a.b", echo):
        held.clear()
        here.publish(Update("a.b", 0, estimates=["old"]))
        assert await there.ask("a.b", "?") is None
        held.add("a.b")
        here.publish(Update("a.b", 0, estimates=["new"]))
        await until(lambda: far)
    assert far[0].estimates == ["new"]


@pytest.mark.anyio
async def test_a_node_serves_itself_without_the_server_and_the_others_once_it_is_back(server, buses):
    (here, there), near, far = buses, [], []
    async with (
        here.listening("a.b", near.append),
        there.listening("a.b", far.append),
        here.answering("a.b", echo),
    ):
        with paused(server):
            for _ in range(30):
                here.publish(Update("a.b", 0, estimates=["x" * 400_000]))
                await asyncio.sleep(0)
            assert (len(near), await here.ask("a.b", "")) == (30, "")
            server.kill()
        server.start()
        await until(lambda: here.publish(Update("a.b", 0, estimates=["again"])) or far)
        assert await there.ask("a.b", "") == ""
