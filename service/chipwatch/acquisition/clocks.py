"""Relates a device's clock to this PC's. Neither has to be right, and no network time is needed."""

from collections import deque

WINDOW_S = 20.0  # two quartz clocks part by about 2 ms in this time


class ClockOffset:
    """Nothing arrives before it was stamped, so the quickest recent arrival tells the offset best."""

    def __init__(self) -> None:
        self._candidates: deque[tuple[float, float]] = deque()  # arrival and offset, both rising

    def note(self, stamp_s: float, arrival_s: float) -> None:
        offset_s = arrival_s - stamp_s
        while self._candidates and self._candidates[-1][1] >= offset_s:
            self._candidates.pop()
        self._candidates.append((arrival_s, offset_s))
        while self._candidates[0][0] < arrival_s - WINDOW_S:
            self._candidates.popleft()

    @property
    def offset_s(self) -> float:
        """What to add to a stamp to get this PC's time. There must have been a `note`."""
        return self._candidates[0][1]
