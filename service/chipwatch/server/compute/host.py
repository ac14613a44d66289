"""Inside a worker: takes calls from one pipe, and writes replies to another.

One thread reads calls and runs them, since handing a block to another thread costs half as much as computing
it. Should a job last, as the search for a lock can, a new thread takes over the reading, and the old one ends
with its job. Calls with the same handle run, and are answered, in their order.
"""

import io
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NoReturn

from chipwatch.server.compute.wire import BEAT_S, Call, Reply, Unpacker, pack

LONG_S = 0.005  # a job that others should not wait for
_HOLD_S = 0.001  # how long a reply may wait for others to go with it
_REST_S = 1.0  # with calls for one handle at most, before the watch relaxes
_MOST_THREADS = 8


class Host:
    def __init__(self, calls: io.BufferedIOBase, replies: io.BufferedIOBase) -> None:
        self._calls, self._replies, self._unpacker = calls, replies, Unpacker()
        self._queue: deque[Call] = deque()  # the reader's alone
        self._lock = threading.Lock()  # for all that follows
        self._behind: dict[int, deque[Call]] = {}  # for each handle with a job under way
        self._outbox: list[Reply] = []
        self._reader: threading.Thread | None = None
        self._reader_busy = False
        self._started = self._sent = self._shared = 0.0
        self._last_handle = 0
        self._alert = threading.Event()

    def serve(self, run: Callable[[int, str, tuple[Any, ...]], Any]) -> NoReturn:
        """Watch over the reader. The process ends when the service closes the pipe, or dies.

        A close watch costs a tenth of a session, so it is kept only while somebody could be held up.
        """
        self._run = run
        with self._lock:
            self._appoint()
        while True:
            if self._alert.wait(BEAT_S / 4):
                time.sleep(LONG_S)
            with self._lock:
                if time.monotonic() - self._sent > BEAT_S / 2:
                    self._write()
                since_s = time.monotonic() - self._started
                if self._reader_busy and since_s > LONG_S and threading.active_count() <= _MOST_THREADS:
                    self._appoint()
                elif not self._reader_busy and time.monotonic() - self._shared > _REST_S:
                    self._alert.clear()

    def notify(self, reply: Reply) -> None:
        with self._lock:
            self._outbox.append(reply)
            self._send()

    def _appoint(self) -> None:
        self._send()
        self._reader, self._reader_busy = threading.Thread(target=self._read, daemon=True), False
        self._reader.start()

    def _read(self) -> None:
        me = threading.current_thread()
        while self._reader is me:
            if self._queue:
                self._take(self._queue.popleft(), me)
            elif data := self._calls.read1(2**16):
                self._queue += self._unpacker.feed(data)
            else:
                os._exit(0)

    def _take(self, call: Call, me: threading.Thread) -> None:
        handle = call[1]
        with self._lock:
            if handle in self._behind:
                self._behind[handle].append(call)
                self._send()
                return
            waiting = self._behind[handle] = deque([call])
            self._reader_busy, self._started = True, time.monotonic()
            if handle != self._last_handle:
                self._last_handle, self._shared = handle, self._started
                if not self._alert.is_set():
                    self._alert.set()
        done = False
        while not done:
            number, _, name, arguments = waiting.popleft()
            result = self._run(handle, name, arguments)
            with self._lock:
                self._outbox.append((number, result))
                reading, done = self._reader is me, not waiting
                if not (reading and self._queue) or time.monotonic() - self._sent > _HOLD_S:
                    self._send()
                if done:
                    del self._behind[handle]
                    self._reader_busy = self._reader_busy and not reading

    def _send(self) -> None:
        if self._outbox:
            self._write()

    def _write(self) -> None:
        try:
            self._replies.write(pack(self._outbox))
            self._replies.flush()
        except OSError:  # the service has gone
            os._exit(0)
        self._outbox, self._sent = [], time.monotonic()
