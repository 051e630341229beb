"""The aiostream face of the runtime. A chain of components runs as the same graph as in YAML."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Sequence
from typing import Any

from aiostream.core import Stream

from streampipe.batch import Batch
from streampipe.component.operator import OperatorSpec
from streampipe.component.sink import SinkSpec
from streampipe.component.source import SourceSpec
from streampipe.component.validation import validate_component
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.run import Run
from streampipe.sinks.delivery.callback import Callback
from streampipe.sources.embedded.records import Records


class BatchStream(Stream[Batch]):
    """An aiostream stream of batches. Each iteration is a new run.

    Leaving `async with stream.stream()` early cancels the run and releases its files and sockets.
    To get the open windows first, call `stop` and go on iterating.
    """

    def __init__(self, chain: Sequence[SourceSpec | OperatorSpec]) -> None:
        self._chain = chain
        self._run: Run | None = None
        self._graph()  # so that a mistake is raised by the line that made it
        super().__init__(self._batches)

    @staticmethod
    def of(source: AsyncIterable[Any]) -> BatchStream:
        """Any async iterable of batches, dicts or numbers."""
        return source if isinstance(source, BatchStream) else BatchStream([Records(source)])

    def then(self, operator: OperatorSpec) -> BatchStream:
        """A new stream that passes this one through an operator with these options."""
        return BatchStream([*self._chain, operator])

    async def into(self, *sinks: SinkSpec) -> dict[str, Any]:
        """Run to the end, writing to `sinks`, and return the report."""
        run = self._run = Run(self._graph(*(validate_component("sink", sink) for sink in sinks)))
        await run.run()
        return run.report()

    def stop(self) -> None:
        """End the source of the latest run, and let what is held drain."""
        if self._run:
            self._run.stop()

    def report(self) -> dict[str, Any]:
        """The account of the latest run. Nodes are named by their types."""
        return self._run.report() if self._run else {"nodes": {}, "interrupted": False}

    async def _batches(self) -> AsyncIterator[Batch]:
        handed: asyncio.Queue[Batch] = asyncio.Queue(1)
        run = self._run = Run(self._graph(Callback(handed.put)))
        running = asyncio.create_task(run.run())
        getting: asyncio.Task[Batch] | None = None
        try:
            while not (running.done() and handed.empty()):
                getting = asyncio.create_task(handed.get())
                await asyncio.wait([getting, running], return_when=asyncio.FIRST_COMPLETED)
                if not getting.cancel():
                    yield getting.result()
            running.result()
        finally:
            tasks = [task for task in (running, getting) if task]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _graph(self, *sinks: SinkSpec) -> Graph:
        nodes: list[Node] = []
        specs: list[SourceSpec | OperatorSpec | SinkSpec] = [*self._chain, *sinks]
        for index, spec in enumerate(specs):
            earlier = sum(node.spec.type_name == spec.type_name for node in nodes)
            name = f"{spec.type_name or spec.family}{f'-{earlier + 1}' if earlier else ''}"
            feed = nodes[: min(index, len(self._chain))][-1:]
            nodes.append(Node(name, spec, tuple(node.name for node in feed)))
        return Graph(nodes)
