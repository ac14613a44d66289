"""Leases: messages that NATS removes unless they are renewed. No node's clock decides another's."""

import asyncio
import time
from contextlib import suppress

from chipwatch.background import Tasks
from chipwatch.storage.leader import Work
from chipwatch.storage.nats.link import Link
from chipwatch.storage.nats.streams import LEASES, STATE, Layout, Stream
from chipwatch.storage.store import StoreError

_RENEWALS = 5  # in a lease's life


class Lease:
    def __init__(self, link: Link, layout: Layout, key: str) -> None:
        self._stream = Stream(link, LEASES)
        self._layout = layout
        self._key = key
        self._revision = 0
        self._until = 0.0

    @property
    def fresh(self) -> bool:
        """It cannot have expired yet."""
        return time.monotonic() < self._until

    async def exists(self) -> bool:
        return await self._stream.get(self._key) is not None

    async def renew(self) -> bool:
        """Take it if it is free, or extend it. False if it is another's, or has lapsed since."""
        asked_at = time.monotonic()
        self._revision = await self._stream.replace(self._key, b"", self._revision) or 0
        self._until = asked_at + self._layout.lease_s if self._revision else 0.0
        return bool(self._revision)

    async def seize(self) -> None:
        """Write a lease that only this node uses, whatever became of it. It is not fresh until renewed."""
        self._revision = await self._stream.append(self._key, b"")

    def doubt(self) -> None:
        self._until = 0.0

    async def rest(self) -> None:
        await asyncio.sleep(self._layout.lease_s / _RENEWALS)

    async def give_up(self) -> None:
        """Spares a successor's."""
        self._until = 0.0
        await self._stream.purge(self._key, before=self._revision + 1)

    async def revoke(self) -> None:
        self._until = 0.0
        await self._stream.purge(self._key)


class ElectedLeader:
    """Whichever node holds the lease leads."""

    def __init__(self, link: Link, layout: Layout, name: str) -> None:
        self._lease = Lease(link, layout, f"duty.{name}")
        self._state = Stream(link, STATE)
        self._key = f"notes.{name}"

    async def lead(self, work: Work) -> None:
        lease = self._lease
        try:
            while True:
                await self._renew()
                if lease.fresh:
                    async with Tasks() as tasks:
                        tasks.start(work())
                        while lease.fresh:
                            await lease.rest()
                            await self._renew()
                await lease.rest()
        finally:
            with suppress(StoreError):
                await lease.give_up()

    async def _renew(self) -> None:
        with suppress(StoreError):
            await self._lease.renew()

    async def read(self) -> bytes | None:
        found = await self._state.get(self._key)
        return found.data if found else None

    async def write(self, notes: bytes) -> None:
        if self._lease.fresh:
            await self._state.append(self._key, notes)
