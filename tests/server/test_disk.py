"""Freeing a disk that is really full, and a backup under load."""

import asyncio
import random
import subprocess
import sys
import threading

import pytest

from chipwatch.client import ServiceError
from chipwatch.storage.sqlite.store import SqliteStore
from chipwatch.storage.store import Commit, Record, Row
from tests.support.brokers import Nats, limits
from tests.support.faults import SmallDisk
from tests.support.service import Service, clean_environment, wait_until
from tests.support.streams import outcome, send, stream


def chatty(config):
    """Some megabytes for the record."""
    return config.model_copy(update={"publish_interval_s": 1e-4})


def is_saving(client, session):
    return "storage_failed" not in [notice.code for notice in client.coefficients(session).warnings]


def test_deleting_frees_a_full_disk_also_after_a_restart_and_the_other_session_is_saved_again(
    tmp_path, config, record
):
    with (
        SmallDisk(tmp_path / "data", 24) as disk,
        Service(tmp_path, "--checkpoint-interval-s", 0.05, prefix=disk.prefix) as service,
        service.client() as client,
    ):
        for new, restart in (("running", False), ("restarted", True)):
            disk.clear()
            client.create_session("old", chatty(config))
            client.create_session(new, chatty(config))
            stream(client, "old", record[:6000].messages(1000))
            disk.fill()
            with client.producer(new, wait_when_full=True) as producer:
                send(producer, record[:2000].messages(500))
                producer.flush()
                wait_until(lambda: not is_saving(client, new))  # noqa: B023
                assert service.metric("chipwatch_store_up") == 0
                if restart:
                    service.kill()
                    disk.fill()
                    service.start()
                client.delete_session("old")
                wait_until(lambda: producer.connected and client.session(new).durable_index == 2000)  # noqa: B023
            assert [each.index for each in client.history(new)] == list(range(1, 2001))
            assert (disk.outside / "filler").exists() and service.metric("chipwatch_store_up") == 1


def test_deleting_frees_a_full_nats(tmp_path, config, record):
    (conf := tmp_path / "nats.conf").write_text("jetstream { max_file_store: 1MB }")
    with (
        Nats(tmp_path / "nats", "-c", conf) as nats,
        Service(tmp_path, "--nats", nats.url) as service,
        service.client() as client,
    ):
        client.wait_ready()
        client.create_session("old", chatty(config))
        stream(client, "old", record.messages(500))
        wait_until(lambda: not is_saving(client, "old"))
        with pytest.raises(ServiceError, match="NATS failed"):
            client.create_session("new", config)
        client.delete_session("old")
        client.create_session("new", config)
        stream(client, "new", record.messages(1000))
        assert [(each.id, each.durable_index) for each in client.sessions()] == [("new", len(record))]


@pytest.mark.anyio
@pytest.mark.parametrize("interrupted", [False, True])
async def test_a_large_session_is_deleted_between_the_commits_of_others_and_its_space_returned(
    tmp_path, monkeypatch, interrupted
):
    def megabytes(name):
        return (tmp_path / name).stat().st_size / 1e6

    store, claims, text = SqliteStore(tmp_path, limits()), {}, random.Random(0).randbytes(40_000).hex()
    for name in ("large", "other"):
        await store.create(Record(name, "", 0.0, ""), b"")
        claims[name] = await store.claim(name, lambda: None)
    for key in range(0, 600, 20):
        await store.commit(claims["large"], Commit("", b"", [Row(key + each, text) for each in range(20)]))
        await store.commit(claims["other"], Commit("", b"", [Row(key, "1")]))
    assert megabytes("chipwatch.sqlite3") > 22
    if interrupted:
        monkeypatch.setattr("chipwatch.storage.sqlite.store._DELETE_S", 0)
        await store.delete("large")
        await store.close()
        store = SqliteStore(tmp_path, limits())
    else:
        deleting, commits = asyncio.create_task(store.delete("large")), 0
        while not deleting.done():
            await store.commit(claims["other"], Commit("", b""))
            commits += 1
            assert megabytes("chipwatch.sqlite3-wal") < 12
        assert commits >= 6
    await asyncio.to_thread(wait_until, lambda: megabytes("chipwatch.sqlite3") < 1, 20)
    assert len(await store.history("other", 0, 2000, 1, 100)) == 30
    await store.close()


def test_a_backup_finishes_under_load_and_is_a_store_to_go_on_from(tmp_path, lazy, config, record):
    def back_up(target):
        command = [sys.executable, "-m", "chipwatch", "backup", target, "--data-dir", lazy.data_dir]
        return subprocess.run(command, env=clean_environment(), capture_output=True, text=True, timeout=60)

    def write(producer):
        while not done.is_set():
            producer.send([0.0], [0.0])
            producer.change_cut(feed_per_tooth_mm=0.1)  # each is a commit
            producer.flush()

    done, restored = threading.Event(), Service(tmp_path / "restored")
    with lazy.client() as client:
        for name in ("half", "whole", "busy"):
            client.create_session(name, config)
        stream(client, "half", record[:5000].messages(1000))
        stream(client, "whole", record.messages(1000))
        with client.producer("busy") as producer:
            (writer := threading.Thread(target=write, args=[producer])).start()
            first, second = back_up(restored.data_dir), back_up(restored.data_dir)
            done.set()
            writer.join()
    assert first.returncode == 0, first.stderr
    assert second.returncode == 1 and "exists already" in second.stderr
    with restored, restored.client() as client:
        assert 0 < client.session("busy").next_index < producer.next_index
        stream(client, "half", record[5000:].messages(1000))
        assert outcome(client, "half") == outcome(client, "whole")
