"""A running sink: its queue, the task that empties it, and what happens when it falls behind."""

from __future__ import annotations

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NamedTuple

from streampipe.batch import Batch, Schema
from streampipe.component.account import Account
from streampipe.component.context import Context
from streampipe.component.sink import ReaderGone, Sink, SinkSpec
from streampipe.component.state import State
from streampipe.runtime.graph import Node
from streampipe.runtime.stages import Stage

# Room for the results of a window to wait while the first of them are written.
_QUEUE_BATCHES = 4
# A sink that sheds cannot make a burst wait, so it gets more room, but only for a moment.
_BURST_BATCHES, _BURST_ROWS, _BURST_SECONDS = 64, 1 << 18, 1.0
# How long a checkpoint waits for a sink that sheds.
_SAVE_SECONDS = 0.1


class _Rows(NamedTuple):
    batch: Batch
    origin: str
    queued_at: float


class _Call(NamedTuple):
    step: Callable[[], Awaitable[None]]
    may_take_long: bool


class SinkStage(Stage):
    """One task makes every call to the sink, in order, so that any of them can be given up on."""

    def __init__(self, node: Node, context: Context, account: Account, sink: Sink) -> None:
        super().__init__(node, context, account)
        self.sink = sink
        self.sheds = False
        self.gone = False
        """Whether its reader has left."""
        self.abandoned = False
        """Whether the run has stopped waiting for it."""
        self._queue: deque[_Rows | _Call] = deque()
        self._batches = self.unwritten = self._undelivered = 0
        self._changed = asyncio.Event()
        self._busy_since: float | None = None
        self._stalled = self._expendable = self._released = self._saving = False
        self._saved: tuple[State, int] | None = None  # with the rows that had gone out by then
        self._limit: asyncio.Timeout | None = None
        self.redefine(node, context)

    async def open(self) -> None:
        with self.blamed():
            await self.sink.open()

    async def close(self) -> None:
        with self.blamed():
            await self.sink.close()

    def redefine(self, node: Node, described: Context) -> None:
        assert isinstance(node.spec, SinkSpec)
        self.node, self.sheds = node, node.spec.when_full == "drop_oldest"
        self._expendable = False
        hidden = Schema.union(described.inputs.values()).on_demand
        self._hidden = hidden - {use.column for use in node.spec.uses()}

    @property
    def is_full(self) -> bool:
        return self._batches > _QUEUE_BATCHES and not self.sheds

    @property
    def is_settled(self) -> bool:
        return not self._queue and self._busy_since is None

    @property
    def holds_up_run(self) -> bool:
        return self._stalled and not (self.sheds or self.abandoned)

    def busy_for(self) -> float:
        return 0.0 if self._busy_since is None else time.monotonic() - self._busy_since

    def accept(self, batch: Batch, origin: str) -> None:
        if not self._hidden.isdisjoint(batch.columns):
            batch = batch.select(name for name in batch.columns if name not in self._hidden)
        self.unwritten += len(batch)
        self._batches += 1
        self._put(_Rows(batch, origin, time.monotonic()))
        self._shed()

    def call(self, step: Callable[[], Awaitable[None]], may_take_long: bool = False) -> None:
        """Have its task do `step` after all that is queued."""
        self._put(_Call(step, may_take_long))

    async def _until(self, condition: Callable[[], object]) -> None:
        while not condition():
            self._changed.clear()
            await self._changed.wait()

    async def has_room(self) -> None:
        await self._until(lambda: not self.is_full)

    async def settled(self) -> None:
        await self._until(lambda: self.is_settled)

    def start_shedding(self) -> None:
        self.sheds = True
        self._changed.set()

    def abandon_if_it_stalls(self) -> None:
        self._expendable = True
        if self._stalled:
            self.abandon()

    def abandon(self) -> None:
        """Cancel the call in progress. What it has not written counts as undelivered."""
        if not self.abandoned:
            self.abandoned = True
            if self._limit:
                self._limit.reschedule(0)

    def release(self) -> None:
        """Its task ends once the queue is empty."""
        self._released = True
        self._changed.set()

    def shortfall(self) -> str:
        """What an abandoned sink failed to do."""
        if not self._undelivered:
            return "gave up waiting for it to finish, so its last rows may not have been delivered"
        return f"gave up waiting for it, and up to {self._undelivered:,} rows were not delivered"

    async def drain(self, on_gone: Callable[[], None]) -> None:
        with self.blamed():
            while self._queue or not self._released:
                await self._until(lambda: self._queue or self._released)
                self._shed()
                if self._queue:
                    await self._handle(self._queue.popleft(), on_gone)
                    self._changed.set()

    def problem(self) -> str | None:
        if self.abandoned:
            return "the run has given up on it"
        if self._stalled:
            return f"it has been blocked for {self.busy_for():.0f} s"
        return super().problem()

    def report(self) -> dict[str, Any]:
        self._count_sent()
        figures = {"held": self.unwritten, "queue": min(self._batches, self._capacity())}
        return super().report() | figures | {"gauges": self.sink.gauges()}

    def begin_save(self) -> None:
        if not self._saving:
            self._saving = True
            self.call(self._save)

    async def finish_save(self) -> None:
        """A sink that sheds must not hold the others up, so an earlier state may have to do."""
        patience = _SAVE_SECONDS if self.sheds and self._saved and not self._expendable else None
        waiting = asyncio.create_task(self.settled())
        try:
            await asyncio.wait([waiting], timeout=patience)
        finally:
            waiting.cancel()

    async def save(self) -> State:
        return self._saved and self._saved[0]

    def saved_account(self) -> dict[str, Any]:
        """Rows that came after its saved state are lost if the run resumes from here."""
        account = Account()
        account.restore(self.account.save())
        left = account.received - account.dropped.total()
        account.sent = min(self._saved[1], left) if self._saved else left - self.unwritten
        account.drop("queue_full", left - account.sent)
        return account.save()

    def restore(self, state: State) -> None:
        self.sink.restore(state)

    async def _save(self) -> None:
        self._saved = await self.sink.save(), self._count_sent()
        self._saving = False

    def _count_sent(self) -> int:
        account = self.account
        account.sent = account.received - self.unwritten - account.dropped.total()
        return account.sent

    def _capacity(self) -> int:
        return _BURST_BATCHES if self.sheds else _QUEUE_BATCHES

    def _put(self, item: _Rows | _Call) -> None:
        self._queue.append(item)
        self._changed.set()

    def _shed(self) -> None:
        while self.sheds and self._batches > _QUEUE_BATCHES:
            place, oldest = next(
                (place, item) for place, item in enumerate(self._queue) if isinstance(item, _Rows)
            )
            fits = self._batches <= _BURST_BATCHES and self.unwritten <= _BURST_ROWS
            if fits and time.monotonic() - oldest.queued_at < _BURST_SECONDS:
                return
            del self._queue[place]
            self._batches -= 1
            self.unwritten -= len(oldest.batch)
            self.account.drop("queue_full", len(oldest.batch))
            self.context.warn("it cannot keep up, so its oldest rows are dropped", topic="shed")

    async def _handle(self, item: _Rows | _Call, on_gone: Callable[[], None]) -> None:
        if isinstance(item, _Call):
            await self._attempt(item, on_gone)
            return
        self._batches -= 1
        self._changed.set()
        write, rows = partial(self.sink.write, item.batch, item.origin), len(item.batch)
        if not await self._attempt(_Call(write, may_take_long=False), on_gone):
            self.account.drop("reader_gone" if self.gone else "undelivered", rows)
            self._undelivered += rows
        self.unwritten -= rows

    async def _attempt(self, call: _Call, on_gone: Callable[[], None]) -> bool:
        if self.gone or self.abandoned:
            return False
        self._busy_since = time.monotonic()
        alarm = asyncio.get_running_loop().call_later(self.stall_seconds, self._note_stall)
        if call.may_take_long:
            alarm.cancel()
        try:
            async with asyncio.timeout(None) as self._limit:
                await call.step()
        except ReaderGone:
            self.gone = True
            on_gone()
            return False
        except TimeoutError:
            if not self.abandoned:
                raise
            return False
        finally:
            alarm.cancel()
            self._limit = self._busy_since = None
            self._stalled = False
        return True

    def _note_stall(self) -> None:
        self._stalled = True
        outcome = "its oldest rows are dropped" if self.sheds else "the pipeline waits for it"
        problem = f"a write has taken {self.stall_seconds} s, and {outcome}"
        self.context.warn(problem, topic="stalled")
        if self._expendable:
            self.abandon()
