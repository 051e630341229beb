"""Hands out the tasks of a cluster run, and takes in what each returns exactly once."""

from __future__ import annotations

import asyncio
from collections import defaultdict, deque
from collections.abc import Awaitable, Collection
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from streampipe.component import Context, SourceSpec
from streampipe.component.account import Account
from streampipe.runtime.cluster.connection import Pool
from streampipe.runtime.cluster.ledger import Ledger
from streampipe.runtime.cluster.parts import Part, commit, group_partitions, is_live, parts_of
from streampipe.runtime.cluster.placement import Split
from streampipe.runtime.cluster.task import Outcome, Task, close_early, run_task, worker_nodes
from streampipe.runtime.spool import StateSpool
from streampipe.runtime.stages import Stage
from streampipe.window_state import WindowState

_LAST_ROUND_SECONDS = 8


class Coordinator:
    def __init__(self, split: Split) -> None:
        self._graph = graph = split.graph
        self._sources_of = graph.sources_of()
        self._nodes = worker_nodes(split)
        self._contexts = {node.name: Context(node.name) for node in self._nodes}
        self._parts: dict[str, list[Part]] = {}
        self._tasks: dict[Part, Task] = {}  # the next one of each part that has not ended
        self._settled: dict[Part, dict[str, int]] = {}
        self._offsets: defaultdict[str, dict[int, int]] = defaultdict(dict)
        self._size = self._size_done = 0
        self.ledgers = {node.name: Ledger(graph.nodes[node.name]) for node in self._nodes}
        self.spools = {name: StateSpool() for name in split.aggregates}
        self.live = [
            name
            for name in split.aggregates
            if any(is_live(graph.nodes[source].spec) for source in self._sources_of[name])
        ]
        """The aggregates that a topic with no end feeds."""
        self.stopping = asyncio.Event()
        self.abandoned = asyncio.Event()
        """Set as well as `stopping` when nothing takes from the spools any more."""

    async def divide(self) -> None:
        for node in self._graph.nodes.values():
            if isinstance(node.spec, SourceSpec):
                with self._blamed(node.name):
                    self._parts[node.name] = await parts_of(node)

    async def gather(self, pool: Pool) -> None:
        """Any file may hold records of any window, so none goes out until all of them are read."""
        ending = [part for parts in self._parts.values() for part in parts if not part.live]
        self._size = sum(part.size for part in ending)
        self._tasks = {part: Task(self._nodes, part) for part in ending}
        await first_of(self._read_to_the_end(pool), self.stopping.wait())
        for name, spool in self.spools.items():
            spool.partial = any(part.source in self._sources_of[name] for part in self._tasks)
        await self._close_early()
        self._release_all(self.spools.keys() - self.live)
        if self.live:
            await self._follow(pool)
            await self._close_early()
            self._release_all(self.live)

    async def commit(self) -> None:
        """Call once the sinks have all the results."""
        for name, offsets in self._offsets.items():
            with self._blamed(name):
                await commit(self._graph.nodes[name], offsets)

    def progress(self) -> tuple[int, int]:
        return self._size_done, self._size

    async def _read_to_the_end(self, pool: Pool) -> None:
        waiting = deque(self._tasks)

        async def take_parts() -> None:
            while waiting:
                part = waiting.popleft()
                while part in self._tasks:
                    await self._step(pool, part)

        takers: set[asyncio.Task[None]] = set()
        try:
            while waiting or takers:
                # Two for each slot, so that no worker waits for the driver. More workers may join.
                lacking = min(2 * await pool.slots() - len(takers), len(waiting))
                takers |= {asyncio.create_task(take_parts()) for _ in range(lacking)}
                done, takers = await asyncio.wait(takers, timeout=1, return_when="FIRST_EXCEPTION")
                await asyncio.gather(*done)
        finally:
            await _cancel(takers)

    async def _follow(self, pool: Pool) -> None:
        """Read in rounds. After each, the windows that every part has passed go out."""
        await first_of(slots := asyncio.create_task(pool.slots()), self.stopping.wait())
        if self.stopping.is_set():
            return
        topics = [parts for parts in self._parts.values() if parts and parts[0].live]
        hands = max(slots.result() // len(topics), 1)
        self._tasks = {
            part: Task(self._nodes, part) for t in topics for part in group_partitions(t, hands)
        }
        while not self.stopping.is_set():
            steps = run_all(*(self._step(pool, part) for part in list(self._tasks)))
            await first_of(steps, self._last_call())
            if self.stopping.is_set():
                return
            for name in self.live:
                parts = (part for part in self._tasks if part.source in self._sources_of[name])
                if times := [t for p in parts if (t := self._settled[p].get(name)) is not None]:
                    self.spools[name].releases.put_nowait(min(times))
            for name in self.live:
                await first_of(self.spools[name].releases.join(), self.abandoned.wait())

    async def _last_call(self) -> None:
        """A round that is given up has moved no offset, so the next run reads its records."""
        await self.stopping.wait()
        await asyncio.sleep(_LAST_ROUND_SECONDS)

    async def _step(self, pool: Pool, part: Part) -> None:
        self._accept(part, await pool.call(run_task, self._tasks[part], part.label))

    async def _close_early(self) -> None:
        for part, task in list(self._tasks.items()):
            if task.snapshot and not self.abandoned.is_set():
                self._accept(part, await close_early(task))
        self._tasks = {}

    def _release_all(self, aggregates: Collection[str]) -> None:
        for name in aggregates:
            self.spools[name].releases.put_nowait(None)

    def _accept(self, part: Part, outcome: Outcome) -> None:
        for name, message, how in outcome.warnings:
            self._contexts[name].warn(message, **how)
        for name, report in outcome.accounts.items():
            self.ledgers[name].enter(part, report)
        for name, stored in outcome.states:
            # To the task, the other sources were empty, and so are the aggregates that they feed.
            if part.source not in self._sources_of[name]:
                continue
            if late := self.spools[name].add(stored, part.label):
                self._count_late(name, late)
        self._offsets[part.source].update(outcome.offsets)
        self._settled[part] = outcome.settled
        if outcome.snapshot:
            self._tasks[part] = replace(self._tasks[part], snapshot=outcome.snapshot)
        else:
            del self._tasks[part]
            self._size_done += part.size

    def _count_late(self, name: str, state: WindowState) -> None:
        account, window = self.ledgers[name].account, state.definition["window"]
        if window["size"] == window["slide"]:
            account.absorbed -= state.records
            account.drop("late", state.records)
        else:
            account.note("late_for_some_windows", state.records)
        message = "a partition that was idle has late records for a closed window"
        self._contexts[name].warn(f"{message}. They are left out of that window.", once=True)

    def _blamed(self, name: str) -> AbstractContextManager[None]:
        return Stage(self._graph.nodes[name], self._contexts[name], Account()).blamed()


async def run_all(*work: Awaitable[Any]) -> None:
    """Run all to their end. A failure cancels the rest, and is raised."""
    await _wait(work, asyncio.FIRST_EXCEPTION)


async def first_of(*work: Awaitable[Any]) -> None:
    await _wait(work, asyncio.FIRST_COMPLETED)


async def _wait(work: Collection[Awaitable[Any]], until: str) -> None:
    tasks = [asyncio.ensure_future(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=until)
        await asyncio.gather(*(task for task in tasks if task in done))
    finally:
        await _cancel(tasks)


async def _cancel(tasks: Collection[asyncio.Future[Any]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
