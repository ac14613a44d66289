"""What the broker has been told. The events themselves wait in the store, so an outage costs no memory."""

import json
import logging
import secrets
from typing import Self

from pydantic import BaseModel, Field

from chipwatch.background import Trouble
from chipwatch.protocol.api import SessionInfo
from chipwatch.server.sessions import Sessions
from chipwatch.storage.leader import Leader
from chipwatch.storage.store import StoreError

log = logging.getLogger(__name__)

FORMAT = 1


class Entry(BaseModel):
    created_at: float  # tells a session from an earlier one with the same id
    seq: int = Field(0, ge=0)  # of the last event that the broker has acknowledged


class _Notes(BaseModel):
    format: int = FORMAT
    identity: str = Field(default_factory=lambda: secrets.token_hex(8))
    sessions: dict[str, Entry] = {}


class Ledger:
    """A session is entered before anything of it is retained, and struck once that is cleared."""

    def __init__(self, leader: Leader, notes: _Notes, saved: bytes | None) -> None:
        self.identity = notes.identity
        self.entries = notes.sessions
        self._leader = leader
        self._notes = notes
        self._saved = saved
        self._trouble = Trouble(log)

    @classmethod
    async def load(cls, leader: Leader, sessions: Sessions, started_at: float) -> Self:
        """On first use, the events from before `started_at` count as sent: old alarms are no news."""
        saved = await leader.read()
        notes = _Notes() if saved is None else _parse(saved)
        if saved is None:
            for info in await sessions.infos():
                if info.created_at < started_at:
                    notes.sessions[info.id] = Entry(created_at=info.created_at, seq=info.event_count)
        return cls(leader, notes, saved)

    def entry(self, info: SessionInfo) -> Entry:
        entry = self.entries.get(info.id)
        if entry is None or entry.created_at != info.created_at:
            entry = self.entries[info.id] = Entry(created_at=info.created_at)
        entry.seq = min(
            entry.seq, info.event_count
        )  # a crash took unsaved events, and their numbers are free
        return entry

    async def save(self) -> None:
        """A failure only means that some events are sent again after a restart."""
        if (data := self._notes.model_dump_json().encode()) != self._saved:
            try:
                await self._leader.write(data)
            except StoreError as error:
                self._trouble.report(f"MQTT: events may be repeated after a restart, because {error}")
            else:
                self._saved = data
                self._trouble.clear()


def _parse(saved: bytes) -> _Notes:
    try:
        if (found := json.loads(saved)["format"]) > FORMAT:
            message = (
                f"its record of sent events has format {found}, from a newer Chipwatch: upgrade this one"
            )
            raise StoreError("store_newer", message)
        return _Notes.model_validate_json(saved)
    except (ValueError, KeyError, TypeError):
        log.warning("MQTT: the record of sent events is damaged, so all stored events are sent again")
        return _Notes()
