"""The nodes of a graph while they run: each one's component and account. See also sink_stage.py."""

from __future__ import annotations

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Set
from contextlib import aclosing, contextmanager
from typing import Any

import numpy as np

from streampipe.batch import Batch, Kind, Schema
from streampipe.batch.arrays import INT64_MAX, INT64_MIN
from streampipe.component.account import Account, lost_of
from streampipe.component.context import Context
from streampipe.component.operator import Operator, OperatorSpec
from streampipe.component.sink import ReaderGone
from streampipe.component.source import Reading, Source
from streampipe.component.state import State
from streampipe.errors import ConfigError, InputError, NodeError, explain, suggest
from streampipe.event_time import Gap, SourceProgress, batch_time, is_recording
from streampipe.expressions.parts import HAVE_PARTS
from streampipe.runtime.graph import Node

# A replayed source always has more, so depth would only cost memory. A live one needs room to ride
# out the closing of a large window.
_REPLAY_CHANNEL, _LIVE_CHANNEL = 1, 8
# Past this many records or seconds, a field that has not appeared is probably misspelled.
_RECORDS_BEFORE_WARNING, _SECONDS_BEFORE_WARNING = 100_000, 10
_FIELDS_LISTED = 200
_SECONDS_BEFORE_STALLED = 10


class Stage:
    def __init__(self, node: Node, context: Context, account: Account) -> None:
        self.node = node
        self.context = context
        self.account = account
        self.readers: defaultdict[str, list[Stage]] = defaultdict(list)
        """By the side output that they read."""
        self.sources: list[SourceStage] = []
        self.stall_seconds = _SECONDS_BEFORE_STALLED

    async def open(self) -> None:
        pass

    async def close(self) -> None:
        pass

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
        health = {"lost": lost_of(self.account.dropped), "problem": self.problem()}
        return {**kind, **self.account.save(), "held": 0, **health}

    def problem(self) -> str | None:
        """Why the node cannot do its work just now, if it cannot."""
        return self.context.problem

    def saved_account(self) -> dict[str, Any]:
        return self.account.save()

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
        self.latest = INT64_MIN
        """The latest time among its records, if that is known."""
        self.taken = 0
        """Readings, so far."""
        self.columns: Set[str] = frozenset()
        """Those of its latest batch."""
        self.cut_short = False
        """Whether some of its input has turned out to be missing."""
        self.died = False
        """Whether it is live and has ended unasked, while the run goes on with other sources."""
        self._grace: asyncio.Timeout | None = None

    async def open(self) -> None:
        with self.blamed():
            await self.source.open()

    async def close(self) -> None:
        with self.blamed():
            await self.source.close()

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
        self.taken += 1
        self.cut_short |= reading.gap is not None
        self.columns = frozenset(reading.batch.columns) or self.columns
        self.progress.begin(reading.hold)

    def advance(self, reading: Reading, now: float, timed: bool) -> None:
        times = reading.batch.columns.get("ts")
        if times is not None and times.kind is Kind.TIME:
            self.latest = int(times.present().max(initial=self.latest))
        self.progress.advance(reading.batch, reading.hold, now, timed)
        self.position = reading.position if reading.position is not None else self.position

    def is_silent(self, now: float) -> bool:
        return self.source.live and self.channel.empty() and self.progress.is_silent(now)

    def problem(self) -> str | None:
        if self.died:
            return "its stream has ended"
        if self.source.live and (silent := self.source.busy_for()) > self.stall_seconds:
            return f"its thread has not responded for {silent:.0f} s"
        return super().problem()

    def report(self) -> dict[str, Any]:
        figures = {"queue": self.channel.qsize(), "gauges": self.source.gauges()}
        figures |= {"cut_short": True} if self.cut_short else {}
        return super().report() | figures | {"progress": self.source.progress()}

    async def save(self) -> State:
        progress = self.progress
        return [self.position, progress.time, progress.watermark, progress.has_read, self.latest]

    def restore(self, state: State) -> None:
        self.position, reached, watermark, has_read, *latest = state
        self.latest = int(np.int64(latest[0])) if latest else INT64_MIN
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
        self.born = 0.0
        """When it joined the run, by the run's clock. Its own clock starts there."""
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

    def start_again(self) -> None:
        """Put a new operator in the place of one that `restore` may have left half filled."""
        assert isinstance(self.node.spec, OperatorSpec)
        self.operator, self.flushed = self.node.spec.build(self.context), False

    def take_over(self, state: State) -> None:
        """Like `restore`, but within one run, so that no records were missed in between."""
        resumable, self.context.resumable = self.context.resumable, True
        try:
            self.restore(state)
        finally:
            self.context.resumable = resumable

    def note_late_start(self) -> None:
        """It starts with no state, and lacks what its sources have given so far.

        A window on records that arrive in real time works that out for itself.
        """
        for stage in (each for each in self.sources if each.progress.has_read):
            known, given = stage.latest != INT64_MIN, Gap(INT64_MIN, stage.latest)
            if not stage.source.live:
                self.operator.note_gap(given if known else Gap())
            elif known and is_recording(stage.latest, time.time_ns()):
                self.note_gap(given)

    def note_gap(self, gap: Gap) -> None:
        """On a live stream. Windows by another column than `ts` would be partial for ever."""
        if getattr(self.node.spec, "time", "ts") == "ts":
            self.operator.note_gap(gap)

    def is_replaying(self) -> bool:
        running = (each.source for each in self.sources if not each.ended)
        return all(source.replaying for source in running if source.live)

    def watch_fields(self, batch: Batch) -> None:
        if not self._unseen:
            return
        present = [name for name, column in batch.columns.items() if not column.is_missing().all()]
        owners = tuple(f"{name}." for name in present if batch[name].kind in HAVE_PARTS)
        self._unseen = {name for name in self._unseen - set(present) if not name.startswith(owners)}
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
