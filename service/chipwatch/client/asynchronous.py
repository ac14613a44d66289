"""The client for asyncio. The synchronous one runs this on a thread."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ValidationError

from chipwatch.client.errors import ServiceError
from chipwatch.client.producer import BUFFER_BYTES, AsyncProducer, validated
from chipwatch.client.subscription import AsyncSubscription
from chipwatch.client.transport import Transport, session_path
from chipwatch.config import SessionConfig
from chipwatch.errors import InputError
from chipwatch.protocol.api import CommandResult, EventPage, HistoryPage, SessionInfo, SessionList
from chipwatch.protocol.commands import CutChange, PredictRequest, ToolChange
from chipwatch.protocol.life import Life, Lives
from chipwatch.protocol.results import Estimate, Event, Prediction, Profile

M = TypeVar("M", bound=BaseModel)

DEFAULT_URL = "http://127.0.0.1:8000"


class AsyncClient:
    """`url` may list the addresses of several nodes. `ca_file` holds the certificates to trust.

    `lenient_ca` accepts home-made ones that lack an extension, as Python did before 3.13.
    """

    def __init__(
        self,
        url: str | Sequence[str] = DEFAULT_URL,
        token: str | None = None,
        *,
        ca_file: str | Path | None = None,
        lenient_ca: bool = False,
    ) -> None:
        self._transport = Transport(url, token, ca_file, lenient_ca)
        self._subscriptions: list[AsyncSubscription] = []

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        for subscription in self._subscriptions:
            await subscription.close()
        await self._transport.close()

    async def wait_ready(
        self, timeout_s: float = 120.0, progress: Callable[[str], None] | None = None
    ) -> None:
        """Wait until the service answers and has compiled its kernels. `progress` is told why not yet."""
        deadline = time.monotonic() + timeout_s
        while True:
            try:
                await self._transport.request("GET", "/readyz", answer_s=3)
                return
            except ServiceError as error:
                if not error.transient or time.monotonic() > deadline:
                    raise
                if progress is not None:
                    progress(error.message)
            await asyncio.sleep(0.1)

    async def create_session(self, id: str | None, config: SessionConfig | Mapping[str, Any]) -> SessionInfo:
        """Succeeds if the session exists with the same configuration. With None, an id is generated."""
        body = validated(SessionConfig, config)
        if id is None:
            return await self._call(SessionInfo, "POST", "/v1/sessions", body)
        return await self._call(SessionInfo, "PUT", session_path(id), body)

    async def correct_session(self, id: str, patch: Mapping[str, Any]) -> SessionInfo:
        """Mend the configuration, as in `{"cut": {"axial_depth_mm": 2}}`. None resets a key."""
        try:
            content = json.dumps(dict(patch), allow_nan=False)
        except (TypeError, ValueError) as error:
            raise InputError("invalid_request", f"patch: must be plain JSON values ({error})") from None
        headers = {"Content-Type": "application/merge-patch+json"}
        body = await self._transport.request("PATCH", session_path(id), content=content, headers=headers)
        return self._parsed(SessionInfo, body)

    async def sessions(self) -> list[SessionInfo]:
        return (await self._call(SessionList, "GET", "/v1/sessions")).items

    async def session(self, id: str) -> SessionInfo:
        return await self._call(SessionInfo, "GET", session_path(id))

    async def delete_session(self, id: str) -> None:
        await self._transport.request("DELETE", session_path(id))

    async def coefficients(self, id: str) -> Estimate:
        """The current estimate, covering every acknowledged sample."""
        return await self._call(Estimate, "GET", f"{session_path(id)}/coefficients")

    async def history(
        self, id: str, *, start: int = 0, stop: int | None = None, max_points: int | None = None
    ) -> AsyncIterator[Estimate]:
        """The published estimates with start <= index < stop, thinned to `max_points` if given."""
        at: int | None = start
        while at is not None:
            path = f"{session_path(id)}/history"
            page = await self._call(HistoryPage, "GET", path, start=at, stop=stop, max_points=max_points)
            for estimate in page.items:
                yield estimate
            at = page.next_start

    async def events(self, id: str, *, after: int = 0) -> AsyncIterator[Event]:
        at: int | None = after
        while at is not None:
            page = await self._call(EventPage, "GET", f"{session_path(id)}/events", after=at)
            for event in page.items:
                yield event
            at = page.next_after

    async def profile(self, id: str) -> Profile | None:
        body = await self._transport.request("GET", f"{session_path(id)}/profile")
        return None if body == b"null" else self._parsed(Profile, body)

    async def predict(self, id: str, **conditions: Any) -> Prediction:
        """`conditions` are those of a cut, and optionally `peak_limit_n`."""
        body = validated(PredictRequest, conditions)
        return await self._call(Prediction, "POST", f"{session_path(id)}/predict", body)

    async def change_cut(self, id: str, *, index: int | None = None, **conditions: Any) -> CommandResult:
        """For programs other than the producer, whose own `change_cut` is exact to the sample."""
        body = validated(CutChange, {**conditions, "index": index})
        return await self._call(CommandResult, "POST", f"{session_path(id)}/cut", body)

    async def change_tool(self, id: str, *, index: int | None = None, **change: Any) -> CommandResult:
        body = validated(ToolChange, {**change, "index": index})
        return await self._call(CommandResult, "POST", f"{session_path(id)}/tool-change", body)

    async def lives(self, id: str) -> list[Life]:
        """Those that worn-out tools have taught, and those that were added."""
        return (await self._call(Lives, "GET", f"{session_path(id)}/lives")).items

    async def add_life(self, id: str, life: Life | Mapping[str, Any]) -> CommandResult:
        return await self._call(CommandResult, "POST", f"{session_path(id)}/lives", validated(Life, life))

    async def forget_lives(self, id: str) -> CommandResult:
        return await self._call(CommandResult, "DELETE", f"{session_path(id)}/lives")

    def subscribe(
        self, id: str, *, after: int | None = None, timeout_s: float | None = None
    ) -> AsyncSubscription:
        """New estimates and events, and first the stored events above `after`.

        It reconnects for ever, or gives up after an outage of `timeout_s`.
        """
        subscription = AsyncSubscription(self._transport, id, after, timeout_s)
        self._subscriptions = [*(each for each in self._subscriptions if not each._closed), subscription]
        return subscription

    def producer(
        self,
        id: str,
        *,
        buffer_bytes: int = BUFFER_BYTES,
        wait_when_full: bool = False,
        timeout_s: float = 60.0,
    ) -> AsyncProducer:
        """While the service is away, samples are buffered. A full buffer loses its oldest as a counted gap.

        With `wait_when_full`, as suits a file, `send` waits instead. Whatever waits gives up once
        the service has answered nothing for `timeout_s`.
        """
        return AsyncProducer(self._transport, id, buffer_bytes, wait_when_full, timeout_s)

    async def _call(
        self, model: type[M], method: str, path: str, body: BaseModel | None = None, **query: int | None
    ) -> M:
        options: dict[str, Any] = {
            "params": {key: value for key, value in query.items() if value is not None}
        }
        if body is not None:
            options["json"] = body.model_dump(mode="json", exclude_unset=True)
        return self._parsed(model, await self._transport.request(method, path, **options))

    def _parsed(self, model: type[M], body: bytes) -> M:
        try:
            # A newer service may know more of a configuration than this client does.
            return model.model_validate_json(body, extra="ignore")
        except ValidationError:
            message = f"{self._transport.address} did not answer as a Chipwatch service does"
            raise ServiceError("bad_response", message) from None
