"""How a batch goes through a graph's stages. run.py decides which batch goes next."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial

from streampipe.batch import Batch
from streampipe.batch.arrays import INT64_MIN
from streampipe.component.operator import AsyncOperator, Output, Side
from streampipe.component.source import Reading
from streampipe.event_time import horizon
from streampipe.runtime import fan_in
from streampipe.runtime.drain_limit import DrainLimit
from streampipe.runtime.run_clock import RunClock
from streampipe.runtime.sink_stage import SinkStage
from streampipe.runtime.stages import OperatorStage, SourceStage, Stage
from streampipe.runtime.wiring import Wiring

# The longest that the scheduler works, beyond one operator's step, before other tasks get a turn.
_TURN_SECONDS = 0.002


class Flow:
    def __init__(self) -> None:
        self.stages: dict[str, Stage] = {}
        self._clock = RunClock()
        self._drain_limit = DrainLimit(lambda: self.sinks)
        self._last_turn = time.monotonic()

    def adopt(self, wiring: Wiring) -> None:
        wiring.connect()
        self.graph, self.stages = wiring.graph, wiring.stages
        stages = self.stages.values()
        self.sources = [stage for stage in stages if isinstance(stage, SourceStage)]
        self.operators = [stage for stage in stages if isinstance(stage, OperatorStage)]
        self.sinks: list[SinkStage] = [stage for stage in stages if isinstance(stage, SinkStage)]
        self._live = any(stage.source.live for stage in self.sources)
        self._timed = len(self.sources) > 1 or any(stage.joins for stage in self.operators)

    def paused(self) -> AbstractContextManager[None]:
        """Stops the operators' clock, so that a wait of our own is not taken for silence."""
        return self._clock.paused() if self._live else nullcontext()

    async def settle(self, sinks: Sequence[SinkStage]) -> None:
        """Wait until these sinks have done all that they were given."""
        with self._drain_limit.waiting_for(sinks):
            for sink in sinks:
                await sink.settled()

    async def save_sinks(self, sinks: Sequence[SinkStage]) -> None:
        for sink in sinks:
            sink.begin_save()
        with self._drain_limit.waiting_for(sinks):
            for sink in sinks:
                await sink.finish_save()

    def recall(self, sink: SinkStage, inputs: Iterable[str]) -> None:
        """Give a sink what these inputs said before it read them, and still stand by."""
        for name in inputs:
            feed = self.stages.get(name)
            if isinstance(feed, OperatorStage) and len(rows := feed.operator.standing()):
                sink.sink.recall(rows, name)

    async def operate(self, stage: OperatorStage, step: Callable[[], Output]) -> None:
        context = stage.context
        now = self._now() if context.live else 0.0
        if context.live:
            context.now, context.wall_clock = now - stage.born, time.time_ns()
            context.horizon, context.replaying = horizon(context.wall_clock), stage.is_replaying()
        context.hold = fan_in.watermark(stage, now)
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

    def _now(self) -> float:
        return self._clock.now()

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
                stage.context.now = self._now() - stage.born
                stage.operator.note_loss(lost, source.loss_noticed)

    async def _tick(self) -> None:
        for stage in self.operators:
            if any(each.source.live and not each.ended for each in stage.sources):
                await self.operate(stage, stage.operator.poll)
                if not stage.context.replaying:
                    await self.operate(stage, stage.operator.tick)

    async def _flush_ended(self, interrupted: bool) -> None:
        for stage in self.operators:
            if not stage.flushed and all(source.ended for source in stage.sources):
                stage.flushed = True
                stage.warn_of_unseen_fields()
                await self.operate(stage, partial(stage.operator.flush, interrupted))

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
                await self.operate(reader, partial(reader.operator.process, given))
            elif isinstance(reader, SinkStage):
                reader.accept(batch, f"{stage.node.name}.{side}" if side else stage.node.name)
                if reader.is_full:
                    with self.paused(), self._drain_limit.waiting_for([reader]):
                        await reader.has_room()

    async def _give_way(self, always: bool = False) -> None:
        if always or time.monotonic() - self._last_turn > _TURN_SECONDS:
            await asyncio.sleep(0)
            self._last_turn = time.monotonic()
