"""The connection to NATS. It comes back by itself, and while it is down every call fails at once.

The library's own reconnection would queue writes during an outage, and gives up after some errors.
"""

import asyncio
import itertools
import logging
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from ssl import SSLContext
from typing import TypeVar

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.js.errors import APIError

from chipwatch.addresses import Address, with_advice
from chipwatch.background import Tasks, Trouble, wait_for
from chipwatch.storage.store import StoreError

T = TypeVar("T")
log = logging.getLogger(__name__)

TIMEOUT_S = 2.0
_RETRY_S = 0.5
_SETTLING_LOOKS = 40
_CLOSE_S = 0.25
_FAILURES = (nats.errors.Error, OSError)

Handler = Callable[[Msg], Awaitable[None]]


def token(session_id: str) -> str:
    """An id as one token of a subject, where a dot would divide it."""
    return re.sub(rb"[^\w-]", lambda found: b"=%02X" % found[0][0], session_id.encode()).decode()


def failure(cause: object) -> StoreError:
    if isinstance(cause, APIError):
        cause = cause.description or "JetStream does not answer; is it enabled?"
    elif isinstance(cause, TimeoutError):
        cause = "no answer in time"
    return StoreError("storage_failed", with_advice(f"NATS failed: {str(cause).removeprefix('nats: ')}"))


@dataclass(slots=True)
class _Interest:
    handler: Handler
    users: int = 0
    subscription: Subscription | None = None


class Link:
    """`prepare` runs on each new connection, and raises StoreError to refuse it."""

    def __init__(
        self,
        addresses: Sequence[Address],
        tls: SSLContext | None,
        prepare: Callable[[Client], Awaitable[None]],
    ) -> None:
        self.connections = 0  # so far
        self.problem = failure("not connected yet")
        self._addresses = addresses
        self._tls = tls
        self._prepare = prepare
        self._client: Client | None = None
        self._suspect = False  # a call has timed out, and the server has not answered a ping since
        self._check = asyncio.Event()
        self._tried = asyncio.Event()
        self._interests: dict[str, _Interest] = {}
        self._tasks = Tasks()
        self._trouble = Trouble(log)

    async def open(self) -> None:
        """Waits a moment for the first attempt, so that a store in a newer format stops the start."""
        self._tasks.start(self._keep_connected())
        await wait_for(self._tried, 1.0)
        if self.problem.code == "store_newer":
            await self.close()
            raise self.problem

    async def close(self) -> None:
        await self._tasks.stop()

    @property
    def part_bytes(self) -> int:
        """What safely fits one message, headers and all."""
        return min(self._client.max_payload if self._client else 2**20, 2**20) // 2

    async def call(self, request: Callable[[Client], Awaitable[T]], server_answers: bool = True) -> T:
        """Raises StoreError. If the server itself fails to answer, further calls wait for no timeout."""
        client = self._client
        if client is None or not client.is_connected or self._suspect:
            raise self.problem
        task = asyncio.current_task()
        assert task is not None
        cancellations = task.cancelling()
        try:
            async with asyncio.timeout(TIMEOUT_S):
                return await request(client)
        except _FAILURES as error:
            if isinstance(error, TimeoutError) and server_answers and client is self._client:
                self._suspect, self.problem = True, failure(error)
                self._check.set()
            raise failure(error) from None
        finally:
            if task.cancelling() > cancellations:  # the library has swallowed it, perhaps
                raise asyncio.CancelledError

    async def settle(self) -> None:
        """After a call has timed out: wait until it is known whether the server answers at all."""
        for _ in range(_SETTLING_LOOKS):
            if self._suspect and self._client is not None:
                await asyncio.sleep(TIMEOUT_S / _SETTLING_LOOKS)

    @asynccontextmanager
    async def subscribed(self, subject: str, handler: Handler) -> AsyncIterator[None]:
        """In force on entry, if the server can be reached. A subject's users share the first handler."""
        interest = self._interests.setdefault(subject, _Interest(handler))
        interest.users += 1
        try:
            with suppress(StoreError):
                if interest.users == 1 and (client := self._client) is not None:
                    with suppress(*_FAILURES):
                        interest.subscription = await client.subscribe(subject, cb=handler)
                await self.call(lambda client: client.flush())
            yield
        finally:
            interest.users -= 1
            if not interest.users:
                del self._interests[subject]
                if interest.subscription is not None:
                    with suppress(*_FAILURES):
                        await interest.subscription.unsubscribe()

    async def _keep_connected(self) -> None:
        for address in itertools.cycle(self._addresses):
            client = Client()
            try:
                await self._connect(client, address)
                log.info("NATS: connected to %s", address)
                self._trouble.clear()
                await self._watch(client)
            except Exception as error:
                self.problem = error if isinstance(error, StoreError) else failure(error)
            finally:
                self._client = None
                self._tried.set()
                with suppress(Exception):
                    async with asyncio.timeout(_CLOSE_S):
                        await client.close()
            where = ", ".join(map(str, self._addresses))
            self._trouble.report(f"{self.problem} ({where}). Trying again")
            await asyncio.sleep(_RETRY_S / len(self._addresses))

    async def _connect(self, client: Client, address: Address) -> None:
        causes: list[Exception] = []

        async def on_error(error: Exception) -> None:
            causes[:] = [error]
            if client is self._client and not isinstance(error, nats.errors.UnexpectedEOF):
                self._trouble.report(str(failure(error)))

        async def on_close() -> None:
            if client is self._client:
                self.problem = failure("the connection was lost")
                self._check.set()

        try:
            await client.connect(
                str(address),
                user=address.username if address.password is not None else None,
                password=address.password,
                token=address.username if address.password is None else None,
                tls=self._tls if address.scheme == "tls" else None,
                name="chipwatch",
                no_echo=True,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                ping_interval=int(TIMEOUT_S),
                flush_timeout=TIMEOUT_S,
                error_cb=on_error,
                closed_cb=on_close,
            )
        except nats.errors.NoServersError as error:
            raise failure(causes[0] if causes else error) from None
        async with asyncio.timeout(5 * TIMEOUT_S):
            await self._prepare(client)
        self._client, self._suspect = client, False
        self.connections += 1
        for subject, interest in list(self._interests.items()):
            interest.subscription = await client.subscribe(subject, cb=interest.handler)
        self._tried.set()

    async def _watch(self, client: Client) -> None:
        """Raises once the connection is of no more use."""
        while client.is_connected:
            await wait_for(self._check, TIMEOUT_S)
            if self._suspect:
                await client.flush(int(TIMEOUT_S))
                self._suspect = False
        raise failure("the connection was lost")
