"""A Kistler LabAmp 5167A8, written from its manual: the routes that a DAQ stream needs, and its frames."""

import json
import socket
import struct
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from chipwatch_sim.coefficients import Floats
from chipwatch_sim.machine.web import WebDevice

INPUTS, VIRTUAL_CHANNELS, MOST_STREAMS = 8, 6, 3
SCANS_PER_FRAME = 512
CLOSED, OVERRUN, TIME_SKEW, RECONFIGURED, STOPPED = range(5)
_CONNECT_S = 30.0
_SEND_S = 30.0

Json = dict[str, Any]


class _RefusalError(Exception):
    pass


@dataclass
class _Stream:
    listener: socket.socket
    opened_at: float
    link: socket.socket | None = None
    sequence: int = 0

    def send(self, kind: int, body: bytes) -> None:
        if self.link is None:
            with suppress(BlockingIOError):
                self.link = self.listener.accept()[0]
                self.link.settimeout(_SEND_S)
        if self.link is not None:
            self.link.sendall(struct.pack("<HHIIHH", 1, kind, 16 + len(body), self.sequence, 1, kind) + body)
            self.sequence += 1
        elif time.monotonic() - self.opened_at > _CONNECT_S:
            raise TimeoutError

    def close(self) -> None:
        self.listener.close()
        if self.link is not None:
            self.link.close()


class LabAmp(WebDevice):
    """It has one sample rate, the simulation's. `measure` is given the samples, and streams them."""

    content_type = "application/json"

    def __init__(self, host: str, port: int, rate_hz: float, names: Sequence[str], unit: str = "N") -> None:
        super().__init__(host, port)
        self.mode = "MEASURE"
        self.running = threading.Event()
        self.clients: set[str] = set()
        self.epoch_ns = time.time_ns()  # its clock at sample 0
        self._rate_hz = rate_hz
        self._names = [*names, *(f"Unused {n + 1}" for n in range(len(names), INPUTS))]
        self._unit = unit
        self._flags = {f"/measChannel/{n + 1}/daq/enabled": n < len(names) for n in range(INPUTS)}
        self._flags |= {f"/virtChannel/{n + 1}/daq/enabled": False for n in range(VIRTUAL_CHANNELS)}
        self._enabled = self._on_request = False
        self._streams: dict[int, _Stream] = {}
        self._stream_count = 0
        self._next_index = 0
        self._lock = threading.RLock()

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        self._end_streams(CLOSED)

    def measure(self, index: int, values: Floats) -> None:
        """One frame, with a row for each named input. A jump in the index is an overrun."""
        inputs = np.zeros((INPUTS, values.shape[1]), "<f4")
        if self.mode == "MEASURE":
            inputs[: len(values)] = values
        stamp = struct.pack("<QI", *divmod(self.epoch_ns + round(index * 1e9 / self._rate_hz), 10**9))
        with self._lock:
            if self.running.is_set():
                if index > self._next_index:
                    self.event(OVERRUN)
                self._send(1, stamp + inputs[self._streamed()].T.tobytes())
            self._next_index = index + values.shape[1]

    def event(self, code: int) -> None:
        self._send(0, struct.pack("<BBH", 1 if code in (OVERRUN, TIME_SKEW) else 2, 0, code))

    def answer(self, method: str, target: str, body: bytes) -> tuple[int, bytes]:
        routes: dict[str, Callable[[Json], Json | None]] = {
            "/api/param/set": self._set_parameters,
            "/api/$/system/channels": lambda _: {"data": {"input": INPUTS, "virtual": VIRTUAL_CHANNELS}},
            "/api/$/operationMode/get": lambda _: {"data": {"mode": self.mode}},
            "/api/$/operationMode/set": self._set_mode,
            "/api/daq/measurement/enabled/set": self._enable,
            "/api/daq/measurement/configuration/set": self._configure,
            "/api/daq/measurement/metadata/get": self._metadata,
            "/api/daq/measurement/start": self._start,
            "/api/daq/measurement/stop": self._stop,
            "/api/daq/stream/register": self._register,
            "/api/daq/stream/unregister": lambda request: self.clients.remove(request["clientId"]),
            "/api/daq/stream/open": self._open,
            "/api/daq/stream/close": self._close,
        }
        if method != "POST" or target not in routes:
            return 404, b"Not Found"
        try:
            request = json.loads(body or "{}")
            if "/measurement/" in target and request["measurementId"] != 1:
                raise _RefusalError("there is one measurement")
            with self._lock:
                reply = {"result": 0} | (routes[target](request) or {})
        except (_RefusalError, KeyError, TypeError, ValueError) as error:
            detail = {"namespace": "labamp", "reason": "invalid_argument", "detail": str(error)}
            reply = {"result": 1, "error": detail}
        return 200, json.dumps(reply).encode()

    def _streamed(self) -> list[int]:
        return [n for n in range(INPUTS) if self._flags[f"/measChannel/{n + 1}/daq/enabled"]]

    def _send(self, kind: int, body: bytes) -> None:
        with self._lock:
            for number, stream in list(self._streams.items()):
                try:
                    stream.send(kind, body)
                except OSError:  # a stream cannot be connected to again
                    self._streams.pop(number).close()

    def _end_streams(self, code: int) -> None:
        with self._lock:
            self.event(code)
            while self._streams:
                self._streams.popitem()[1].close()

    def _set_parameters(self, request: Json) -> None:
        for name, value in ((item["name"], item["value"]) for item in request["params"]):
            if name in self._flags and value in ("0", "1"):
                self._flags[name] = value == "1"
            elif name != "/daq/samplingRate":
                raise _RefusalError(f"{name} cannot be {value}")
            elif not np.isclose(float(value), self._rate_hz):
                raise _RefusalError(f"this simulation has {self._rate_hz:g} Hz")
        self._end_streams(RECONFIGURED)

    def _set_mode(self, request: Json) -> None:
        if request["mode"] not in ("MEASURE", "RESET"):
            raise _RefusalError("no such mode")
        self.mode = request["mode"]

    def _enable(self, request: Json) -> None:
        self._enabled = request["enabled"] in (True, "true")
        if not self._enabled:
            self.running.clear()

    def _configure(self, request: Json) -> None:
        if not self._enabled:  # otherwise it takes no effect
            triggers = {request[name]["triggerUpon"] for name in ("startTrigger", "stopTrigger")}
            self._on_request = triggers == {"request"} and request["signalProvider"] == "daq-provider"
            self._enable({"enabled": request.get("enabled")})
            self._end_streams(RECONFIGURED)

    def _metadata(self, _: Json) -> Json:
        signals = [
            {"name": self._names[n], "source": f"Sensor-{n + 1}", "unit": self._unit}
            | {"offset": 4 * position, "dataType": "FLOAT32"}
            for position, n in enumerate(self._streamed())
        ]
        provider = {"name": "daq-provider", "samplingRate": self._rate_hz, "signals": signals}
        return {
            "metadata": {"version": "1.0", "measurement": {"measurementId": 1, "signalProvider": provider}}
        }

    def _start(self, _: Json) -> None:
        if not (self._enabled and self._on_request):
            raise _RefusalError("the measurement is not enabled to start on request")
        self.running.set()

    def _stop(self, _: Json) -> None:
        if self.running.is_set():
            self.running.clear()
            self.event(STOPPED)

    def _register(self, _: Json) -> Json:
        self.clients.add(client := str(uuid.uuid4()))
        return {"clientId": client}

    def _open(self, request: Json) -> Json:
        if request["clientId"] not in self.clients or len(self._streams) == MOST_STREAMS:
            raise _RefusalError("unknown client, or too many streams")
        listener = socket.create_server((self.host, 0))
        listener.setblocking(False)
        self._stream_count += 1
        self._streams[self._stream_count] = _Stream(listener, time.monotonic())
        return {"port": listener.getsockname()[1], "streamId": self._stream_count}

    def _close(self, request: Json) -> None:
        stream = self._streams.pop(request["streamId"])
        with suppress(OSError):
            stream.send(0, struct.pack("<BBH", 2, 0, CLOSED))
        stream.close()
