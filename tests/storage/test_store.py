"""One suite for every back end."""

import asyncio
from contextlib import asynccontextmanager
from functools import partial

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from chipwatch.errors import ChipwatchError
from chipwatch.server.sessions import END
from chipwatch.storage.sqlite.store import SqliteStore
from chipwatch.storage.store import Commit, FencedError, Record, Row
from tests.support.brokers import Nats, open_store


def sqlite(request):
    folder = request.getfixturevalue("tmp_path")

    async def connect(retention):
        return SqliteStore(folder, retention)

    return connect


def nats(request):
    server = Nats(request.getfixturevalue("tmp_path")).start()
    request.addfinalizer(server.kill)
    return partial(open_store, server.url)


# Each takes pytest's `request`, and returns `async connect(retention)` for one fresh, lasting store.
BACK_ENDS = [sqlite, nats]


@pytest.fixture(params=BACK_ENDS)
def opened(request):
    connect = request.param(request)

    @asynccontextmanager
    async def opened(retention=10**6):
        store = await connect(retention)
        try:
            yield store
        finally:
            await store.close()

    return opened


pytestmark = pytest.mark.anyio


def rows(keys):
    return [Row(key, f'{{"key": {key}, "text": "µm \\n"}}') for key in keys]


async def claimed(store, session_id="a"):
    assert await store.create(Record(session_id, "config", 1.5, "status 0"), b"state 0")
    return await store.claim(session_id, lambda: None)


async def everything(store, session_id="a"):
    return await store.history(session_id, 0, END, 1, 10**6), await store.events(session_id, 0, 10**6)


async def test_a_session_is_created_once(opened):
    async with opened() as store:
        first = Record("b", "config", 1.5, "status")
        assert await store.create(first, b"state")
        assert not await store.create(Record("b", "other", 2.5, "other"), b"other")
        assert await store.record("b") == first
        assert await store.checkpoint("b") == b"state"


async def test_an_unknown_session_has_nothing(opened):
    async with opened() as store:
        assert await store.record("a") is None
        assert await store.checkpoint("a") is None
        assert await everything(store) == ([], [])
        assert not await store.delete("a")
        with pytest.raises(ChipwatchError) as error:
            await store.claim("a", lambda: None)
        assert error.value.code == "session_not_found"


async def test_similar_ids_stay_apart_and_are_listed_in_order(opened):
    names = ["a.b", "a", "A", "a_b", "a..", "a-b"]
    async with opened() as store:
        for number, name in enumerate(names, 1):
            await store.commit(await claimed(store, name), Commit(name, b"", rows([number]), rows([1])))
        assert [(each.id, each.status) for each in await store.records()] == [(n, n) for n in sorted(names)]
        for number, name in enumerate(names, 1):
            assert await everything(store, name) == (rows([number]), rows([1]))


async def test_a_commit_outlasts_the_process(opened):
    checkpoint = bytes(range(256)) * 16_000  # as large as while locking
    async with opened() as store:
        claim = await claimed(store)
        await store.commit(claim, Commit("status 1", checkpoint, rows(range(1, 200)), rows([1, 2])))
        await store.release(claim)
    async with opened() as store:
        claim = await store.claim("a", lambda: None)
        assert (claim.record, claim.checkpoint) == (Record("a", "config", 1.5, "status 1"), checkpoint)
        assert await everything(store) == (rows(range(1, 200)), rows([1, 2]))


async def test_a_repeated_commit_stores_nothing_twice(opened):
    async with opened() as store:
        claim = await claimed(store)
        await store.commit(claim, Commit("1", b"1", rows([10, 20]), rows([1])))
        await store.commit(claim, Commit("2", b"2", rows([10, 20, 30]), rows([1, 2])))
        assert await everything(store) == (rows([10, 20, 30]), rows([1, 2]))


async def test_an_ended_claim_can_neither_write_nor_release_its_successor(opened):
    async with opened() as store:
        old = await claimed(store)
        await store.release(old)
        new = await store.claim("a", lambda: None)
        with pytest.raises(FencedError):
            await store.commit(old, Commit("stale", b"stale", rows([5]), rows([1])))
        assert (await store.checkpoint("a"), await everything(store)) == (b"state 0", ([], []))
        await store.release(old)
        await store.commit(new, Commit("fresh", b"fresh", rows([7])))
        assert (await store.checkpoint("a"), await everything(store)) == (b"fresh", (rows([7]), []))


async def test_a_deleted_session_leaves_nothing_to_its_namesake(opened):
    async with opened() as store:
        old = await claimed(store)
        await store.commit(old, Commit("1", b"1", rows([10]), rows([1])))
        assert await store.delete("a")
        assert await store.records() == []
        await claimed(store)
        with pytest.raises(FencedError):
            await store.commit(old, Commit("2", b"2", rows([20])))
        assert (await store.checkpoint("a"), await everything(store)) == (b"state 0", ([], []))


async def test_events_are_read_after_a_cursor(opened):
    async with opened() as store:
        await store.commit(await claimed(store), Commit("1", b"1", events=rows(range(1, 11))))
        assert await store.events("a", 3, 4) == rows([4, 5, 6, 7])
        assert await store.events("a", 10, 4) == []


async def test_retention_keeps_the_newest_and_little_more(opened):
    async with opened(retention=300) as store:
        claim = await claimed(store)
        for first in range(1, 2000, 50):
            batch = rows(range(first, first + 50))
            await store.commit(claim, Commit("s", b"c", batch, batch))
        for kept in await everything(store):
            assert 300 <= len(kept) <= 400
            assert kept == rows(range(2001 - len(kept), 2001))


def test_any_range_and_step_give_what_a_plain_list_gives(opened):
    keys = [*range(10, 3000, 10), *range(9000, 10_000, 7)]

    async def fill(store):
        claim = await claimed(store)
        for part in (keys[:1], keys[1:150], keys[150:160], keys[160:]):
            await store.commit(claim, Commit("s", b"c", rows(part)))

    @settings(max_examples=100, suppress_health_check=list(HealthCheck))
    @given(st.integers(0, 10_100), st.integers(0, 10_100), st.integers(1, 1500), st.integers(1, 500))
    def check(start, length, step, limit):
        expected = []
        for key in keys:
            if start <= key < start + length and (not expected or key >= expected[-1] + step):
                expected.append(key)
        assert runner.run(store.history("a", start, start + length, step, limit)) == rows(expected[:limit])

    with asyncio.Runner() as runner:
        context = opened()
        store = runner.run(context.__aenter__())
        try:
            runner.run(fill(store))
            check()
        finally:
            runner.run(context.__aexit__(None, None, None))
