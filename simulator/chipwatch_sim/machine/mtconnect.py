"""An MTConnect agent for one mill: /probe, /current and /sample."""

import threading
import time
from collections import deque
from datetime import UTC, datetime
from typing import NamedTuple
from urllib.parse import parse_qs, urlsplit
from xml.sax.saxutils import escape

from chipwatch_sim.control import Report
from chipwatch_sim.machine.web import WebDevice

DEVICE = "mill"
UNAVAILABLE = "UNAVAILABLE"

_DEVICES = f"""<Devices><Device id="d" name="{DEVICE}" uuid="chipwatch-sim"><Components>
<Axes id="axes"><Components><Rotary id="c" name="C"><DataItems>
<DataItem id="speed" category="SAMPLE" type="ROTARY_VELOCITY" subType="ACTUAL" units="REVOLUTION/MINUTE"/>
</DataItems></Rotary></Components></Axes>
<Controller id="controller"><Components><Path id="path"><DataItems>
<DataItem id="feed" category="SAMPLE" type="PATH_FEEDRATE" subType="ACTUAL" units="MILLIMETER/SECOND"/>
<DataItem id="tool" category="EVENT" type="TOOL_NUMBER"/>
</DataItems></Path></Components></Controller>
</Components></Device></Devices>"""
_STREAMS = f"""<Streams><DeviceStream name="{DEVICE}" uuid="chipwatch-sim">
<ComponentStream component="Rotary" componentId="c"><Samples>{{speed}}</Samples></ComponentStream>
<ComponentStream component="Path" componentId="path"><Samples>{{feed}}</Samples><Events>{{tool}}</Events>
</ComponentStream></DeviceStream></Streams>"""
_ELEMENTS = {"speed": "RotaryVelocity", "feed": "PathFeedrate", "tool": "ToolNumber"}
_COUNT = 100  # observations in an answer, unless it asks for more


class _Observation(NamedTuple):
    sequence: int
    item: str
    value: str
    stamp_s: float


class Agent(WebDevice):
    content_type = "text/xml"

    def __init__(self, host: str, port: int, buffer_size: int = 4096) -> None:
        super().__init__(host, port)
        self.lock = threading.RLock()
        self._buffer: deque[_Observation] = deque(maxlen=buffer_size)
        self._instance = int(time.time())
        self.restart()

    def restart(self) -> None:
        """A new instance, which knows no value yet."""
        with self.lock:
            self._instance += 1
            self._buffer.clear()
            self._latest: dict[str, _Observation] = {}
            for item in _ELEMENTS:
                self.observe(item, UNAVAILABLE, time.time())

    def publish(self, report: Report, stamp_s: float) -> None:
        with self.lock:
            self.observe("speed", f"{report.spindle_rpm:.6f}", stamp_s)
            self.observe("feed", f"{report.feed_mm_per_min / 60:.6f}", stamp_s)
            self.observe("tool", str(report.tool), stamp_s)

    def observe(self, item: str, value: str, stamp_s: float) -> None:
        """A value that repeats the last is dropped."""
        with self.lock:
            if item not in self._latest or self._latest[item].value != value:
                sequence = self._buffer[-1].sequence + 1 if self._buffer else 1
                self._latest[item] = _Observation(sequence, item, value, stamp_s)
                self._buffer.append(self._latest[item])

    def answer(self, method: str, target: str, body: bytes) -> tuple[int, bytes]:
        parts = urlsplit(target)
        request, query = parts.path.removeprefix(f"/{DEVICE}").strip("/") or "probe", parse_qs(parts.query)
        with self.lock:
            first, following = self._buffer[0].sequence, self._buffer[-1].sequence + 1
            if method != "GET" or request not in ("probe", "current", "sample"):
                return self._error(404, "INVALID_URI")
            if request == "probe":
                return 200, self._document("Devices", _DEVICES)
            if request == "current":
                return 200, self._streams(list(self._latest.values()), following)
            try:
                start, count = int(query.get("from", [first])[0]), int(query.get("count", [_COUNT])[0])
            except ValueError:
                return self._error(400, "INVALID_REQUEST")
            if not first <= start <= following or count < 1:
                return self._error(400, "OUT_OF_RANGE")
            found = list(self._buffer)[start - first :][:count]
            return 200, self._streams(found, start + len(found))

    def _streams(self, observations: list[_Observation], following: int) -> bytes:
        texts = dict.fromkeys(_ELEMENTS, "")
        for sequence, item, value, stamp_s in observations:
            attributes = f'dataItemId="{item}" sequence="{sequence}" timestamp="{_time(stamp_s)}"'
            texts[item] += f"<{_ELEMENTS[item]} {attributes}>{escape(value)}</{_ELEMENTS[item]}>"
        ends = f'firstSequence="{self._buffer[0].sequence}" lastSequence="{self._buffer[-1].sequence}"'
        return self._document("Streams", _STREAMS.format(**texts), f'{ends} nextSequence="{following}"')

    def _error(self, status: int, code: str) -> tuple[int, bytes]:
        return status, self._document("Error", f'<Errors><Error errorCode="{code}"/></Errors>')

    def _document(self, kind: str, content: str, sequences: str = "") -> bytes:
        header = (
            f'<Header creationTime="{_time(time.time())}" sender="chipwatch-sim" version="1.3" '
            f'instanceId="{self._instance}" bufferSize="{self._buffer.maxlen}" {sequences}/>'
        )
        root = f"MTConnect{kind}"
        text = f'<{root} xmlns="urn:mtconnect.org:{root}:1.3">{header}{content}</{root}>'
        return b'<?xml version="1.0" encoding="UTF-8"?>' + text.encode()


def _time(stamp_s: float) -> str:
    return f"{datetime.fromtimestamp(stamp_s, UTC):%Y-%m-%dT%H:%M:%S.%fZ}"
