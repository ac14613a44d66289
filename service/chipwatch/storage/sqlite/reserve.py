"""A file that holds room on the disk, since even deleting needs some."""

import errno
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 8 * 2**20  # twice the write-ahead log: to empty it into the store, and to fill it again
_SHARE = 8  # of a small disk, or of the store's limit


class Reserve:
    def __init__(self, folder: Path, max_bytes: int | None) -> None:
        self._path = folder / "chipwatch.reserve"
        disk_bytes = shutil.disk_usage(folder).total
        self.size = min(_MOST_BYTES, min(disk_bytes, max_bytes or disk_bytes) // _SHARE)
        self._held = self._path.exists() and self._path.stat().st_size == self.size

    def release_if_disk_is_full(self) -> None:
        if shutil.disk_usage(self._path.parent).free < self.size // 2:
            self.release()

    def release(self) -> None:
        self._held = False
        with suppress(OSError):
            self._path.unlink()

    def hold(self) -> None:
        """Before anything that lets the store grow, which would otherwise use the room up. Raises OSError."""
        if self._held:
            return
        self.release()
        if shutil.disk_usage(self._path.parent).free < self.size:
            raise OSError(errno.ENOSPC, "the disk is full")
        try:
            with self._path.open("wb") as file:
                if sys.platform == "linux":
                    os.posix_fallocate(file.fileno(), 0, self.size)
                else:
                    file.write(os.urandom(self.size))  # a file system may compress zeros
        except OSError:
            self.release()
            raise
        self._held = True
