"""Ways to make a real service's life hard."""

import errno
import os
import socket
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import psutil
import pytest


def with_startup_code(folder, code):
    """The variables under which Python runs `code` as each process starts."""
    (folder / "sitecustomize.py").write_text(code)
    return {"PYTHONPATH": os.pathsep.join([str(folder), *filter(None, [os.environ.get("PYTHONPATH")])])}


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Cable:
    """A second way to the service, which can fall silent without closing anything."""

    def __init__(self, port):
        self.pulled = False
        self._sockets = [socket.create_server(("127.0.0.1", 0))]
        self.url = f"http://127.0.0.1:{self._sockets[0].getsockname()[1]}"
        threading.Thread(target=self._accept, args=[port], daemon=True).start()

    def _accept(self, port):
        with suppress(OSError):
            while True:
                near = self._sockets[0].accept()[0]
                try:
                    pair = [near, socket.create_connection(("127.0.0.1", port))]
                except OSError:
                    near.close()
                    continue
                self._sockets += pair
                for ends in (pair, pair[::-1]):
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, sink):
        with suppress(OSError):
            while (data := source.recv(2**16)) and not self.pulled:
                sink.sendall(data)
        if not self.pulled:
            self._end([source, sink])

    def cut(self):
        """Ends the present connections. New ones go through."""
        self._end(self._sockets[1:])

    def close(self):
        self._end(self._sockets)

    def _end(self, sockets):
        for each in sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()


class SmallDisk:
    """A file system at `folder` that only commands run behind `prefix` see, and this process at `outside`."""

    def __init__(self, folder, megabytes):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True)
        script = f'mount -t tmpfs -o size={megabytes}m tmpfs "$0" && echo && read _'
        as_user = os.geteuid() != 0
        try:
            self._holder = subprocess.Popen(
                ["unshare", "-rm" if as_user else "-m", "sh", "-c", script, folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
        except FileNotFoundError:
            pytest.skip("needs unshare")
        if not self._holder.stdout.readline():
            pytest.skip("needs a mount namespace")
        user = ["-U", "--preserve-credentials"] if as_user else []
        self.prefix = ["nsenter", "-t", str(self._holder.pid), "-m", *user, f"--wd={Path.cwd()}"]
        self.outside = Path(f"/proc/{self._holder.pid}/root{self.folder}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._holder.communicate()

    @property
    def free_mb(self):
        stats = os.statvfs(self.outside)
        return stats.f_bavail * stats.f_frsize / 1e6

    def fill(self):
        """To the last byte, as another program would."""
        with open(self.outside / "filler", "ab", buffering=0) as file, pytest.raises(OSError) as full:
            while True:
                file.write(bytes(2**18))
        assert full.value.errno == errno.ENOSPC

    def clear(self):
        (self.outside / "filler").unlink(missing_ok=True)
