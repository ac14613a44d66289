"""What only a shared store has to do. The suite of all stores is tests/storage/test_store.py."""

import asyncio
import base64
import json
from contextlib import AsyncExitStack
from pathlib import Path

import nats
import pytest

from chipwatch.errors import ChipwatchError
from chipwatch.server.node import open_node
from chipwatch.server.sessions import END
from chipwatch.server.settings import load_settings
from chipwatch.storage.nats import log as nats_log
from chipwatch.storage.nats.streams import Stream
from chipwatch.storage.store import Commit, FencedError, Record, Row, StoreError
from tests.support.brokers import Nats, free_port, open_store, paused, until
from tests.support.certificates import write_identity

pytestmark = pytest.mark.anyio

RELEASED = Path(__file__).parents[2] / "fixtures" / "nats_streams"


@pytest.fixture
def server(tmp_path):
    with Nats(tmp_path / "nats") as server:
        yield server


@pytest.fixture
async def connect(server):
    async with AsyncExitStack() as stack:

        async def connect(**options):
            store = await open_store(server.url, **options)
            stack.push_async_callback(store.close)
            return store

        yield connect


@pytest.fixture
async def admin(server):
    client = await nats.connect(server.url)
    yield client.jetstream()
    await client.close()


def rows(keys, text="ours"):
    return [Row(key, f'"{text} {key}"') for key in keys]


async def claimed(store, on_lost=lambda: None):
    assert await store.create(Record("a.1", "config", 1.5, "0"), b"0")
    return await store.claim("a.1", on_lost)


async def history(store):
    return await store.history("a.1", 0, END, 1, 10**6)


async def messages(admin, stream):
    return (await admin.stream_info(f"CHIPWATCH_{stream}")).state.messages


async def eventually(call):
    """The result, once the store is back or the session free."""
    async with asyncio.timeout(60):
        while True:
            try:
                return await call()
            except ChipwatchError as error:
                assert error.code in ("storage_failed", "session_busy")
                await asyncio.sleep(0.02)


async def test_of_nodes_that_race_one_creates_and_one_claims(connect):
    stores = [await connect() for _ in range(4)]
    made = await asyncio.gather(*(each.create(Record("a.1", "c", 1.5, "s"), b"0") for each in stores))
    assert sorted(made) == [False, False, False, True]
    claims = await asyncio.gather(
        *(each.claim("a.1", lambda: None) for each in stores), return_exceptions=True
    )
    assert sorted(getattr(each, "code", "won") for each in claims) == [*["session_busy"] * 3, "won"]


async def test_a_lease_is_renewed_while_its_node_lives_and_ends_when_it_dies(connect, admin):
    first, second = await connect(lease_s=1), await connect()
    await claimed(first)
    async with asyncio.timeout(60):
        while (await admin.stream_info("CHIPWATCH_LEASES")).state.last_seq < 7:  # longer than it lasts
            await asyncio.sleep(0.05)
    with pytest.raises(ChipwatchError, match="computed on another node"):
        await second.claim("a.1", lambda: None)
    await first.close()
    assert (await eventually(lambda: second.claim("a.1", lambda: None))).checkpoint == b"0"


async def test_a_node_that_still_believes_in_its_lease_is_fenced_and_told(connect, admin):
    lost = asyncio.Event()
    old, new = await connect(), await connect()
    stale = await claimed(old, lost.set)
    await old.commit(stale, Commit("1", b"1", rows([1])))
    await admin.purge_stream("CHIPWATCH_LEASES")
    claim = await new.claim("a.1", lambda: None)
    await new.commit(claim, Commit("2", b"2", rows([2])))
    with pytest.raises(FencedError):
        await old.commit(stale, Commit("stale", b"stale", rows([2, 3], "stale"), rows([1], "stale")))
    assert not old.holds("a.1")
    assert await new.checkpoint("a.1") == b"2"
    await new.commit(claim, Commit("3", b"3", rows([3]), rows([1])))
    assert (await history(new), await new.events("a.1", 0, 10)) == (rows([1, 2, 3]), rows([1]))
    await until(lost.is_set)
    await old.release(stale)
    with pytest.raises(ChipwatchError, match="computed on another node"):
        await old.claim("a.1", lambda: None)


@pytest.mark.parametrize("reached_the_server", [False, True])
async def test_a_commit_that_is_cut_off_is_whole_or_absent_and_can_be_repeated(
    connect, monkeypatch, reached_the_server
):
    store = await connect()
    claim, replace = await claimed(store), Stream.replace

    async def cut_off(self, key, *arguments):
        if reached_the_server or not key.startswith("head."):
            await replace(self, key, *arguments)
        raise StoreError("storage_failed", "no answer")

    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(Stream, "replace", cut_off)
        await store.commit(claim, Commit("1", b"1", rows(range(100))))
    expected = (b"1", rows(range(100))) if reached_the_server else (b"0", [])
    assert (await store.checkpoint("a.1"), await history(store)) == expected
    await store.commit(claim, Commit("2", b"2", rows(range(150))))
    assert (await store.checkpoint("a.1"), await history(store)) == (b"2", rows(range(150)))


async def test_a_claim_outlasts_a_silent_server_and_its_restart(server, connect):
    store = await connect(lease_s=1)
    claim = await claimed(store, pytest.fail)
    await store.commit(claim, Commit("1", b"1", rows([1])))
    with paused(server):
        with pytest.raises(StoreError, match="no answer in time"):
            await store.commit(claim, Commit("2", b"2", rows([2])))
        server.kill()
    assert not store.holds("a.1")
    server.start()
    await eventually(lambda: store.commit(claim, Commit("3", b"3", rows([2, 3]))))
    assert await history(store) == rows([1, 2, 3])
    await until(lambda: store.holds("a.1"))


async def test_a_deep_tree_reads_right_and_what_is_dropped_or_deleted_is_freed(connect, admin, monkeypatch):
    monkeypatch.setattr(nats_log, "FAN_OUT", 3)
    store = await connect(retention=100)
    claim = await claimed(store)
    for count in range(2, 402, 2):
        await store.commit(claim, Commit("s", b"c", rows([count - 1, count])))
        if count % 26 == 0:
            found = await history(store)
            assert len(found) >= min(count, 100) and found == rows(range(count + 1 - len(found), count + 1))
            kept = range(max(count - 99, 1), count + 1)
            assert await store.history("a.1", kept[0], count - 3, 7, 100) == rows(kept[:-4:7])
    assert await messages(admin, "HISTORY") <= 160  # of 200 chunks and half as many pages
    assert await messages(admin, "CHECKPOINTS") == 1
    await store.delete("a.1")
    with pytest.raises(FencedError):
        await store.commit(claim, Commit("s", b"c", rows([1000])))
    assert [await messages(admin, each) for each in ("STATE", "CHECKPOINTS", "HISTORY")] == [0, 0, 0]


async def test_a_reader_keeps_up_with_a_writer_that_frees_what_it_reads(connect):
    writer, reader = await connect(retention=20), await connect()
    claim = await claimed(writer)

    async def write():
        for count in range(100):
            await writer.commit(claim, Commit("s", bytes([count]), rows([count])))

    writing = asyncio.create_task(write())
    while not writing.done():
        keys = [row.key for row in await history(reader)]
        assert not keys or keys == list(range(keys[0], keys[-1] + 1))
        assert len(await reader.checkpoint("a.1")) == 1
    await writing


async def test_a_missing_part_is_called_damage(connect, admin):
    store = await connect()
    claim = await claimed(store)
    await store.commit(claim, Commit("1", b"1", rows([1])))
    await store.release(claim)
    for stream in ("CHECKPOINTS", "HISTORY"):
        await admin.purge_stream(f"CHIPWATCH_{stream}")
    for call in (history(store), store.checkpoint("a.1"), store.claim("a.1", lambda: None)):
        with pytest.raises(StoreError, match="damaged"):
            await call
    assert await store.delete("a.1")


async def test_history_without_a_session_is_removed_on_connecting(connect, admin):
    store = await connect()
    await store.commit(await claimed(store), Commit("1", b"1", rows([1])))
    await admin.publish("chipwatch.history.gone.0123.estimates", b"left behind")
    await connect()
    async with asyncio.timeout(20):
        while await messages(admin, "HISTORY") > 1:
            await asyncio.sleep(0.05)
    assert await history(store) == rows([1])


async def test_a_newer_format_is_refused(server, connect, admin):
    store = await connect()
    await admin.publish("chipwatch.state.head.a", b'{"format": 3}')
    with pytest.raises(StoreError, match="format 3, from a newer Chipwatch"):
        await store.claim("a", lambda: None)
    config = (await admin.stream_info("CHIPWATCH_STATE")).config
    await admin.update_stream(config, metadata={"chipwatch_format": "2"})
    with pytest.raises(StoreError, match="format 2, from a newer Chipwatch"):
        await connect()


@pytest.mark.parametrize("file", sorted(RELEASED.iterdir()), ids=lambda file: file.stem)
async def test_a_released_store_opens_and_goes_on(file, connect, admin):
    """A file lists each stream's messages. Those that were removed are null, to keep the numbering."""
    store = await connect()
    for name, stored in json.loads(file.read_text()).items():
        for subject, data in (each or (f"chipwatch.{name}.filler", "") for each in stored):
            await admin.publish(subject, base64.b64decode(data))
    claim = await store.claim("a.1", lambda: None)
    assert (claim.record, claim.checkpoint) == (Record("a.1", "config", 1.5, "status 34"), b"state 34")
    await store.commit(claim, Commit("s", b"c", rows([35]), rows([3])))
    assert (await history(store), await store.events("a.1", 0, 9)) == (rows(range(1, 36)), rows([1, 2, 3]))


async def test_a_cluster_keeps_the_store_in_as_many_copies_as_asked(tmp_path):
    routes = [f"nats://127.0.0.1:{free_port()}" for _ in range(3)]
    async with AsyncExitStack() as stack:
        urls = []
        for number, route in enumerate(routes):
            flags = [
                "-n",
                f"n{number}",
                "--cluster_name",
                "c",
                "--cluster",
                route,
                "--routes",
                ",".join(routes),
            ]
            urls.append(stack.enter_context(Nats(tmp_path / str(number), *flags)).url)
        sessions = await stack.enter_async_context(
            open_node(load_settings(nats=",".join(urls), nats_replicas=3))
        )
        assert await eventually(sessions.infos) == []
        stores = [await open_store(url) for url in urls[1:]]
        for store in stores:
            stack.push_async_callback(store.close)
        await stores[0].commit(await claimed(stores[0]), Commit("1", b"1", rows([1])))
        assert await history(stores[1]) == rows([1])
        client = await nats.connect(urls[0])
        stack.push_async_callback(client.close)
        assert [each.config.num_replicas for each in await client.jsm().streams_info()] == [3] * 4


async def readiness(expected, **flags):
    async with open_node(load_settings(**flags)) as sessions:

        def state():
            try:
                sessions.check_ready()
            except ChipwatchError as error:
                return error.message
            return "is ready"

        await until(lambda: expected in state())


async def test_credentials_and_tls_are_used_and_a_refusal_is_explained(tmp_path, caplog):
    caplog.set_level("DEBUG", "chipwatch")
    cert, key = write_identity(tmp_path, "nats")
    flags = ["--user", "secret-user", "--pass", "secret,@", "--tls", "--tlscert", cert, "--tlskey", key]
    with Nats(tmp_path / "nats", *flags) as server:
        url = f"tls://secret-user:secret%2C%40@127.0.0.1:{server.port}"
        await readiness("is ready", nats=url, nats_ca=cert)
        await readiness("Authorization Violation", nats=url.replace("%40", ""), nats_ca=cert)
        await readiness("certificate verify failed", nats=url)
    with Nats(tmp_path / "plain", "--auth", "secret", jetstream=False) as server:
        await readiness("JetStream does not answer", nats=server.url.replace("//", "//secret@"))
    assert "secret" not in caplog.text


async def test_a_node_starts_without_nats_and_is_ready_once_one_of_its_servers_is(tmp_path):
    absent, late = Nats(tmp_path / "absent"), Nats(tmp_path / "late")
    async with open_node(load_settings(nats=f"{absent.url},{late.url}")) as sessions:
        with pytest.raises(ChipwatchError, match="not ready yet: NATS failed"):
            sessions.check_ready()
        with late:
            assert await eventually(sessions.infos) == []
            await until(lambda: sessions.workers.progress is None)
            sessions.check_ready()
