"""A session's head: the one message whose compare-and-set makes a commit, a claim or a deletion."""

import json
from typing import Self

from pydantic import BaseModel

from chipwatch.storage.nats.link import token
from chipwatch.storage.nats.log import Spine
from chipwatch.storage.nats.streams import too_new
from chipwatch.storage.store import Extent, Record, StoreError

# Format 2 adds `thinned`. A head keeps format 1 until it needs that, so that nodes can be upgraded in turn.
FORMAT = 2


def head_key(session_id: str) -> str:
    return f"head.{token(session_id)}"


def damaged(what: str) -> StoreError:
    return StoreError("store_damaged", f"the store in NATS is damaged: {what}")


class Head(BaseModel, frozen=True):
    format: int = 1
    id: str
    life: str  # random, so that a namesake shares no subject with it
    config: str
    created_at: float
    status: str
    checkpoint: list[int] = []  # the `seq` of each part
    estimates: Spine = Spine()
    thinned: Spine = Spine()  # the estimates before those
    events: Spine = Spine()
    owner: int | None = None  # the fence of the claim, which also names its lease
    deleted: bool = False  # while its messages are being removed

    @classmethod
    def parse(cls, key: str, data: bytes) -> Self:
        try:
            fields = json.loads(data)
            if fields["format"] > FORMAT:
                raise too_new(fields["format"])
            return cls.model_validate(fields)
        except (ValueError, KeyError, TypeError):
            raise damaged(f"{key} cannot be read") from None

    @property
    def key(self) -> str:
        """Of its checkpoint, and the stem of its estimates' and events'."""
        return f"{token(self.id)}.{self.life}"

    @property
    def record(self) -> Record:
        return Record(self.id, self.config, self.created_at, self.status)

    @property
    def extent(self) -> Extent:
        return Extent(self.estimates.spare_rows, self.thinned.spare_rows)

    def changed(self, **fields: object) -> Self:
        return self.model_copy(update=fields)
