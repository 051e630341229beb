"""The nodes of a graph while they run: each one's component, account and channel."""

from __future__ import annotations

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import aclosing, contextmanager
from functools import partial
from typing import Any

import numpy as np

from streampipe.batch import Batch, Schema
from streampipe.batch.arrays import INT64_MAX, INT64_MIN
from streampipe.component.account import Account
from streampipe.component.context import Context
from streampipe.component.operator import Operator
from streampipe.component.sink import ReaderGone, Sink
from streampipe.component.source import Reading, Source
from streampipe.component.state import State
from streampipe.errors import ConfigError, InputError, NodeError, explain, suggest
from streampipe.event_time import SourceProgress, batch_time
from streampipe.runtime.graph import Node

# A replayed source always has more, so depth would only cost memory. A live one needs room to ride
# out the closing of a large window, and so does a sink to take its results.
_REPLAY_CHANNEL, _LIVE_CHANNEL, _SINK_CHANNEL = 1, 8, 4
# Past this many records or seconds, a field that has not appeared is probably misspelled.
_RECORDS_BEFORE_WARNING, _SECONDS_BEFORE_WARNING = 100_000, 10
_FIELDS_LISTED = 200
_SECONDS_BEFORE_STALLED = 10


class Stage:
    def __init__(self, node: Node, context: Context, account: Account) -> None:
        self.node = node
        self.context = context
        self.account = account
        self.readers: defaultdict[str, list[OperatorStage | SinkStage]] = defaultdict(list)
        """By the side output that they read."""
        self.sources: list[SourceStage] = []

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Give a failure this node's name."""
        try:
            yield
        except (NodeError, ReaderGone):
            raise
        except ConfigError as error:
            raise ConfigError(f"{self.node.name}: {error}") from error
        except Exception as error:
            raise NodeError(self.node.name, explain(error)) from error

    def report(self) -> dict[str, Any]:
        spec = self.node.spec
        kind = {"type": spec.type_name, "role": spec.family, "inputs": list(self.node.inputs)}
        return {**kind, **self.account.save(), "held": 0}

    async def save(self) -> State:
        """The component's state, and what the runtime knows of it."""
        raise NotImplementedError

    def restore(self, state: State) -> None:
        raise NotImplementedError


class SourceStage(Stage):
    """A task pumps the source's readings into a bounded channel, and None after the last."""

    def __init__(self, node: Node, context: Context, account: Account, source: Source) -> None:
        super().__init__(node, context, account)
        self.source = source
        self.channel: asyncio.Queue[Reading | None] = asyncio.Queue(
            _LIVE_CHANNEL if source.live else _REPLAY_CHANNEL
        )
        self.ended = False
        self.failure: NodeError | None = None
        """Damage in a finished file. It is raised in its turn, after the readings before it."""
        self.loss_noticed = 0
        """The wall clock when the source last reported drops by the kernel."""
        self.position: State = None
        self.progress = SourceProgress()
        self._grace: asyncio.Timeout | None = None

    async def pump(self, arrived: Callable[[], None]) -> None:
        try:
            await self._read(arrived)
        except NodeError as error:
            if not (self.source.finished and isinstance(error.__cause__, InputError)):
                raise
            self.failure = error
        await self.channel.put(None)
        arrived()

    async def _read(self, arrived: Callable[[], None]) -> None:
        with self.blamed():
            try:
                async with (
                    asyncio.timeout(None) as self._grace,
                    aclosing(self.source.read()) as readings,
                ):
                    async for reading in readings:
                        # A slow pipeline must not use up the time that the source has to stop in.
                        self._grace.reschedule(None)
                        if reading.tally and "kernel" in reading.tally.dropped:
                            self.loss_noticed = time.time_ns()
                        await self.channel.put(reading)
                        del reading
                        arrived()
                        if self.source.stopping:
                            self._start_grace()
            except TimeoutError:
                if not (self._grace and self._grace.expired()):
                    raise
                self.context.warn("it did not stop when asked, and was cancelled")
            finally:
                self._grace = None

    def stop(self) -> None:
        self.source.stop()
        if not self.channel.full():
            self._start_grace()

    def take(self, reading: Reading) -> None:
        """Enter a reading in the account. `advance` follows, once the graph has dealt with it."""
        rows = len(reading.batch) + sum(map(len, reading.sides.values()))
        if reading.tally:
            self.account.add(reading.tally)
            rows += reading.tally.dropped.total()
        self.account.received += rows
        self.progress.begin(reading.hold)

    def advance(self, reading: Reading, now: float, timed: bool) -> None:
        self.progress.advance(reading.batch, reading.hold, now, timed)
        self.position = reading.position if reading.position is not None else self.position

    def is_silent(self, now: float) -> bool:
        return self.source.live and self.channel.empty() and self.progress.is_silent(now)

    def report(self) -> dict[str, Any]:
        figures = {"queue": self.channel.qsize(), "gauges": self.source.gauges()}
        return super().report() | figures | {"progress": self.source.progress()}

    async def save(self) -> State:
        progress = self.progress
        return [self.position, progress.time, progress.watermark, progress.has_read]

    def restore(self, state: State) -> None:
        self.position, reached, watermark, has_read = state
        reached = None if reached is None else int(np.int64(reached))
        self.progress = SourceProgress(reached, int(np.int64(watermark)), bool(has_read))
        if self.position is not None:
            self.source.restore(self.position)

    def _start_grace(self) -> None:
        if self._grace and not self._grace.expired():
            self._grace.reschedule(asyncio.get_running_loop().time() + 5)


class OperatorStage(Stage):
    def __init__(self, node: Node, context: Context, account: Account, operator: Operator) -> None:
        super().__init__(node, context, account)
        self.operator = operator
        self.flushed = False
        """Whether it has been flushed since its last record, so that a resumed run need not."""
        self.joins = False
        """Whether its records come by more than one path, one of which may be behind."""
        self.branches: list[OperatorStage] = []
        """The operators before it that are on only some of those paths."""
        self.is_branch = False
        self.holding = False
        self.time = INT64_MIN
        """For a branch: how far its output has come, which lags its source while it is holding."""
        incoming = Schema.union(context.inputs.values())
        named = {use.column for use in node.spec.uses() if use.required}
        self._unseen = named - incoming.kinds.keys() if incoming.open else set()
        self._seen: dict[str, None] = {}
        self._first_heard: float | None = None

    def advance(self, sent: Batch) -> None:
        if self.is_branch and len(sent):
            reached = batch_time(sent)
            self.time = INT64_MAX if reached is None else reached

    def is_replaying(self) -> bool:
        running = (each.source for each in self.sources if not each.ended)
        return all(source.replaying for source in running if source.live)

    def watch_fields(self, batch: Batch) -> None:
        if not self._unseen:
            return
        present = [name for name, column in batch.columns.items() if not column.is_missing().all()]
        self._unseen.difference_update(present)
        if len(self._seen) < _FIELDS_LISTED:
            self._seen |= dict.fromkeys(present)
        self._first_heard = self.context.now if self._first_heard is None else self._first_heard
        waited = self.context.now - self._first_heard
        if self.account.received > _RECORDS_BEFORE_WARNING or waited > _SECONDS_BEFORE_WARNING:
            self.warn_of_unseen_fields()

    def warn_of_unseen_fields(self) -> None:
        if self._first_heard is not None:
            seen = ", ".join(list(self._seen)[:_FIELDS_LISTED]) or "none"
            for name in sorted(self._unseen):
                hint = suggest(name, self._seen)
                guess = f" {hint}" if hint.endswith("?") else ""
                message = f'no record so far has "{name}".{guess} Fields seen: {seen}.'
                self.context.warn(message, once=True)
            self._unseen = set()

    def report(self) -> dict[str, Any]:
        return super().report() | {"held": self.operator.held, "gauges": self.operator.gauges()}

    async def save(self) -> State:
        return [self.operator.save(), self.flushed, self.time]

    def restore(self, state: State) -> None:
        own, self.flushed, reached = state
        self.operator.restore(own)
        self.time, self.holding = int(np.int64(reached)), self.operator.held > 0
        self.report()  # a state of the wrong shape should fail here, before any output is touched


class SinkStage(Stage):
    """A task drains a bounded channel into the sink, until None."""

    def __init__(self, node: Node, context: Context, account: Account, sink: Sink) -> None:
        super().__init__(node, context, account)
        self.sink = sink
        self.channel: asyncio.Queue[tuple[Batch, str] | None] = asyncio.Queue(_SINK_CHANNEL)
        self.gone = False
        self._unwritten = 0
        hidden = Schema.union(context.inputs.values()).on_demand
        self._hidden = hidden - {use.column for use in node.spec.uses()}

    async def accept(self, batch: Batch, origin: str) -> None:
        if not self._hidden.isdisjoint(batch.columns):
            batch = batch.select(name for name in batch.columns if name not in self._hidden)
        self._unwritten += len(batch)
        await self.channel.put((batch, origin))

    async def drain(self, on_gone: Callable[[], None]) -> None:
        with self.blamed():
            while (item := await self.channel.get()) is not None:
                batch, origin = item
                await self._deliver(partial(self.sink.write, batch, origin), on_gone)
                if self.gone:
                    self.account.drop("reader_gone", len(batch))
                self._unwritten -= len(batch)
                self.channel.task_done()
            await self._deliver(self.sink.finish, on_gone)
            self.channel.task_done()

    def report(self) -> dict[str, Any]:
        account = self.account
        account.sent = account.received - self._unwritten - account.dropped.total()
        figures = {"held": self._unwritten, "queue": self.channel.qsize()}
        return super().report() | figures | {"gauges": self.sink.gauges()}

    async def save(self) -> State:
        return await self.sink.save()

    def restore(self, state: State) -> None:
        self.sink.restore(state)

    async def _deliver(
        self, step: Callable[[], Awaitable[None]], on_gone: Callable[[], None]
    ) -> None:
        if self.gone:
            return
        alarm = asyncio.get_running_loop().call_later(_SECONDS_BEFORE_STALLED, self._warn_of_stall)
        try:
            await step()
        except ReaderGone:
            self.gone = True
            on_gone()
        finally:
            alarm.cancel()

    def _warn_of_stall(self) -> None:
        problem = f"a write has taken {_SECONDS_BEFORE_STALLED} s, and the pipeline waits for it"
        self.context.warn(problem, topic="stalled")
