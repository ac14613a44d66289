"""The storage interface. A store keeps text and bytes, and knows nothing of what they mean."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from chipwatch.errors import ChipwatchError

_RECENT_WEIGHT = 8  # thinned history is dropped only once it is this many times the rest


class StoreError(ChipwatchError):
    """The store is full, damaged or out of reach."""


class FencedError(ChipwatchError):
    """A write came from a claim that has ended, and changed nothing."""

    def __init__(self, session_id: str) -> None:
        super().__init__("session_moved", f"session {session_id} is no longer computed here")


def not_found(session_id: str) -> ChipwatchError:
    return ChipwatchError("session_not_found", f"there is no session {session_id}")


class Row(NamedTuple):
    """One line of JSON. The key is an estimate's `index` or an event's `seq`."""

    key: int
    text: str


@dataclass(frozen=True, slots=True)
class Record:
    """A session: what it was created with, and the status written with its last checkpoint."""

    id: str
    config: str
    created_at: float
    status: str


@dataclass(frozen=True, slots=True)
class Commit:
    """A checkpoint, and all that the session has published since the last one, in order."""

    status: str
    checkpoint: bytes
    estimates: Sequence[Row] = ()
    events: Sequence[Row] = ()
    config: str | None = None  # a corrected one, under which this checkpoint was made


@dataclass(frozen=True, slots=True)
class Limits:
    """A session's newest `retention` estimates are kept whole, and older ones thinned.

    `thin` is given the last row that it kept and those that follow, and returns the ones to keep.
    """

    retention: int  # also of events, which are dropped beyond it
    thin: Callable[[Row | None, Sequence[Row]], list[Row]]
    max_bytes: int | None = None
    thinned_rows: int = 1_000_000  # a session; a year of a machine that cuts a third of the time

    @property
    def slack(self) -> int:
        """Rows beyond the retention that are worth a round of thinning."""
        return min(self.retention // 8, 128)


class Extent(NamedTuple):
    """How much history a session has."""

    whole_rows: int  # those of them that can be thinned
    thinned_rows: int

    @property
    def should_thin(self) -> bool:
        """To make room, as opposed to dropping the oldest thinned rows."""
        return _RECENT_WEIGHT * self.whole_rows >= self.thinned_rows

    @property
    def weight(self) -> int:
        """The heaviest session gives way first."""
        return max(_RECENT_WEIGHT * self.whole_rows, self.thinned_rows)


def over_limit() -> StoreError:
    message = "the store has reached --max-store-mb, and no history is left to thin: delete a session"
    return StoreError("storage_failed", message)


@dataclass(frozen=True, slots=True)
class Claim:
    """The sole right to write one session, and the state to go on from."""

    record: Record
    checkpoint: bytes
    fence: int


class Store(Protocol):
    """Every method raises StoreError, within a few seconds, if the store fails."""

    shared: bool  # with other nodes

    def check_ready(self) -> None:
        """Raise `not_ready` if the store has never been reached."""

    async def size_bytes(self) -> int: ...

    async def create(self, record: Record, checkpoint: bytes) -> bool:
        """Add a session. False, with nothing changed, if the id is taken."""

    async def record(self, session_id: str) -> Record | None: ...

    async def records(self) -> list[Record]:
        """All sessions, by id."""

    async def checkpoint(self, session_id: str) -> bytes | None:
        """The last checkpoint, for reading without a claim."""

    async def delete(self, session_id: str) -> bool:
        """Remove a session with its history and events, and end its claim. False if there is none.

        It works on a full store, and in steps that hold up no other session.
        """

    async def claim(self, session_id: str, on_lost: Callable[[], None]) -> Claim:
        """Become the session's writer until `release`.

        Raises `session_not_found`, or `session_busy` while another node holds it. `on_lost` is called,
        on the event loop, if the store learns that the claim has ended in any other way.
        """

    async def commit(self, claim: Claim, commit: Commit) -> None:
        """Write all of `commit` or none of it. The limits are applied soon after.

        Raises FencedError if the claim has ended. Rows whose keys are stored already are ignored, so a
        commit whose outcome is unknown can be repeated.
        """

    async def release(self, claim: Claim) -> None:
        """End a claim. Does nothing if it has ended."""

    async def history(self, session_id: str, start: int, stop: int, step: int, limit: int) -> list[Row]:
        """The first `limit` estimates with start <= key < stop, each `step` or more after the last."""

    async def events(self, session_id: str, after: int, limit: int) -> list[Row]:
        """The first `limit` events with a key above `after`."""

    async def close(self) -> None: ...
