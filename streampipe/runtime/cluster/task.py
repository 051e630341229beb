"""What a worker does: read a stretch of one part, and return the states of the windows that closed.

A task changes nothing outside itself, so Dask may repeat it. One that has gathered enough states
stops and returns a snapshot, from which the next task goes on. That bounds a worker's memory
however long the part is, and lets a topic with no end be read too.
"""

from __future__ import annotations

import asyncio
import math
import os
import traceback
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

from streampipe.batch import Batch, Schema
from streampipe.batch.arrays import INT64_MIN
from streampipe.component import Context, Reading, Source, SourceSpec, State, option
from streampipe.component.options import options
from streampipe.component.spill import Spill
from streampipe.component.state import pack, unpack
from streampipe.errors import StreampipeError
from streampipe.operators.windows.aggregate import Aggregate
from streampipe.operators.windows.by_time import TimeWindows
from streampipe.runtime.cluster.parts import Part
from streampipe.runtime.cluster.placement import Split
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.run import Checkpointer, Run
from streampipe.runtime.stages import SourceStage
from streampipe.sinks.delivery.callback import Callback
from streampipe.sources.partitions.source import PartitionedSource

STATE_BYTES = 32 << 20
# Long enough to repay connecting, and for a partition to be seen idle. Results wait this long.
LIVE_SECONDS = 3.0
# A round goes on this long after its last partition first answers, up to a limit. Otherwise a slow
# broker would use up every round in connecting.
_SETTLE_SECONDS, _LONGEST_ROUND_SECONDS = 2.0, 30.0
_WATCH_SECONDS = 0.1
_MAX_WARNINGS = 100


@dataclass(frozen=True)
class Task:
    nodes: list[Node]
    """The workers' side of the graph."""
    part: Part
    snapshot: bytes | None = None
    state_bytes: int = STATE_BYTES


@dataclass
class Outcome:
    states: list[tuple[str, bytes]] = field(default_factory=list)
    """Each with the name of its aggregate."""
    warnings: list[tuple[str, str, dict[str, Any]]] = field(default_factory=list)
    accounts: dict[str, Any] = field(default_factory=dict)
    snapshot: bytes | None = None
    """None once the part has ended."""
    offsets: dict[int, int] = field(default_factory=dict)
    settled: dict[str, int] = field(default_factory=dict)
    """For each aggregate, the time by which no further window of this part is likely to end."""


def worker_nodes(split: Split) -> list[Node]:
    """Every source is empty, until a task puts its part in the place of one."""
    nodes = [
        replace(node, spec=_EmptySpec(schema=spec.columns(), side_schemas=spec.sides()))
        if isinstance(spec := node.spec, SourceSpec)
        else _with_absolute_path(node)
        for node in split.before
    ]
    for name, spec in split.aggregates.items():
        given = {each.name: getattr(spec, each.name) for each in fields(spec)}
        nodes.append(replace(split.graph.nodes[name], spec=_StatesOnly(**given)))
    return nodes


def _with_absolute_path(node: Node) -> Node:
    """A worker has a working directory of its own."""
    spec: Any = node.spec
    path = getattr(spec, "path", None)
    return replace(node, spec=replace(spec, path=os.path.abspath(path))) if path else node


def run_task(task: Task) -> Outcome:
    """The function that Dask calls."""
    from distributed import get_worker

    worker = get_worker()
    key = worker.get_current_task()

    def is_wanted() -> bool:
        # Dask cannot stop a thread. It only marks the task, also when the driver has died.
        known = worker.state.tasks.get(key)
        return known is not None and known.state != "cancelled"

    try:
        return asyncio.run(read_part(task, is_wanted))
    except StreampipeError as error:
        failure = type(error)(*error.args)
        failure.add_note(f"On {worker.address}: {traceback.format_exc()}")
    raise failure  # afresh, because Dask loses the type of one whose causes it cannot pickle


async def read_part(task: Task, is_wanted: Callable[[], bool]) -> Outcome:
    part = task.part
    nodes = [replace(n, spec=part.spec) if n.name == part.source else n for n in task.nodes]
    run = _TaskRun(nodes, task, _SnapshotOnlyCheckpoints())
    source = next(stage for stage in run.sources if stage.node.name == part.source)
    run.resume(source)
    run.is_wanted = is_wanted
    await run.run()
    if run.interrupted:
        await run.hand_over(source)
    if isinstance(source.source, PartitionedSource) and source.position:
        run.outcome.offsets = dict(source.position["offsets"])
    return run.outcome


async def close_early(task: Task) -> Outcome:
    """Read no more, and give the open windows of the snapshot as partial states."""
    run = _TaskRun(task.nodes, task, None)
    run.stop()
    await run.run()
    return run.outcome


class _TaskRun(Run):
    def __init__(self, nodes: list[Node], task: Task, checkpoints: Checkpointer | None) -> None:
        self.outcome = Outcome()
        self.is_wanted: Callable[[], bool] = lambda: True
        self._task = task
        self._topic: PartitionedSource | None = None
        self._room = task.state_bytes
        self._saved: State = unpack(task.snapshot) if task.snapshot else {}
        self._earlier: float = self._saved.get("now", 0.0)
        self._names = [node.name for node in nodes]
        nodes = [
            replace(node, spec=replace(node.spec, state_bytes=task.state_bytes))
            if isinstance(node.spec, _StatesOnly)
            else node
            for node in nodes
        ]
        super().__init__(Graph([*nodes, *self._collectors(nodes)]), checkpoints)
        for name, stage in self.stages.items():
            stage.context.warn = partial(self._keep_warning, name)  # type: ignore[method-assign]
        for stage in self.operators if self._saved else ():
            stage.context.now = self._earlier
            stage.restore(self._saved["operators"][stage.node.name])
        for name, windows in self._time_windows() if self._saved else ():
            windows.last_heard = self._saved["last_heard"][name]

    async def run(self) -> None:
        await super().run()
        self.outcome.accounts = {name: self.stages[name].report() for name in self._names}

    def resume(self, stage: SourceStage) -> None:
        if self._saved:
            stage.restore(self._saved["source"])
        if isinstance(stage.source, PartitionedSource):
            self._topic = stage.source
            stage.source.continues = True
            if stage.position is None:
                stage.source.offsets = dict(self._task.part.offsets)
        if stage.source.live:
            # There may be a backlog, so the silence so far means nothing.
            stage.progress.watermark = INT64_MIN

    async def hand_over(self, source: SourceStage) -> None:
        windows = dict(self._time_windows())
        watermark = source.progress.watermark
        self.outcome.settled = {name: each.settled(watermark) for name, each in windows.items()}
        self.outcome.snapshot = pack(
            {
                "now": self._now(),
                "source": await source.save(),
                "operators": {stage.node.name: await stage.save() for stage in self.operators},
                "last_heard": {name: each.last_heard for name, each in windows.items()},
            }
        )

    async def _schedule(self) -> None:
        watching = asyncio.create_task(self._watch())
        try:
            await super()._schedule()
        finally:
            watching.cancel()

    async def _watch(self) -> None:
        deadline = self._now() + (LIVE_SECONDS if self._task.part.live else math.inf)
        latest = self._now() + _LONGEST_ROUND_SECONDS
        while self.is_wanted() and self._now() < deadline:
            if self._topic and self._topic.is_connecting():
                deadline = max(deadline, min(self._now() + _SETTLE_SECONDS, latest))
            await asyncio.sleep(_WATCH_SECONDS)
        self._pause()

    def _new_spill(self, node: str) -> Spill:
        return Spill()  # it is small, and travels in the snapshot

    def _now(self) -> float:
        return self._earlier + super()._now()

    def _pause(self) -> None:
        if self.turns:  # or else the last windows are going out, and must not be marked partial
            self.stop()

    def _time_windows(self) -> Iterator[tuple[str, TimeWindows]]:
        for stage in self.operators:
            if isinstance(stage.operator, TimeWindows):
                yield stage.node.name, stage.operator

    def _collectors(self, nodes: list[Node]) -> Iterator[Node]:
        names = (name for n in range(2 * len(nodes)) if (name := f"states-{n}") not in self._names)
        for node in nodes:
            if isinstance(node.spec, Aggregate):
                collect = Callback(partial(self._collect, node.name))
                yield Node(next(names), collect, (f"{node.name}.state",))

    def _collect(self, aggregate: str, batch: Batch) -> None:
        for stored in batch["state"].values:
            self.outcome.states.append((aggregate, stored))
            self._room -= len(stored)
        if self._room <= 0:
            self._pause()

    def _keep_warning(self, node: str, message: str, **how: Any) -> None:
        """The driver gives the warnings, so that its limits apply to all the workers together."""
        warnings = self.outcome.warnings
        if len(warnings) < _MAX_WARNINGS and (node, message, how) not in warnings:
            warnings.append((node, message, how))


class _SnapshotOnlyCheckpoints:
    """Makes sources keep their positions, and a stopped run keep its windows. It stores nothing."""

    folder = None

    @contextmanager
    def resuming(self, run: Run) -> Iterator[None]:
        yield

    async def close(self) -> None:
        pass

    async def save_if_due(self, run: Run) -> None:
        pass

    async def save(self, run: Run) -> None:
        pass


@options
class _StatesOnly(Aggregate):
    state_bytes: int = option("How much it holds before it hands states over.", default=STATE_BYTES)

    def _state_bytes(self) -> int:
        return self.state_bytes


@options
class _EmptySpec(SourceSpec):
    schema: Schema = option("The columns of the source that it stands for.")
    side_schemas: dict[str, Schema] = option("And those of its side outputs.")

    def columns(self) -> Schema:
        return self.schema

    def sides(self) -> dict[str, Schema]:
        return self.side_schemas

    def build(self, context: Context) -> Source:
        return _EmptySource()


class _EmptySource(Source):
    finished = resumable = True

    async def read(self) -> AsyncGenerator[Reading, None]:
        yield Reading(Batch())
