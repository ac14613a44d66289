"""A copy of the store, also while a service writes to it."""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from chipwatch.errors import InputError
from chipwatch.storage.sqlite.file import FILE_NAME
from chipwatch.storage.store import StoreError


def back_up(folder: Path, target: Path) -> None:
    """`VACUUM INTO` reads one moment of the store. SQLite's own backup would restart at every commit."""
    source = folder.resolve() / FILE_NAME
    if not source.is_file():
        raise InputError("no_store", f"there is no store in {folder}; see --data-dir")
    if target.exists() or Path(f"{target}-wal").exists():
        raise InputError("file_exists", f"{target} exists already, and a backup replaces nothing")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        # Built under another name, so that a file of this name is always a whole store.
        with tempfile.TemporaryDirectory(prefix=".backup-", dir=target.parent) as scratch:
            draft = Path(scratch, FILE_NAME).resolve()
            with closing(sqlite3.connect(f"{source.as_uri()}?mode=ro", uri=True)) as db:
                db.execute("VACUUM INTO ?", (str(draft),))
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            draft.replace(target)
    except (OSError, sqlite3.Error) as error:
        raise StoreError("storage_failed", f"cannot back {source} up to {target}: {error}") from None
