"""Reads a control on a thread of its own, so that it can never hold the samples up."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from queue import SimpleQueue
from typing import Self

from chipwatch.acquisition.clocks import ClockOffset
from chipwatch.acquisition.controls.control import TIMEOUT_S, Control, Reading
from chipwatch.acquisition.link import RETRY_S, LinkError, Outage, require, split_url
from chipwatch.acquisition.settings import ControlSettings
from chipwatch.errors import InputError

log = logging.getLogger(__name__)


def open_control(settings: ControlSettings) -> Control:
    parts = split_url(settings.url or "", ("http", "https", "opc.tcp"), "the control's address")
    if parts.scheme == "opc.tcp":
        require("asyncua", "opcua", "An OPC UA control")
        from chipwatch.acquisition.controls.opcua import OpcUa

        return OpcUa(parts._replace(netloc=parts.netloc + ("" if parts.port else ":4840")).geturl(), settings)
    require("defusedxml", "mtconnect", "MTConnect")
    from chipwatch.acquisition.controls.mtconnect import MtConnect

    return MtConnect(parts.geturl(), settings)


class Watcher:
    """Entering waits for the first attempt, so that wrong settings show before any sample is sent."""

    def __init__(self, control: Control, settings: ControlSettings) -> None:
        self._control = control
        self._settings = settings
        self._clock = ClockOffset()
        self._changes: SimpleQueue[tuple[float, Reading]] = SimpleQueue()
        self._failure: Exception | None = None
        self._tried = threading.Event()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="chipwatch-control", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        self._tried.wait(5 * TIMEOUT_S)
        self._check()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join(TIMEOUT_S)

    def changes(self) -> Iterator[tuple[float, Reading]]:
        """What has come since the last call, each with when it took place by this PC's monotonic clock."""
        self._check()
        while not self._changes.empty():
            yield self._changes.get()

    def _check(self) -> None:
        if self._failure is not None:
            raise self._failure

    def _run(self) -> None:
        name = self._control.name
        outage = Outage(name, "While the control is silent the samples go on, and the coefficients are held.")
        while not self._stopping.is_set():
            try:
                with closing(self._control.polls()) as polls:
                    for readings in polls:
                        if not self._tried.is_set():
                            log.info("Following %s.", name)
                        outage.ended()
                        self._take(readings)
                        if self._stopping.is_set():
                            return
            except Exception as error:
                # Settings that suited once are not wrong: a control that is starting up lacks its items.
                if isinstance(error, LinkError) or (isinstance(error, InputError) and self._tried.is_set()):
                    outage.failed(error)
                    self._take([Reading(quantity, None) for quantity in self._settings.quantities])
                    self._stopping.wait(RETRY_S)
                else:
                    self._failure = error
                    self._tried.set()
                    return

    def _take(self, readings: list[Reading]) -> None:
        now = time.monotonic()
        for each in readings:
            if each.stamp_s is not None:
                self._clock.note(each.stamp_s, now)
        for each in readings:
            stamped = now if each.stamp_s is None else each.stamp_s + self._clock.offset_s
            self._changes.put((stamped - self._settings.age_s, each))
        self._tried.set()
