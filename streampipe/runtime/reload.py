"""Changes the graph of a run while it runs.

Whatever can fail is tried first, while the old graph goes on: new nodes are built, and new sources
and sinks are opened. The graphs are then swapped between two batches. definitions.py says which
nodes keep their state.
"""

from __future__ import annotations

import asyncio
import errno
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from streampipe.component.context import Context
from streampipe.component.state import pack, unpack
from streampipe.errors import ConfigError, NodeError, explain
from streampipe.event_time import Gap
from streampipe.runtime.definitions import (
    Changes,
    definitions,
    differing_options,
    edit_between,
)
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.run import Run
from streampipe.runtime.sink_stage import SinkStage
from streampipe.runtime.stages import OperatorStage, SourceStage, Stage
from streampipe.runtime.widening import can_widen, widened
from streampipe.transport.endpoints import host_and_port

_OPEN_SECONDS = 10
_REOPEN_SECONDS = 1


class Reload:
    """Making one builds the new nodes, and raises if any cannot be built."""

    def __init__(self, run: Run, graph: Graph) -> None:
        self._run, self._old = run, run.stages
        before, after = definitions(run.graph), definitions(graph)
        edits = {name: edit_between(before[name], after[name]) for name in after if name in before}
        self.changes = Changes.of(graph, edits, list(before))
        self._wiring = run.new_wiring(graph)
        self._new = self._wiring.stages
        self._opened: list[Stage] = []
        """New sources and sinks that are open, and that the run has yet to take over."""
        self._swapping = False
        self._went_deaf: set[str] = set()
        """Sources that were closed, and so may have missed some records."""
        for name, node in graph.nodes.items():
            if (old := self._old.get(name)) and self._can_keep(old, node):
                self._new[name] = old
            else:
                self._build(name)
        self._freed_ports = [port for each in self._leaving() if (port := _port(each.node))]

    async def apply(self) -> Changes:
        """If it raises, the run goes on as it was."""
        run, kept = self._run, self._kept_sources()
        try:
            for stage in self._arriving():
                if not isinstance(stage, OperatorStage):
                    await self._try_opening(stage)
            async with widened({stage: self._described(stage).wanted for stage in kept}):
                with self._not_waiting_for_sinks():
                    await run.between_batches(self._swap)
        finally:
            for stage in self._opened:
                with suppress(NodeError):
                    await stage.close()
        await _reopened(run)
        return self.changes

    def _can_keep(self, old: Stage, node: Node) -> bool:
        """Whether the running component itself can go on."""
        name = node.name
        if name in self.changes.reset and isinstance(old, OperatorStage):
            return False
        edited = differing_options(old.node.spec, node.spec)
        if name in self.changes.kept:
            self.changes.kept[name] = list(dict.fromkeys([*self.changes.kept[name], *edited]))
        described = self._wiring.describe(name)
        if isinstance(old, SourceStage):
            wanted = described.wanted
            if not edited and can_widen(old, wanted, self._wiring.graph):
                return True
            if not old.source.live or (old.node.spec.files_read() and not old.source.resumable):
                change = f"change its {', '.join(edited)}" if edited else "give other columns"
                raise ConfigError(f'the source "{name}" cannot {change} in the middle of its input')
            return False
        if isinstance(old, SinkStage):
            return edited in ([], ["when_full"]) and not old.abandoned
        same_place = _surroundings(old.context) == _surroundings(described)
        return same_place and not edited and not node.spec.files_read()

    def _build(self, name: str) -> Stage:
        old = self._old.get(name)
        alike = (
            old is not None and old.node.spec.family == self._wiring.graph.nodes[name].spec.family
        )
        stage = self._wiring.build(name, old.account if old and alike else None)
        stage.context.continues_run = True
        return stage

    def _described(self, stage: Stage) -> Context:
        return self._wiring.describe(stage.node.name)

    def _arriving(self) -> list[Stage]:
        return [stage for name, stage in self._new.items() if stage is not self._old.get(name)]

    def _leaving(self) -> list[Stage]:
        return [stage for name, stage in self._old.items() if stage is not self._new.get(name)]

    def _kept_sources(self) -> list[SourceStage]:
        return [stage for stage in self._run.sources if stage is self._new.get(stage.node.name)]

    async def _try_opening(self, stage: Stage) -> None:
        """One that needs the state or the port of a leaving node is opened again at the swap."""
        name, opened = stage.node.name, False
        self._opened.append(stage)
        try:
            async with asyncio.timeout(_OPEN_SECONDS):
                await stage.open()
            opened = True
        except TimeoutError:
            raise NodeError(name, f"it did not open within {_OPEN_SECONDS} s") from None
        except NodeError as error:
            if not (_port(stage.node) in self._freed_ports and _is_address_in_use(error)):
                raise
            self._freed_ports.remove(_port(stage.node))  # only one node can have it
        if not opened or name in self.changes.kept:
            self._opened.remove(stage)
            await stage.close()
            self._build(name)

    @contextmanager
    def _not_waiting_for_sinks(self) -> Iterator[None]:
        """A stalled sink may be the very reason for the reload, and must not hold it up."""
        for sink in self._run.sinks:
            spec = getattr(self._wiring.graph.nodes.get(sink.node.name), "spec", None)
            if sink in self._leaving():
                sink.abandon_if_it_stalls()
            elif getattr(spec, "when_full", None) == "drop_oldest":
                sink.start_shedding()
        try:
            yield
        except BaseException:
            for sink in self._run.sinks if not (self._swapping or self._run.is_over) else ():
                sink.redefine(sink.node, sink.context)
            raise

    async def _swap(self) -> None:
        run, leaving, arriving = self._run, self._leaving(), self._arriving()
        opened, self._opened, self._swapping = self._opened, [], True
        ends = [stage for stage in arriving if not isinstance(stage, OperatorStage)]
        run.ends.hold(ends)
        deaf_since = time.time_ns()
        await self._retire_sources([each for each in leaving if isinstance(each, SourceStage)])
        for operator in run.operators:
            if operator in leaving:
                await self._retire_operator(operator)
        await self._retire_sinks([each for each in leaving if isinstance(each, SinkStage)])
        for stage in ends:
            if stage not in opened:
                await stage.open()
        for source in self._kept_sources():
            described = self._described(source)
            source.context.wanted, source.context.sides = described.wanted, described.sides
        for sink in run.sinks:
            if sink not in leaving:
                described = self._described(sink)
                sink.redefine(self._wiring.graph.nodes[sink.node.name], described)
                sink.call(partial(_reload_sink, run, sink, described))
        run.adopt(self._wiring)
        self._tell_operators(Gap(deaf_since, time.time_ns()))
        await run.start(arriving)

    async def _retire_sources(self, leaving: list[SourceStage]) -> None:
        for stage in leaving:
            if not self._hands_over(stage) and not stage.source.resumable:
                self._went_deaf.add(stage.node.name)
            stage.stop()
        for stage in leaving:
            await self._run.take_the_rest(stage)
            await self._run.ends.close(stage)
            if stage.node.name in self.changes.kept:
                with stage.blamed():
                    self._new[stage.node.name].restore(unpack(pack(await stage.save())))

    def _hands_over(self, old: SourceStage) -> bool:
        name = old.node.name
        return any(
            old.source.hand_over(new.source, new.node.name == name and name in self.changes.kept)
            for new in self._arriving()
            if isinstance(new, SourceStage)
        )

    async def _retire_operator(self, old: OperatorStage) -> None:
        """What it gives up goes through the old graph, whose later nodes are still in place."""
        name, operator = old.node.name, old.operator
        if name in self.changes.kept:
            new = self._new[name]
            assert isinstance(new, OperatorStage)
            buffers = getattr(old.node.spec, "passes_columns", False) and old.context.live
            if buffers and operator.held and old.context.wanted != new.context.wanted:
                # The records that it holds lack the columns that are now wanted.
                await self._run.operate(old, partial(operator.flush, True))
            try:
                new.take_over(unpack(pack(await old.save())))
                return
            except Exception as error:  # as when a full table is made smaller
                old.context.warn(f"its state does not fit its new options: {explain(error)}")
                self.changes.reset[name] = self.changes.kept.pop(name)
                new.start_again()
        if not old.flushed or operator.standing():
            await self._run.operate(old, operator.retire)
        old.account.drop("reset", operator.held)

    async def _retire_sinks(self, leaving: list[SinkStage]) -> None:
        succeeded = [sink for sink in leaving if sink.node.name in self.changes.kept]
        for sink in succeeded:
            sink.call(sink.sink.reload)  # its file may have been rotated just now
        await self._run.save_sinks(succeeded)
        for sink in leaving:
            state = await sink.save() if sink in succeeded and not sink.abandoned else None
            if state is None:
                sink.call(sink.sink.retire)
            else:
                with sink.blamed():
                    self._new[sink.node.name].restore(unpack(pack(state)))
        await self._run.settle(leaving)
        for sink in leaving:
            if sink.abandoned:
                sink.context.warn(sink.shortfall())
            sink.release()
            await self._run.ends.close(sink)

    def _tell_operators(self, deaf: Gap) -> None:
        rewired = self.changes.with_new_inputs(self._wiring.graph)
        for stage in self._run.operators:
            if stage.node.name not in self.changes.kept:
                stage.note_late_start()
                continue
            if stage.node.name in rewired:
                stage.operator.note_reset()
            if any(each.node.name in self._went_deaf for each in stage.sources):
                stage.note_gap(deaf)


async def reopen_outputs(run: Run) -> None:
    """Log rotation must work even while the config is bad."""
    for sink in run.sinks:
        sink.call(sink.sink.reload)
    await _reopened(run)


async def _reopened(run: Run) -> None:
    """Wait briefly until the sinks have reopened their files, which a checkpoint then records."""
    run.save_soon()
    events = [asyncio.Event() for _ in run.sinks]
    for sink, event in zip(run.sinks, events, strict=True):
        sink.call(partial(_set, event))
    with suppress(TimeoutError):
        async with asyncio.timeout(_REOPEN_SECONDS):
            for event in events:
                await event.wait()


async def _set(event: asyncio.Event) -> None:
    event.set()


async def _reload_sink(run: Run, stage: SinkStage, described: Context) -> None:
    """In its own task, after the rows of the old graph."""
    before = stage.context.inputs
    stage.context.inputs, stage.context.live = described.inputs, described.live
    await stage.sink.reload()
    if stage in run.sinks:
        run.recall(
            stage, [name for name, each in described.inputs.items() if before.get(name) != each]
        )


def _surroundings(context: Context) -> tuple[object, ...]:
    """What an operator may have gone by when it was built."""
    kind_of_input = context.live, context.finished, context.resumable
    return context.inputs, context.wanted, context.sides, kind_of_input


def _port(node: Node) -> object:
    """Or the path of a Unix socket, or None for a node that does not listen."""
    listen = getattr(node.spec, "listen", None)
    with suppress(ValueError, TypeError):
        is_udp = node.spec.type_name == "udp"
        return (is_udp, host_and_port(listen)[1]) if listen is not None else None
    return listen


def _is_address_in_use(error: BaseException) -> bool:
    def causes(link: BaseException | None) -> Iterator[BaseException]:
        while link:
            yield link
            link = link.__cause__ or link.__context__

    return any(getattr(each, "errno", None) == errno.EADDRINUSE for each in causes(error))
