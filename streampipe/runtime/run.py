"""One run of a graph.

Each source and each sink has a task and a bounded channel. Between them, one scheduler takes a
batch and pushes it through the operators, one at a time, before it takes the next. A full
sink therefore pauses the sources, no shape of graph can deadlock, and the moment between two
batches is a consistent cut for a checkpoint.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager, AsyncExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from streampipe.component.context import Context
from streampipe.component.spill import Spill
from streampipe.component.state import State
from streampipe.errors import NodeError
from streampipe.runtime import fan_in
from streampipe.runtime.file_safety import is_written
from streampipe.runtime.flow import Flow
from streampipe.runtime.graph import Graph
from streampipe.runtime.run_clock import RunClock
from streampipe.runtime.sink_stage import SinkStage
from streampipe.runtime.spill_file import SpillFile
from streampipe.runtime.stages import OperatorStage, SourceStage, Stage
from streampipe.runtime.supervision import Interlude, OpenEnds, Supervisor
from streampipe.runtime.wiring import Wiring

_TICK_SECONDS = 0.1

Positions: TypeAlias = list[tuple[SourceStage, State]]


class Checkpointer(Protocol):
    """What a run asks of the keeper of its checkpoints."""

    @property
    def folder(self) -> Path | None: ...
    def resuming(self, run: Run) -> AbstractContextManager[None]: ...
    async def save_if_due(self, run: Run) -> None: ...
    async def save(self, run: Run) -> None: ...
    async def close(self) -> None: ...


class Run(Flow):
    def __init__(self, graph: Graph, checkpoints: Checkpointer | None = None) -> None:
        super().__init__()
        self.interrupted = False
        self.has_begun = False
        """Whether every node has opened."""
        self.on_start: Callable[[], None] = lambda: None
        """Called before anything is opened, unless the checkpoint refuses the run."""
        self.on_begin: Callable[[], None] = lambda: None
        """Called once every node has opened."""
        self.checkpoints = checkpoints
        self.ends = OpenEnds()
        self.reloads = {"applied": 0, "refused": 0}
        self.turns: deque[SourceStage] = deque()
        """The sources that have not ended, the one that has waited longest first."""
        self._arrived = asyncio.Event()
        self._supervisor = Supervisor()
        self._spills: dict[str, SpillFile] = {}
        self._interlude = Interlude()
        self._opening: asyncio.Timeout | None = None
        self._save_soon = False
        wiring = self.new_wiring(graph)
        for name in graph.nodes:
            wiring.build(name)
        self.adopt(wiring)

    async def run(self) -> None:
        """Cancelling it stops at once and releases everything, without draining."""
        async with AsyncExitStack() as resources:
            resources.callback(self._interlude.close)
            resources.callback(self._close_spills)
            if self.checkpoints:
                resources.enter_context(self.checkpoints.resuming(self))
            self.on_start()
            resources.push_async_callback(self.ends.close_all)
            async with self._supervisor.running():
                await self._open()
                if self.checkpoints:
                    resources.push_async_callback(self.checkpoints.close)
                self.on_begin()
                self._clock = RunClock()
                await self.start(list(self.stages.values()))
                self.has_begun = True
                await self._schedule()
        self._say_what_was_abandoned()

    def stop(self) -> None:
        """End the sources and drain. Open windows go out marked partial, or to the checkpoint."""
        if not self.interrupted:
            self.interrupted = True
            for stage in self.sources:
                stage.stop()

    def limit_drain(self, seconds: float) -> None:
        """After `stop`: give up on the sinks once they have kept the run waiting for this long."""
        self._drain_limit.start(seconds)
        if self._opening and self._opening.when() is None:
            self._opening.reschedule(asyncio.get_running_loop().time() + seconds)

    def report(self) -> dict[str, Any]:
        return {
            "nodes": {name: stage.report() for name, stage in self.stages.items()},
            "interrupted": self.interrupted,
            "reloads": dict(self.reloads),
        }

    @property
    def is_over(self) -> bool:
        """Whether it takes no more input, though its sinks may still be finishing."""
        return self._interlude.closed

    @property
    def reader_left(self) -> bool:
        return any(sink.gone for sink in self.sinks)

    @property
    def lost_results(self) -> bool:
        """Whether some results went nowhere, so that their input must not count as done."""
        return self.reader_left or any(sink.abandoned and not sink.sheds for sink in self.sinks)

    def positions(self) -> Positions:
        return [(stage, stage.position) for stage in self.sources]

    async def commit(self, positions: Positions) -> None:
        """Tell the sources that all they had delivered at `positions` is safe."""
        for stage, position in positions:
            if position is not None and stage in self.ends:
                with stage.blamed():
                    await stage.source.committed(position)

    def save_soon(self) -> None:
        """Make a checkpoint, if the run keeps any, before the next batch."""
        self._save_soon = True
        self._arrived.set()

    async def between_batches(self, step: Callable[[], Awaitable[None]]) -> None:
        """Have the scheduler do `step`. Raises `StreampipeError` if it cannot get to that."""

        def obstacle() -> str | None:
            for sink in self.sinks:
                if sink.holds_up_run:
                    return f'the sink "{sink.node.name}" is stalled, and the pipeline waits for it'
            return "the run is stopping" if self.interrupted else None

        self._arrived.set()
        await self._interlude.ask(step, obstacle)

    def new_wiring(self, graph: Graph) -> Wiring:
        return Wiring(graph, self._new_context)

    def adopt(self, wiring: Wiring) -> None:
        """Take the stages of `wiring` as the run's own."""
        before = set(self.stages.values())
        super().adopt(wiring)
        waiting = [stage for stage in self.turns if stage in self.sources]
        self.turns = deque(waiting + [stage for stage in self.sources if stage not in before])

    async def start(self, stages: Sequence[Stage]) -> None:
        """Set these new stages going. They are open, and part of the graph."""
        now = self._now() if self.has_begun else 0.0
        for stage in stages:
            if isinstance(stage, OperatorStage):
                stage.born = now
            elif isinstance(stage, SourceStage):
                stage.progress.last_heard = now
                self._supervisor.start(stage, stage.pump(self._arrived.set))
                if self.interrupted:
                    stage.stop()
        for stage in stages:
            if isinstance(stage, SinkStage):
                with stage.blamed():
                    await stage.sink.begin()
                    self.recall(stage, stage.context.inputs)
                self._supervisor.start(stage, stage.drain(self.stop))

    async def take_the_rest(self, stage: SourceStage) -> None:
        """Of a source that has been told to stop. What a replayed one has read ahead is left."""
        while not stage.ended and (reading := await stage.channel.get()) is not None:
            if stage.source.live:
                await self._take(stage, reading)

    async def _open(self) -> None:
        """Sources go first, since they are the likelier to fail."""
        ends: list[Stage] = [*self.sources, *self.sinks]
        self.ends.hold(ends)
        try:
            async with asyncio.timeout(None) as self._opening:
                for stage in ends:
                    await stage.open()
        except TimeoutError:
            raise NodeError(stage.node.name, "the run was stopped before it had opened") from None
        finally:
            self._opening = None

    def _new_context(self, name: str) -> Context:
        return Context(
            name,
            on_its_own=False,
            checkpointed=self.checkpoints is not None,
            status=self.report,
            spill=self._new_spill(name),
            fail=partial(self._supervisor.fail, name),
            is_output=lambda status: is_written(status, self.graph.file_uses()),
        )

    def _new_spill(self, node: str) -> Spill:
        folder = self.checkpoints.folder if self.checkpoints else None
        return self._spills.setdefault(node, SpillFile(node, folder))

    def _close_spills(self) -> None:
        for spill in self._spills.values():
            spill.close()

    async def _schedule(self) -> None:
        next_tick = 0.0
        if self.checkpoints:
            await self.checkpoints.save(self)  # where each output file ended before this run
        while self.turns:
            if self.checkpoints:
                await self._save_if_due(self.checkpoints)
                if self.interrupted:
                    await self._suspend()
                    break
            if self._interlude.is_asked and not self.interrupted:
                await self._interlude.give()
                await self._flush_ended(interrupted=False)
                self._save_soon = True
            elif stage := fan_in.next_ready(self.turns):
                await self._step(stage)
                await self._give_way(always=True)
            elif not (self._save_soon and self.checkpoints):
                self._arrived.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_TICK_SECONDS if self._live else None):
                        await self._arrived.wait()
            if self._live and self._now() >= next_tick:
                next_tick = self._now() + _TICK_SECONDS
                await self._tick()
        self._interlude.close()
        await self._finish()

    async def _save_if_due(self, checkpoints: Checkpointer) -> None:
        soon, self._save_soon = self._save_soon, False
        await (checkpoints.save(self) if soon else checkpoints.save_if_due(self))

    async def _suspend(self) -> None:
        """Stop so that the next run can go on as if this one had not. Nothing is flushed.

        No source counts as ended, or it would cease to hold windows open for its unread records.
        """
        for stage in self.turns:
            await self.take_the_rest(stage)

    async def _step(self, stage: SourceStage) -> None:
        reading = stage.channel.get_nowait()
        self.turns.remove(stage)
        if reading is None:
            stage.ended = True
            if stage.failure:
                await self._salvage()
                raise stage.failure
            if stage.source.live and not self.interrupted:
                stage.died = any(other.source.live for other in self.turns)
            await self._flush_ended(self.interrupted)
        else:
            self.turns.append(stage)
            await self._take(stage, reading)

    async def _salvage(self) -> None:
        """A file is damaged. Without a checkpoint to keep them, the waiting windows go out."""
        if self.checkpoints:
            return
        for stage in self.operators:
            if stage.operator.waits_for_end and not stage.flushed:
                unread = self.interrupted or not all(each.ended for each in stage.sources)
                await self.operate(stage, partial(stage.operator.flush, unread))
        await self._settle_at_the_end()

    async def _finish(self) -> None:
        for stage in self.sources:
            stage.died = False
        for sink in self.sinks:
            sink.call(sink.sink.finish, may_take_long=True)
        await self._settle_at_the_end()
        if self.checkpoints:
            await self.checkpoints.save(self)
            for spill in self._spills.values() if not self.lost_results else ():
                spill.remove_if_empty()
        elif not self.lost_results:
            await self.commit(self.positions())
        for sink in self.sinks:
            sink.release()

    async def _settle_at_the_end(self) -> None:
        for sink in self.sinks:
            if sink.sheds:
                sink.abandon_if_it_stalls()
        await self.settle(self.sinks)

    def _say_what_was_abandoned(self) -> None:
        abandoned = [sink for sink in self.sinks if sink.abandoned]
        fatal = next((sink for sink in abandoned if not sink.sheds), None)
        for sink in abandoned:
            if sink is not fatal:
                sink.context.warn(sink.shortfall(), topic="abandoned")
        if fatal:
            then = ". The next run resumes from the last checkpoint." * bool(self.checkpoints)
            raise NodeError(fatal.node.name, fatal.shortfall() + then)
