"""The JetStream streams, their format, and the few operations that the store is built from."""

from functools import partial
from typing import Any, NamedTuple

from nats.aio.client import Client
from nats.js import api
from nats.js.errors import APIError, NotFoundError

from chipwatch.storage.nats.link import TIMEOUT_S, Link
from chipwatch.storage.store import StoreError

FORMAT = 1
LEASE_S = 5.0

STATE, LEASES, CHECKPOINTS, HISTORY = "state", "leases", "checkpoints", "history"

_PURGED_AT_ONCE = 500  # messages; about 20 MB of history
_FORMAT_KEY = "chipwatch_format"
_WRONG_LAST_SEQUENCE = (10071, 10164)  # the second, from a cluster with a write under way
_NO_MESSAGE, _NAME_IN_USE = 10037, 10058


class Stored(NamedTuple):
    seq: int  # the message's revision
    data: bytes


def too_new(found: object) -> StoreError:
    message = f"the store in NATS has format {found}, from a newer Chipwatch: upgrade this one"
    return StoreError("store_newer", message)


def stream_name(stream: str) -> str:
    return f"CHIPWATCH_{stream.upper()}"


class Layout:
    """Creates what is missing. What exists is left as its first node, or an administrator, made it."""

    def __init__(self, replicas: int = 1, lease_s: float = LEASE_S) -> None:
        self.lease_s = lease_s
        self._replicas = replicas

    async def prepare(self, client: Client) -> None:
        await self._ensure(client, STATE, max_msgs_per_subject=1)
        await self._ensure(client, CHECKPOINTS)
        await self._ensure(client, HISTORY)
        # A compare-and-set drops a message's own time to live, so that of the stream ends a lease.
        leases = await self._ensure(client, LEASES, max_msgs_per_subject=1, max_age=self.lease_s)
        self.lease_s = leases.max_age or self.lease_s

    async def _ensure(self, client: Client, stream: str, **limits: Any) -> api.StreamConfig:
        manager, name = client.jsm(timeout=2 * TIMEOUT_S), stream_name(stream)
        try:
            info = await manager.stream_info(name)
        except NotFoundError:
            config = api.StreamConfig(
                name=name,
                subjects=[f"chipwatch.{stream}.>"],
                storage=api.StorageType.FILE,
                num_replicas=self._replicas,
                metadata={_FORMAT_KEY: str(FORMAT)},
                **limits,
            )
            try:
                info = await manager.add_stream(config)
            except APIError as error:
                if error.err_code != _NAME_IN_USE:
                    raise
                info = await manager.stream_info(name)
        found = (info.config.metadata or {}).get(_FORMAT_KEY)
        if found is None:
            message = (
                f"the stream {name} has no format mark: it is not Chipwatch's, or NATS is older than 2.10"
            )
            raise StoreError("storage_failed", message)
        if found != str(FORMAT):
            raise too_new(found)
        return info.config


class Stream:
    """Keys are subjects below the stream's prefix. Reads go to its leader, so they are never out of date."""

    def __init__(self, link: Link, stream: str) -> None:
        self._link = link
        self._name = stream_name(stream)
        self._prefix = f"chipwatch.{stream}."

    async def append(self, key: str, data: bytes) -> int:
        subject = self._prefix + key
        return (await self._link.call(lambda client: client.jetstream().publish(subject, data))).seq

    async def replace(self, key: str, data: bytes, last: int) -> int | None:
        """Compare and set. None unless the key's revision is `last`, which is 0 where there is none."""

        async def request(client: Client) -> int | None:
            headers = {api.Header.EXPECTED_LAST_SUBJECT_SEQUENCE.value: str(last)}
            try:
                return (await client.jetstream().publish(self._prefix + key, data, headers=headers)).seq
            except APIError as error:
                if error.err_code in _WRONG_LAST_SEQUENCE:
                    return None
                raise

        return await self._link.call(request)

    async def get(self, key: str, seq: int | None = None) -> Stored | None:
        """The key's last message, or that with `seq`."""
        subject = self._prefix + key

        async def request(client: Client) -> Stored | None:
            try:
                found = await client.jsm().get_msg(self._name, seq, None if seq else subject)
            except NotFoundError as error:
                if error.err_code == _NO_MESSAGE:
                    return None
                raise
            return Stored(found.seq or 0, found.data or b"") if found.subject == subject else None

        return await self._link.call(request)

    async def keys(self, pattern: str) -> list[str]:
        info = await self._link.call(
            lambda client: client.jsm().stream_info(self._name, self._prefix + pattern)
        )
        return [subject.removeprefix(self._prefix) for subject in info.state.subjects or ()]

    async def size_bytes(self) -> int:
        return (await self._link.call(lambda client: client.jsm().stream_info(self._name))).state.bytes

    async def purge_in_steps(self, key: str) -> None:
        """The stream takes no message while it purges."""
        subject = self._prefix + key
        info = await self._link.call(lambda client: client.jsm().stream_info(self._name, subject))
        for keep in range((info.state.subjects or {}).get(subject, 0) - _PURGED_AT_ONCE, 0, -_PURGED_AT_ONCE):
            await self._link.call(partial(self._keep_only, subject, keep))
        await self.purge(key)

    async def _keep_only(self, subject: str, count: int, client: Client) -> None:
        await client.jsm().purge_stream(self._name, subject=subject, keep=count)

    async def purge(self, key: str, before: int | None = None) -> None:
        """Remove the key's messages: all, or those with a `seq` below `before`."""
        if before is None or before > 1:  # NATS takes 0 and 1 to mean all
            subject = self._prefix + key
            await self._link.call(lambda client: client.jsm().purge_stream(self._name, before, subject))
