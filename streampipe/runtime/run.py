"""One run of a graph.

Each source and each sink has a task and a bounded channel. Between them, one scheduler takes a
batch and pushes it through the operators, one at a time, before it takes the next. A full
sink therefore pauses the sources, no shape of graph can deadlock, and the moment between two
batches is a consistent cut for a checkpoint.
"""

from __future__ import annotations

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, AsyncExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from streampipe.batch import Batch
from streampipe.batch.arrays import INT64_MIN
from streampipe.component.account import Account
from streampipe.component.context import Context
from streampipe.component.operator import AsyncOperator, OperatorSpec, Output, Side
from streampipe.component.sink import Sink
from streampipe.component.source import Reading, Source, SourceSpec
from streampipe.component.spill import Spill
from streampipe.component.state import State
from streampipe.event_time import horizon
from streampipe.runtime import fan_in
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.run_clock import RunClock
from streampipe.runtime.spill_file import SpillFile
from streampipe.runtime.stages import OperatorStage, SinkStage, SourceStage, Stage

_TICK_SECONDS = 0.1
# The longest that the scheduler works, beyond one operator's step, before other tasks get a turn.
_TURN_SECONDS = 0.002


class Checkpointer(Protocol):
    """What a run asks of the keeper of its checkpoints."""

    @property
    def folder(self) -> Path | None: ...
    def resuming(self, run: Run) -> AbstractContextManager[None]: ...
    async def save_if_due(self, run: Run) -> None: ...
    async def save(self, run: Run) -> None: ...
    async def close(self) -> None: ...


class Run:
    def __init__(self, graph: Graph, checkpoints: Checkpointer | None = None) -> None:
        self.graph = graph
        self.stages: dict[str, Stage] = {}
        self.sources: list[SourceStage] = []
        self.operators: list[OperatorStage] = []
        self.sinks: list[SinkStage] = []
        self.interrupted = False
        self.on_start: Callable[[], None] = lambda: None
        """Called before anything is opened, unless the checkpoint refuses the run."""
        self._checkpoints = checkpoints
        self._arrived = asyncio.Event()
        self._last_turn = time.monotonic()
        self._clock = RunClock()
        self._spills: list[SpillFile] = []
        wanted, sources_of = graph.wanted(), graph.sources_of()
        for name, node in graph.nodes.items():
            account = Account()
            context = Context(
                name,
                tally=account,
                inputs={str(port): graph.schemas[port] for port in graph.inputs[name]},
                wanted=wanted[name],
                sides=frozenset(side for side, _ in graph.readers(name) if side),
                checkpointed=checkpoints is not None,
                status=self.report,
                spill=self._new_spill(name),
            )
            feeding = [stage for stage in self.sources if stage.node.name in sources_of[name]]
            fan_in.describe_inputs(context, feeding)
            self._add(node, context, account).sources = feeding
        fan_in.find_joins(graph, self.operators)
        fan_in.ask_for_time_order(graph, self.operators)
        self._timed = len(self.sources) > 1 or any(stage.joins for stage in self.operators)
        self.turns = deque(self.sources)
        """The sources that have not ended, the one that has waited longest first."""

    async def run(self) -> None:
        """Cancelling it stops at once and releases everything, without draining."""
        async with AsyncExitStack() as resources:
            for spill in self._spills:
                resources.callback(spill.close)
            if self._checkpoints:
                resources.enter_context(self._checkpoints.resuming(self))
            self.on_start()
            await self._open(resources)
            if self._checkpoints:
                resources.push_async_callback(self._checkpoints.close)
            self._clock = RunClock()
            try:
                async with asyncio.TaskGroup() as tasks:
                    for source in self.sources:
                        tasks.create_task(source.pump(self._arrived.set))
                    for sink in self.sinks:
                        tasks.create_task(sink.drain(self.stop))
                    await self._schedule()
            except BaseExceptionGroup as failures:
                first = failures.exceptions[0]
                raise first from first.__cause__

    def stop(self) -> None:
        """End the sources and drain. Open windows go out marked partial, or to the checkpoint."""
        if not self.interrupted:
            self.interrupted = True
            for stage in self.sources:
                stage.stop()

    def report(self) -> dict[str, Any]:
        return {
            "nodes": {name: stage.report() for name, stage in self.stages.items()},
            "interrupted": self.interrupted,
        }

    @property
    def lost_results(self) -> bool:
        return any(sink.gone for sink in self.sinks)

    def paused(self) -> AbstractContextManager[None]:
        """Stops the operators' clock, so that a wait of our own is not taken for silence."""
        return self._clock.paused()

    async def settle(self) -> None:
        """Wait until the sinks have written all that they were given."""
        for sink in self.sinks:
            await sink.channel.join()

    def positions(self) -> list[State]:
        return [stage.position for stage in self.sources]

    async def commit(self, positions: list[State]) -> None:
        """Tell the sources that all they had delivered at `positions` is safe."""
        for stage, position in zip(self.sources, positions, strict=True):
            if position is not None:
                with stage.blamed():
                    await stage.source.committed(position)

    async def _open(self, resources: AsyncExitStack) -> None:
        """Sources go first, so that a missing input empties no output file."""
        ends: list[tuple[Stage, Source | Sink]] = [(stage, stage.source) for stage in self.sources]
        ends += [(stage, stage.sink) for stage in self.sinks]
        for stage, component in ends:
            resources.push_async_callback(_close, stage, component)
        for stage, component in ends:
            with stage.blamed():
                await component.open()

    def _add(self, node: Node, context: Context, account: Account) -> Stage:
        spec, basics = node.spec, (node, context, account)
        stage: SourceStage | OperatorStage | SinkStage
        with Stage(*basics).blamed():
            if isinstance(spec, SourceSpec):
                self.sources.append(stage := SourceStage(*basics, spec.build(context)))
            elif isinstance(spec, OperatorSpec):
                self.operators.append(stage := OperatorStage(*basics, spec.build(context)))
            else:
                self.sinks.append(stage := SinkStage(*basics, spec.build(context)))
        for port in self.graph.inputs[node.name]:
            assert not isinstance(stage, SourceStage)
            self.stages[port.node].readers[port.side].append(stage)
        self.stages[node.name] = stage
        return stage

    def _new_spill(self, node: str) -> Spill:
        self._spills.append(
            SpillFile(node, self._checkpoints.folder if self._checkpoints else None)
        )
        return self._spills[-1]

    def _now(self) -> float:
        return self._clock.now()

    async def _schedule(self) -> None:
        live = any(stage.source.live for stage in self.sources)
        next_tick = 0.0
        if self._checkpoints:
            await self._checkpoints.save(self)  # where each output file ended before this run
        while self.turns:
            if self._checkpoints:
                await self._checkpoints.save_if_due(self)
                if self.interrupted:
                    await self._suspend()
                    break
            if stage := fan_in.next_ready(self.turns):
                await self._step(stage)
                await self._give_way(always=True)
            else:
                self._arrived.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_TICK_SECONDS if live else None):
                        await self._arrived.wait()
            if live and self._now() >= next_tick:
                next_tick = self._now() + _TICK_SECONDS
                await self._tick()
        await self._finish()

    async def _suspend(self) -> None:
        """Stop so that the next run can go on as if this one had not. Nothing is flushed.

        No source counts as ended, or it would cease to hold windows open for its unread records.
        What a replayed source has read ahead, it will read again.
        """
        for stage in self.turns:
            while (reading := await stage.channel.get()) is not None:
                if stage.source.live:
                    await self._take(stage, reading)

    async def _step(self, stage: SourceStage) -> None:
        reading = stage.channel.get_nowait()
        self.turns.remove(stage)
        if reading is None:
            stage.ended = True
            if stage.failure:
                await self._salvage()
                raise stage.failure
            await self._flush_ended(self.interrupted)
        else:
            self.turns.append(stage)
            await self._take(stage, reading)

    async def _take(self, stage: SourceStage, reading: Reading) -> None:
        stage.take(reading)
        self._pass_on_gaps(stage, reading)
        for side, batch in {"": reading.batch, **reading.sides}.items():
            await self._send(stage, side, batch)
        stage.advance(reading, self._now(), timed=self._timed)

    def _pass_on_gaps(self, source: SourceStage, reading: Reading) -> None:
        lost = reading.tally.dropped["kernel"] if reading.tally else 0
        for stage in self.operators if lost or reading.gap else ():
            if source in stage.sources and reading.gap:
                stage.operator.note_gap(reading.gap)
            if source in stage.sources and lost:
                stage.context.now = self._now()
                stage.operator.note_loss(lost, source.loss_noticed)

    async def _tick(self) -> None:
        for stage in self.operators:
            if any(each.source.live and not each.ended for each in stage.sources):
                await self._operate(stage, stage.operator.poll)
                if not stage.context.replaying:
                    await self._operate(stage, stage.operator.tick)

    async def _salvage(self) -> None:
        """A file is damaged. Without a checkpoint to keep them, the waiting windows go out."""
        if self._checkpoints:
            return
        for stage in self.operators:
            if stage.operator.waits_for_end and not stage.flushed:
                unread = self.interrupted or not all(each.ended for each in stage.sources)
                await self._operate(stage, partial(stage.operator.flush, unread))
        await self.settle()

    async def _flush_ended(self, interrupted: bool) -> None:
        for stage in self.operators:
            if not stage.flushed and all(source.ended for source in stage.sources):
                stage.flushed = True
                stage.warn_of_unseen_fields()
                await self._operate(stage, partial(stage.operator.flush, interrupted))

    async def _finish(self) -> None:
        for sink in self.sinks:
            await sink.channel.put(None)
        await self.settle()
        if self._checkpoints:
            await self._checkpoints.save(self)
            for spill in self._spills if not self.lost_results else ():
                spill.remove_if_empty()
        elif not self.lost_results:
            await self.commit(self.positions())

    async def _operate(self, stage: OperatorStage, step: Callable[[], Output]) -> None:
        context = stage.context
        if context.live:
            context.now, context.wall_clock = self._now(), time.time_ns()
            context.horizon, context.replaying = horizon(context.wall_clock), stage.is_replaying()
        context.hold = fan_in.watermark(stage, context.now)
        if context.live and self._clock.catching_up and not context.replaying:
            context.hold = INT64_MIN
        with stage.blamed():
            outputs = step()
            if isinstance(outputs, Batch):
                raise TypeError("an operator must yield its batches, or return a list of them")
            for output in outputs:
                side, batch = output if isinstance(output, Side) else ("", output)
                await self._send(stage, side, batch)
                if not side:
                    stage.advance(batch)
                await self._give_way()
            stage.holding = stage.operator.held > 0

    async def _send(self, stage: Stage, side: str, batch: Batch) -> None:
        if not len(batch):
            return
        stage.account.sent += len(batch)
        for reader in stage.readers[side]:
            reader.account.received += len(batch)
            if isinstance(reader, OperatorStage):
                reader.flushed = False
                reader.watch_fields(batch)
                given = batch
                if isinstance(reader.operator, AsyncOperator):
                    with reader.blamed(), self.paused():
                        given = await reader.operator.transform(batch)
                await self._operate(reader, partial(reader.operator.process, given))
            else:
                origin = f"{stage.node.name}.{side}" if side else stage.node.name
                with self.paused():
                    await reader.accept(batch, origin)

    async def _give_way(self, always: bool = False) -> None:
        if always or time.monotonic() - self._last_turn > _TURN_SECONDS:
            await asyncio.sleep(0)
            self._last_turn = time.monotonic()


async def _close(stage: Stage, component: Source | Sink) -> None:
    with stage.blamed():
        await component.close()
