import asyncio
import shutil
import sqlite3
from contextlib import closing

import pytest

from chipwatch.storage.sqlite.file import FILE_NAME, FORMAT_VERSION, connect
from chipwatch.storage.sqlite.store import SqliteStore
from chipwatch.storage.store import Commit, Record, Row, StoreError
from tests.support.brokers import limits

STATE = b"the pipeline's state " * 1000


@pytest.fixture
def path(tmp_path):
    """A store with one session, in a folder whose name needs quoting in a URI."""
    folder = tmp_path / "Fräse #1 100%"

    async def fill():
        store = SqliteStore(folder, limits())
        await store.create(Record("a", "config", 0.0, "status"), b"")
        estimates = [Row(key, f'{{"value": {key**-0.5}}}') for key in range(1, 3000)]
        await store.commit(await store.claim("a", lambda: None), Commit("status", STATE, estimates))
        await store.close()

    asyncio.run(fill())
    return folder / FILE_NAME


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if not file.name.endswith("-shm")}


def execute(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


def assert_refused_untouched(path, reason):
    before = contents(path.parent)
    with pytest.raises(StoreError, match=reason) as error:
        SqliteStore(path.parent, limits())
    assert str(path) in error.value.message
    assert contents(path.parent) == before


def test_a_newer_store_is_refused_and_left_untouched(path):
    execute(path, f"PRAGMA user_version = {FORMAT_VERSION + 1}")
    assert_refused_untouched(path, "newer")


def test_a_newer_store_is_recognised_when_it_crashed_with_the_news_in_its_log(path, tmp_path):
    with closing(sqlite3.connect(path)) as db:
        db.execute(f"PRAGMA user_version = {FORMAT_VERSION + 1}")
        crashed = shutil.copytree(path.parent, tmp_path / "crashed")
    assert_refused_untouched(crashed / FILE_NAME, "newer")


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda data: b"", id="emptied"),
        pytest.param(lambda data: b"not a database" * 100, id="replaced"),
        pytest.param(lambda data: data[: len(data) // 2], id="cut off"),
        pytest.param(lambda data: data[:-8192] + b"\xff" * 8192, id="history overwritten"),
        pytest.param(
            lambda data: data.replace(b"pipeline's", b"pipeline'z", 1), id="one byte of a checkpoint"
        ),
        pytest.param(lambda data: data.replace(b"CREATE TABLE", b"CREATE T\xffBLE", 1), id="schema"),
    ],
)
def test_a_damaged_store_is_refused_and_left_untouched(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    assert_refused_untouched(path, "damaged")


def test_another_programs_database_is_refused(path):
    path.unlink()
    execute(path, "CREATE TABLE sessions (id)")
    assert_refused_untouched(path, "not a Chipwatch store")


def test_damaged_history_is_reported_rather_than_misread(path):
    execute(path, "UPDATE history SET chunk = CAST(substr(chunk, 1, 50) || 'x' || substr(chunk, 52) AS BLOB)")
    store = SqliteStore(path.parent, limits())
    with pytest.raises(StoreError, match="damaged"):
        asyncio.run(store.history("a", 0, 100, 1, 10))
    asyncio.run(store.close())


def test_a_commit_that_fails_half_way_leaves_nothing(path):
    execute(path, "CREATE TRIGGER fail BEFORE INSERT ON events BEGIN SELECT RAISE(ABORT, 'full'); END")

    async def attempt():
        store = SqliteStore(path.parent, limits())
        with pytest.raises(StoreError):
            commit = Commit("later", b"later", [Row(5000, "{}")], [Row(1, "{}")])
            await store.commit(await store.claim("a", lambda: None), commit)
        found = await store.checkpoint("a"), await store.history("a", 5000, 6000, 1, 10)
        await store.close()
        return found

    assert asyncio.run(attempt()) == (STATE, [])


def test_a_folder_serves_one_service_at_a_time(path):
    first = SqliteStore(path.parent, limits())
    with pytest.raises(StoreError, match="another chipwatch service"):
        SqliteStore(path.parent, limits())
    asyncio.run(first.close())


def test_a_file_in_place_of_the_folder_is_explained(path):
    with pytest.raises(StoreError, match="--data-dir"):
        SqliteStore(path, limits())


def test_every_connection_syncs_through_to_the_drive_and_overwrites_nothing_twice(path):
    with closing(connect(path, 2**20)) as db:
        found = [
            db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("synchronous", "fullfsync", "secure_delete")
        ]
    assert found == [2, 1, 0]
