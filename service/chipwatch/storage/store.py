"""The storage interface. A store keeps text and bytes, and knows nothing of what they mean."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from chipwatch.errors import ChipwatchError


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


@dataclass(frozen=True, slots=True)
class Claim:
    """The sole right to write one session, and the state to go on from."""

    record: Record
    checkpoint: bytes
    fence: int


class Store(Protocol):
    """Every method raises StoreError, within a few seconds, if the store fails."""

    async def create(self, record: Record, checkpoint: bytes) -> bool:
        """Add a session. False, with nothing changed, if the id is taken."""

    async def record(self, session_id: str) -> Record | None: ...

    async def records(self) -> list[Record]:
        """All sessions, by id."""

    async def checkpoint(self, session_id: str) -> bytes | None:
        """The last checkpoint, for reading without a claim."""

    async def delete(self, session_id: str) -> bool:
        """Remove a session with its history and events, and end its claim. False if there is none."""

    async def claim(self, session_id: str, on_lost: Callable[[], None]) -> Claim:
        """Become the session's writer until `release`.

        Raises `session_not_found`, or `session_busy` while another node holds it. `on_lost` is called,
        on the event loop, if the store learns that the claim has ended in any other way.
        """

    async def commit(self, claim: Claim, commit: Commit) -> None:
        """Write all of `commit` or none of it, and apply the retention limit.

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
