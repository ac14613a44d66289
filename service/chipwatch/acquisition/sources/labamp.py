"""Kistler LabAmp 5165A and 5167A: JSON over HTTP to set a stream up, and TCP for its frames."""

import json
import logging
import re
import socket
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import numpy as np

from chipwatch.acquisition.link import Http, LinkError, split_url
from chipwatch.acquisition.settings import SourceSettings
from chipwatch.acquisition.sources.device import Scans, Stream
from chipwatch.acquisition.sources.labamp_frames import FrameReader
from chipwatch.errors import InputError
from chipwatch.recordings.table import Column, Rate

log = logging.getLogger(__name__)

TIMEOUT_S = 3.0
_MOST_BYTES = 1 << 20
_MEASUREMENT = {"measurementId": 1}  # these amplifiers have one
_ON_REQUEST = {"triggerUpon": "request"}


class _RefusedError(LinkError):
    """The amplifier answered, and said no."""


class LabAmp:
    def __init__(self, url: str, settings: SourceSettings, rate_hz: float) -> None:
        parts = split_url(url, ("labamp",), "a LabAmp's address")
        self.name = f"LabAmp {parts.netloc}"
        self._base_url = f"http://{parts.netloc}"
        self._host = parts.hostname or ""
        self._settings = settings
        self._rate_hz = rate_hz

    @contextmanager
    def stream(self) -> Iterator[Stream]:
        with ExitStack() as stack:
            api = _Api(stack.enter_context(closing(Http(self._base_url, TIMEOUT_S, _MOST_BYTES))))
            try:
                self._configure(api)
                columns, places = self._layout(api.call("daq/measurement/metadata/get", _MEASUREMENT))
                client = {"clientId": api.call("daq/stream/register")["clientId"]}
                stack.callback(api.tidy, "daq/stream/unregister", client)
                opened = api.call("daq/stream/open", client | {"measurementIds": [1]})
                with ExitStack() as undo:  # the manual has the stream closed before its socket
                    undo.callback(api.tidy, "daq/stream/close", client | {"streamId": opened["streamId"]})
                    link = socket.create_connection((self._host, int(opened["port"])), TIMEOUT_S)
                    stack.enter_context(link)
                    stack.push(undo.pop_all())
                stack.callback(api.tidy, "daq/measurement/stop", _MEASUREMENT)
                api.call("daq/measurement/start", _MEASUREMENT)
            except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
                raise LinkError(f"its answers are not as the manual has them ({error!r})") from None
            except OSError as error:
                raise LinkError(f"its data port cannot be reached ({error})") from None
            yield Stream(columns, self._scans(link, len(columns), places))

    def _configure(self, api: "_Api") -> None:
        api.tidy("daq/measurement/stop", _MEASUREMENT)  # a run that was killed leaves it going
        api.call("daq/measurement/enabled/set", _MEASUREMENT | {"enabled": False})
        self._set(api, {"/daq/samplingRate": f"{self._rate_hz:.9g}"}, "signal.sample_rate_hz")
        if (wanted := self._settings.channels) is not None:
            counts = api.call("$/system/channels")
            inputs, virtual = (range(1, min(counts[kind], 64) + 1) for kind in ("input", "virtual"))
            unwanted = [f"/measChannel/{n}" for n in inputs if n not in wanted]
            unwanted += [f"/virtChannel/{n}" for n in virtual]
            # Off before on: only so many may be enabled at once.
            self._set(api, {f"{path}/daq/enabled": "0" for path in unwanted}, "source.channels")
            self._set(api, {f"/measChannel/{n}/daq/enabled": "1" for n in wanted}, "source.channels")
        triggers = {"startTrigger": _ON_REQUEST, "stopTrigger": _ON_REQUEST}
        api.call(
            "daq/measurement/configuration/set",
            _MEASUREMENT | triggers | {"signalProvider": "daq-provider", "enabled": False},
        )
        api.call("daq/measurement/enabled/set", _MEASUREMENT | {"enabled": True})
        self._check_mode(api)

    def _check_mode(self, api: "_Api") -> None:
        try:
            mode = api.call("$/operationMode/get").get("mode")
        except _RefusedError:  # the 5165A has no modes
            return
        if mode != "MEASURE" and self._settings.measure:
            api.call("$/operationMode/set", {"mode": "MEASURE"})
            log.info("%s was switched to MEASURE.", self.name)
        elif mode == "RESET":
            advice = "Switch it to MEASURE, or set source.measure = true."
            log.warning("%s is in RESET, so it reads no force. %s", self.name, advice)

    def _set(self, api: "_Api", values: dict[str, str], key: str) -> None:
        try:
            api.call("param/set", {"params": [{"name": n, "value": value} for n, value in values.items()]})
        except _RefusedError as error:
            raise InputError("invalid_config", f"{self.name} cannot have this {key}: {error}") from None

    def _layout(self, answer: dict[str, Any]) -> tuple[list[Column], list[int]]:
        """The columns, and the column of each value of a scan.

        Input n is column n, whichever others are streamed. Virtual channels follow the inputs.
        """
        metadata = answer["metadata"]
        provider = _either(metadata.get("measurement", metadata), "signalProvider", "signal-provider")
        actual_hz = float(_either(provider, "samplingRate", "sampling-rate"))
        if not (actual_hz > 0 and Rate(actual_hz).agrees_with(self._rate_hz)):
            message = (
                f"{self.name} samples at {actual_hz:g} Hz, but signal.sample_rate_hz is {self._rate_hz:g}"
            )
            raise InputError("sample_rate_conflict", message)
        signals = sorted(provider["signals"], key=lambda signal: signal["offset"])
        if not signals:
            message = f"{self.name} has no channel enabled for DAQ. List them in source.channels."
            raise InputError("invalid_config", message)
        for position, signal in enumerate(signals):
            if signal["offset"] != 4 * position or signal.get("dataType", "FLOAT32") != "FLOAT32":
                raise ValueError("the signals are not consecutive FLOAT32 values")
        inputs = [re.fullmatch(r"Sensor-([1-9]\d?)", str(signal.get("source"))) for signal in signals]
        columns = [Column(has_numbers=False)] * max((int(found[1]) for found in inputs if found), default=0)
        places = []
        for signal, found in zip(signals, inputs, strict=True):
            place = int(found[1]) - 1 if found else len(columns)
            columns[place : place + 1] = [Column(str(signal.get("name", "")), str(signal.get("unit", "")))]
            places.append(place)
        return columns, places

    def _scans(self, link: socket.socket, width: int, places: list[int]) -> Iterator[Scans]:
        reader = FrameReader(len(places), self._rate_hz)
        while True:
            try:
                data = link.recv(1 << 18)
            except TimeoutError:
                raise LinkError(f"no samples for {TIMEOUT_S:g} s") from None
            except OSError as error:
                raise LinkError(str(error)) from None
            if not data:
                raise LinkError("it closed the connection")
            for scans in reader.feed(data):
                values = np.full((len(scans.values), width), np.nan)
                values[:, places] = scans.values
                yield Scans(scans.index, values)


class _Api:
    def __init__(self, http: Http) -> None:
        self._http = http
        self._answers = True

    def call(self, route: str, body: dict[str, Any] | None = None) -> dict[str, Any]:
        """The answer's fields, whether or not they are wrapped in `data`: the manuals show both."""
        path = f"/api/{route}"
        self._answers = False
        status, text = self._http.ask("POST", path, json=body or {})
        self._answers = True
        try:
            answer = json.loads(text)
        except (ValueError, RecursionError):
            answer = None
        if not isinstance(answer, dict):
            refusal = _RefusedError if 400 <= status < 500 else LinkError
            raise refusal(f"it answered {path} with HTTP {status}, and not as a LabAmp does")
        if status != 200 or answer.get("result", 0) != 0:
            error = answer.get("error")
            why = error.get("detail") or error.get("reason") if isinstance(error, dict) else error
            raise _RefusedError(f"it refused {path} ({str(why or f'HTTP {status}')[:200]})")
        return answer | answer["data"] if isinstance(answer.get("data"), dict) else answer

    def tidy(self, route: str, body: dict[str, Any]) -> None:
        """A step whose failure changes nothing. An amplifier that is gone is not waited for again."""
        if self._answers:
            with suppress(LinkError):
                self.call(route, body)


def _either(fields: dict[str, Any], name: str, other_spelling: str) -> Any:
    return fields[name] if name in fields else fields[other_spelling]
