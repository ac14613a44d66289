"""A session while this node computes it."""

import asyncio
import json
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Protocol, TypeVar

from chipwatch.config import SessionConfig
from chipwatch.errors import ChipwatchError
from chipwatch.protocol.api import CommandResult
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import Command
from chipwatch.protocol.results import Notice, SampleCounts
from chipwatch.server.compute.wire import JobError
from chipwatch.server.compute.worker import WorkerLostError
from chipwatch.server.counters import Counters
from chipwatch.server.engine import Engine
from chipwatch.server.gathering import Gathering
from chipwatch.server.recent_force import RecentForce
from chipwatch.server.request import Request, wrap_error
from chipwatch.storage.bus import Bus, Update
from chipwatch.storage.store import Claim, FencedError, Row, Store, StoreError

T = TypeVar("T")
log = logging.getLogger(__name__)

TURN_S = 0.004  # how long a session keeps a worker before the others get their turn
MIN_STRIDE, MAX_STRIDE = 128, 8192  # smaller pieces would only add trips to a busy machine
SAVE_EARLY_ROWS = 1000
MAX_UNSAVED_ROWS = 5000
EVENT_SAVE_S = 0.25  # how long an event waits to be stored before it is pushed regardless


class Feeder(Protocol):
    """The producer's connection, as the session sees it."""

    name: str | None
    finished: asyncio.Event

    async def is_alive(self) -> bool: ...

    def dismiss(self, reason: ChipwatchError) -> None: ...


class Session:
    def __init__(self, claim: Claim, engine: Engine, store: Store, bus: Bus, counters: Counters) -> None:
        self.id = claim.record.id
        self.claim = claim
        self.counters = counters
        self.durable_index = engine.next_index
        self.stride = 256  # samples that take about one turn
        self.producer: Feeder | None = None
        self.users = 0
        self.ended: ChipwatchError | None = None
        self.attention = asyncio.Event()  # wakes the task that saves and unloads this session
        self._engine = engine
        self._gathering = Gathering()
        self._store = store
        self._bus = bus
        self._saved_changes = engine.changes
        self._publishing = asyncio.Lock()
        self._saving = asyncio.Lock()
        self._saved = asyncio.Event()
        self._admitting = asyncio.Lock()

    @property
    def config(self) -> SessionConfig:
        return self._engine.config

    @property
    def next_index(self) -> int:
        """After the last sample that was taken, be it computed or still gathered."""
        return max(self._engine.next_index, self._gathering.next_index)

    @property
    def is_behind(self) -> bool:
        """Some samples that were taken are not computed yet."""
        return self._gathering.next_index > self._engine.next_index

    @property
    def index_offset(self) -> int:
        """The session's index less the sender's."""
        return self._engine.index_offset

    @property
    def samples(self) -> SampleCounts:
        return self._engine.samples

    @property
    def dirty(self) -> bool:
        return self._engine.changes != self._saved_changes

    @property
    def storage_failing(self) -> bool:
        return self._engine.notice is not None

    @property
    def storage_problem(self) -> str | None:
        return self._engine.notice.message if self._engine.notice else None

    def end(self, reason: ChipwatchError) -> None:
        """Stop computing, and drop whatever is not saved."""
        if self.ended is None:
            self.ended = reason
            self.attention.set()
            if self.producer is not None:
                self.producer.dismiss(reason)

    async def admit(self, feeder: Feeder) -> None:
        """Make `feeder` the producer, once the last one has finished. A live stranger is never ousted."""
        async with self._admitting:
            if (old := self.producer) is not None:
                if feeder.name is not None and feeder.name == old.name:
                    old.dismiss(ChipwatchError("superseded", "this producer has connected again"))
                elif await old.is_alive():
                    raise ChipwatchError("producer_busy", f"session {self.id} has a producer already")
                await old.finished.wait()
            await self._run(self._engine.connect)
            self._check()
            self.producer = feeder

    @property
    def room(self) -> int:
        """Only a block of fewer samples can be gathered."""
        return 0 if self._publishing.locked() else self._gathering.room

    def gather(self, block: Block) -> bool:
        """Keep a block that completes no estimate until the next `push` or `catch_up`, if there is `room`."""
        return self._gathering.add(block)

    async def push(self, block: Block) -> None:
        """Take a block of about `stride` samples or fewer, and publish what follows from it."""
        engine, offset = self._engine, self._engine.index_offset
        async with self._publishing:
            await self._compute(block)
        if engine.index_offset != offset:
            log.warning("Session %s: the sender's index has restarted or jumped, to %d", self.id, block.index)
            self.counters.sender_restarts += 1
            await self.secure()  # a resend after a crash is then told from another restart
        if len(engine.estimates) >= SAVE_EARLY_ROWS and not self.storage_failing:
            self.attention.set()
        if max(len(engine.estimates), len(engine.events)) > MAX_UNSAVED_ROWS:
            await self.secure()
            for rows in (engine.estimates, engine.events):
                while len(rows) > MAX_UNSAVED_ROWS:
                    rows.popleft()
                    self.counters.dropped_history += 1

    async def catch_up(self) -> None:
        """Compute what was gathered. Its events are published even if the caller stops waiting."""

        async def compute() -> None:
            async with self._publishing:
                await self._compute()

        if self.is_behind:
            await asyncio.shield(compute())

    async def command(self, command: Command, from_sender: bool = False) -> int:
        """Apply or queue a command. Returns the index from which it holds."""
        async with self._publishing:
            await self._compute()
            index = self.next_index if command.index is None else command.index
            await self._publish(await self._run(lambda: self._engine.command(command, from_sender)))
        return index

    async def correct(self, patch: str) -> None:
        """Go on under a patched configuration. It is read from the store, so it has to be saved."""
        if not await self.secure():
            raise StoreError("storage_failed", f"nothing was corrected. {self.storage_problem}")
        async with self._publishing:
            await self._compute()
            self._gathering = Gathering()  # the next block may not suit the new configuration
            await self._publish(await self._run(lambda: self._engine.correct(patch)))
        if not await self.secure():
            raise StoreError(
                "storage_failed",
                f"the correction is in force, but a crash would undo it. {self.storage_problem}",
            )

    async def secure(self) -> bool:
        """Save now, unless the store is known to fail. True if all so far is durable."""
        await self.catch_up()
        return not self.dirty or (not self.storage_failing and await self.save())

    async def save(self) -> bool:
        """Write the checkpoint, and the history and events that lead up to it, as one."""
        async with self._saving:
            if not self.dirty:
                return True
            try:
                snapshot = await self._run(self._engine.snapshot)
                await self._store.commit(self.claim, snapshot.commit)
            except StoreError as error:
                self._degrade(error)
                return False
            except FencedError as error:
                self.end(error)
                raise
            finally:
                self._saved.set()
            _forget(self._engine.estimates, snapshot.commit.estimates)
            _forget(self._engine.events, snapshot.commit.events)
            self._saved_changes = snapshot.changes
            self.durable_index = snapshot.next_index
            self.counters.checkpoints += 1
            if self.storage_failing:
                log.info("Session %s: the store works again", self.id)
                self._engine.notice = None
            return True

    async def answer(self, text: str) -> str | None:
        """Answer a `Request` from the bus."""
        if self.ended is not None:
            return None
        self.users += 1
        try:
            return await self._answer(Request.model_validate_json(text))
        except ChipwatchError as error:
            return wrap_error(error)
        finally:
            self.leave()

    def leave(self) -> None:
        self.users -= 1
        if not self.users:
            self.attention.set()

    async def _answer(self, request: Request) -> str:
        await self.catch_up()
        if request.command is not None:
            index = await self.command(request.command)
            return CommandResult(index=index, durable=await self.secure()).model_dump_json()
        if request.patch is not None:
            await self.correct(request.patch)
            return "null"
        if request.kind == "save":
            return json.dumps(await self.secure())
        if request.kind == "unsaved_events":
            return json.dumps(list(self._engine.events))
        if request.kind == "signal":
            return self.counters.signal(request.seconds or 0.0)
        if request.kind == "status":
            durable_index = self.durable_index
            status = await self._run(self._engine.status)
            status.durable_index = durable_index
            status.producer_connected = self.producer is not None
            return status.model_dump_json()
        return await self._engine.consult(request)

    async def _compute(self, new: Block | None = None) -> None:
        """What was gathered, and then the new block."""
        engine = self._engine
        for block in self._gathering.take(new):
            index, busy_s = engine.next_index, engine.busy_s
            try:
                updates = await self._run(partial(engine.push, block, self.durable_index))
            except ChipwatchError:
                self._gathering = Gathering()  # nobody is to wait for these samples
                raise
            if (taken := min(len(block), engine.next_index - index)) > 0:
                self._gathering.begin_after(block, engine.next_index, engine.config)
                self._keep_recent(block, taken)
            self._account(taken, engine.busy_s - busy_s)
            await self._publish(updates)

    def _keep_recent(self, block: Block, taken: int) -> None:
        recent, signal = self.counters.recent_force, self.config.signal
        if recent is None or (recent.signal is not signal and recent.signal != signal):
            recent = self.counters.recent_force = RecentForce(signal)
        recent.add(
            self._engine.next_index - taken, block.forces if taken == len(block) else block.forces[:, -taken:]
        )

    async def _run(self, call: Callable[[], Awaitable[T]]) -> T:
        self._check()
        try:
            return await call()
        except WorkerLostError as error:
            self.end(error)
            raise
        except JobError as error:
            self._check()  # an earlier call has met the same fault
            # The pipeline may be half updated, so its state must never be saved.
            log.exception("Session %s failed, and goes back to sample %d", self.id, self.durable_index)
            self.counters.failures += 1
            message = f"session {self.id} failed ({error}) and is back at sample {self.durable_index}"
            self.counters.failure = Notice(code="session_failed", message=message)
            failure = ChipwatchError("session_failed", message)
            self.end(failure)
            raise failure from error

    def _check(self) -> None:
        if self.ended is not None:
            raise ChipwatchError(self.ended.code, self.ended.message)

    def _account(self, samples: int, busy_s: float) -> None:
        self.counters.signal_s += samples / self.config.signal.sample_rate_hz
        self.counters.busy_s += busy_s
        if busy_s > 2 * TURN_S:
            self.stride = max(self.stride // 2, MIN_STRIDE)
        elif busy_s < TURN_S and 2 * samples >= self.stride:
            self.stride = min(self.stride * 2, MAX_STRIDE)

    async def _publish(self, updates: list[Update]) -> None:
        if self._engine.events and any(update.events for update in updates):
            await self._await_saved_events()
        for update in updates:
            self._bus.publish(update)
            for event in map(json.loads, update.events):
                log.info(
                    "Session %s: %s at %.2f s. %s", self.id, event["kind"], event["time_s"], event["message"]
                )

    async def _await_saved_events(self) -> None:
        """An event that was pushed but lost in a crash would leave its number to another."""
        try:
            async with asyncio.timeout(EVENT_SAVE_S):
                while self._engine.events and not self.storage_failing and self.ended is None:
                    self._saved.clear()
                    self.attention.set()
                    await self._saved.wait()
        except TimeoutError:
            log.debug("Session %s: pushing an event before it is stored", self.id)

    def _degrade(self, error: StoreError) -> None:
        self.counters.checkpoint_failures += 1
        if not self.storage_failing:
            log.warning("Session %s: %s. Identification goes on, unsaved", self.id, error)
        message = f"Nothing after sample {self.durable_index} is saved, because {error}."
        self._engine.notice = Notice(code="storage_failed", message=message)


def _forget(unsaved: deque[Row], saved: Sequence[Row]) -> None:
    while saved and unsaved and unsaved[0].key <= saved[-1].key:
        unsaved.popleft()
