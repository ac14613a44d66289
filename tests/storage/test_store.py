"""One suite for every back end."""

import asyncio
import random
from contextlib import asynccontextmanager
from functools import partial

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from chipwatch.errors import ChipwatchError
from chipwatch.server.sessions import END
from chipwatch.storage.sqlite.store import SqliteStore
from chipwatch.storage.store import Commit, FencedError, Record, Row, StoreError
from tests.support.brokers import Nats, limits, open_store, until


def sqlite(request):
    folder = request.getfixturevalue("tmp_path")

    async def connect(**options):
        return SqliteStore(folder, limits(**options))

    return connect


def nats(request):
    server = Nats(request.getfixturevalue("tmp_path")).start()
    request.addfinalizer(server.kill)
    return partial(open_store, server.url)


# Each takes pytest's `request`, and returns `async connect(**limits)` for one fresh, lasting store.
BACK_ENDS = [sqlite, nats]


@pytest.fixture(params=BACK_ENDS)
def opened(request):
    connect = request.param(request)

    @asynccontextmanager
    async def opened(**options):
        store = await connect(**options)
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


async def settled(store, condition, session_id="a"):
    """The keys of the history, once the limits have been applied."""
    async with asyncio.timeout(30):
        while not condition(keys := [row.key for row in (await everything(store, session_id))[0]]):
            await asyncio.sleep(0.02)
    return keys


async def test_beyond_the_retention_estimates_are_thinned_and_events_dropped(opened):
    async with opened(retention=300, every=10) as store:
        claim = await claimed(store)
        for first in range(1, 3000, 50):
            batch = rows(range(first, first + 50))
            await store.commit(claim, Commit("s", b"c", batch, batch))
        keys = await settled(store, lambda keys: len(keys) < 900)
        whole_from = next(key for key in keys if key % 10)
        assert whole_from <= 2701
        assert keys == [*range(10, whole_from, 10), *range(whole_from, 3001)]
        estimates, events = await everything(store)
        assert estimates == rows(key.key for key in estimates)
        assert 300 <= len(events) <= 400 and events == rows(range(3001 - len(events), 3001))
        assert await store.history("a", 5, END, 100, 100) == rows(range(10, 3000, 100))


async def test_thinned_history_has_an_end_too(opened):
    async with opened(retention=100, every=2, thinned_rows=200) as store:
        claim = await claimed(store)
        for first in range(1, 3000, 50):
            await store.commit(claim, Commit("s", b"c", rows(range(first, first + 50))))
        keys = await settled(store, lambda keys: len(keys) < 600)
        assert len(keys) >= 300 and keys[-1] == 3000


def bulky(keys):
    """A kilobyte each, even when packed."""
    return [Row(key, random.Random(key).randbytes(900).hex()) for key in keys]


async def test_the_size_limit_thins_the_largest_session_even_if_it_is_idle(opened):
    async with opened(every=50, max_bytes=4 * 10**6) as store:
        for name, count in (("a", 2500), ("small", 200), ("b", 5000)):
            claim = await claimed(store, name)
            for first in range(1, count, 100):
                await store.commit(claim, Commit("s", b"c", bulky(range(first, first + 100)), rows([first])))
            await store.release(claim)
        async with asyncio.timeout(30):
            while await store.size_bytes() > 4 * 10**6:
                await asyncio.sleep(0.02)
        for name, count in (("a", 2500), ("b", 5000)):
            keys = await settled(store, lambda keys: len(keys) < 2400, name)
            assert set(keys) >= {*range(50, count, 50), *range(count - 500, count + 1)}
            assert len((await everything(store, name))[1]) == count // 100
        assert len((await everything(store, "small"))[0]) == 200


async def test_a_store_that_cannot_keep_its_limit_saves_on_but_takes_no_new_session(opened, caplog):
    async with opened(max_bytes=4 * 10**6) as store:
        claim = await claimed(store)
        await store.commit(claim, Commit("s", bytes(5 * 10**6)))
        await until(lambda: "--max-store-mb" in caplog.text)
        with pytest.raises(StoreError, match="--max-store-mb"):
            await claimed(store, "b")
        await store.commit(claim, Commit("s", bytes(5 * 10**6), rows([1])))
        assert await store.delete("a")
        await claimed(store, "b")


async def test_a_corrected_configuration_is_written_with_its_checkpoint_and_stays(opened):
    async with opened() as store:
        claim = await claimed(store)
        await store.commit(claim, Commit("1", b"1", config="corrected"))
        await store.commit(claim, Commit("2", b"2"))
    async with opened() as store:
        assert await store.record("a") == Record("a", "corrected", 1.5, "2")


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
