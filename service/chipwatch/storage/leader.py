"""The one node that does some work for all of them, with notes that outlast it."""

import asyncio
import os
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, Protocol

from chipwatch.storage.store import StoreError

Work = Callable[[], Coroutine[Any, Any, None]]


class Leader(Protocol):
    async def lead(self, work: Work) -> None:
        """For ever: run `work` whenever this node is the leader, and cancel it when it is not."""

    async def read(self) -> bytes | None:
        """The notes, if there are any. Raises StoreError."""

    async def write(self, notes: bytes) -> None:
        """Replace the notes. Raises StoreError."""


class SoleLeader:
    """A single node always leads. The notes are a file in its data folder."""

    def __init__(self, path: Path) -> None:
        self._path = path

    async def lead(self, work: Work) -> None:
        await work()

    async def read(self) -> bytes | None:
        try:
            return await asyncio.to_thread(self._path.read_bytes)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise StoreError("storage_failed", f"cannot read {self._path}: {error.strerror}") from None

    async def write(self, notes: bytes) -> None:
        try:
            await asyncio.to_thread(self._replace, notes)
        except OSError as error:
            raise StoreError("storage_failed", f"cannot write {self._path}: {error.strerror}") from None

    def _replace(self, notes: bytes) -> None:
        draft = self._path.with_suffix(".new")
        with draft.open("wb") as file:
            file.write(notes)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)
