"""The binary stream of a Kistler LabAmp. No I/O.

A frame is a header and then either a time stamp with interleaved float32 values, or an event. The manual
gives no byte order, so it is taken from the version, which is always 1.
"""

import struct
from collections.abc import Iterator

import numpy as np

from chipwatch.acquisition.link import LinkError
from chipwatch.acquisition.sources.device import Scans

MAX_FRAME_BYTES = 1 << 24
_LONGEST_LOSS_S = 60.0  # a longer jump is the clock's, and the PC's clock then measures the gap

_HEADER = "HHIIHH"  # version, type, size with the header, sequence, measurement, subtype
_HEADER_BYTES = 16
_STAMP = "QI"  # seconds, nanoseconds
_STAMP_BYTES = 12
_ORDERS = {b"\x01\x00": "<", b"\x00\x01": ">"}
_EVENT, _DATA = 0, 1
_OVERRUN, _TIME_SKEW = 1, 2
_ENDINGS = {0: "its stream was closed", 3: "it was reconfigured", 4: "its measurement was stopped"}


class FrameReader:
    """Numbers the scans. The time stamps tell how many were lost, but the amplifier's clock can be set."""

    def __init__(self, channels: int, rate_hz: float) -> None:
        self._channels = channels
        self._rate_hz = rate_hz
        self._buffer = bytearray()
        self._next_index = 0
        self._next_sequence: int | None = None
        self._last: tuple[int, int] | None = None  # the last data frame's stamp in ns, and its scans
        self._overrun = False

    def feed(self, data: bytes) -> Iterator[Scans]:
        self._buffer += data
        while len(self._buffer) >= _HEADER_BYTES:
            order = _ORDERS.get(bytes(self._buffer[:2]))
            if order is None:
                raise LinkError("its stream is not of version 1")
            _, kind, size, sequence, _, _ = struct.unpack_from(order + _HEADER, self._buffer)
            if not _HEADER_BYTES + 4 <= size <= MAX_FRAME_BYTES:
                raise LinkError(f"it announced a frame of {size} bytes")
            if len(self._buffer) < size:
                return
            body = bytes(self._buffer[_HEADER_BYTES:size])
            del self._buffer[:size]
            self._overrun |= self._next_sequence not in (None, sequence)
            self._next_sequence = (sequence + 1) % 2**32
            if kind == _DATA:
                yield self._scans(order, body)
            elif kind == _EVENT:
                self._note(struct.unpack_from(order + "H", body, 2)[0])

    def _note(self, code: int) -> None:
        if code in _ENDINGS:
            raise LinkError(_ENDINGS[code])
        if code == _OVERRUN:
            self._overrun = True
        elif code == _TIME_SKEW:
            self._last = None

    def _scans(self, order: str, body: bytes) -> Scans:
        if len(body) < _STAMP_BYTES or (len(body) - _STAMP_BYTES) % (4 * self._channels):
            raise LinkError(f"a frame does not hold whole scans of {self._channels} channels")
        seconds, nanoseconds = struct.unpack_from(order + _STAMP, body)
        stamp = seconds * 10**9 + nanoseconds
        values = np.frombuffer(body, order + "f4", offset=_STAMP_BYTES).reshape(-1, self._channels)
        index = self._next_index + self._lost_before(stamp)
        self._next_index, self._last, self._overrun = index + len(values), (stamp, len(values)), False
        with np.errstate(invalid="ignore"):  # a signalling NaN is an invalid sample like any other
            return Scans(index, values.astype(np.float64))

    def _lost_before(self, stamp: int) -> int:
        if self._last is None:
            if self._overrun and self._next_index:
                raise LinkError("it lost samples while its clock was being set")
            return 0
        before, scans = self._last
        lost = round((stamp - before) * self._rate_hz / 1e9) - scans
        if not self._overrun and lost < scans / 2:  # a clock that is being trimmed or was set back
            return 0
        if not 0 <= lost <= _LONGEST_LOSS_S * self._rate_hz:
            raise LinkError("its time stamps jumped")
        return lost
