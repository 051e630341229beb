"""The aiostream face of the runtime. A chain of components runs as the same graph as in YAML."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Sequence
from contextvars import copy_context
from functools import partial
from itertools import count
from typing import Any, TypeAlias, TypeVar, overload

from aiostream import stream as aio
from aiostream.core import BaseStream, Stream, Streamer, streamcontext

from streampipe.batch import Batch
from streampipe.component.context import Context
from streampipe.component.operator import OperatorSpec
from streampipe.component.sink import SinkSpec
from streampipe.component.source import Source, SourceSpec
from streampipe.component.validation import validate, validate_component
from streampipe.runtime.early_stop import EarlyStop
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.handover import Handover
from streampipe.runtime.run import Run
from streampipe.sinks.delivery.callback import Callback
from streampipe.sources.embedded import upstream
from streampipe.sources.embedded.inbox import Inbox
from streampipe.sources.embedded.inbox_source import InboxOptions
from streampipe.sources.embedded.records import AsyncIterableSource, Records

T = TypeVar("T", covariant=True)
X = TypeVar("X")
Input: TypeAlias = AsyncIterable[Any] | Iterable[Any] | Inbox
_Report: TypeAlias = dict[str, Any]


class _Chain(Stream[T]):
    """A stream that keeps `stop` and `report` when one of aiostream's operators follows it."""

    @overload
    def __or__(self, func: Callable[[BaseStream[T]], BatchStream]) -> BatchStream: ...  # type: ignore[overload-overlap]
    @overload
    def __or__(self, func: Callable[[BaseStream[T]], Stream[X]]) -> MixedStream[X]: ...
    @overload
    def __or__(self, func: Callable[[BaseStream[T]], X]) -> X: ...
    def __or__(self, func: Callable[[BaseStream[T]], Any]) -> Any:
        piped = func(self)
        return MixedStream(piped) if type(piped) is Stream else piped


class MixedStream(_Chain[T]):
    """A chain that ends in one of aiostream's own operators."""

    def __init__(self, stream: Stream[T]) -> None:
        self._own = upstream.survey(stream).streams
        super().__init__(partial(aio.chain.raw, stream))

    def stop(self) -> None:
        """End streampipe's sources in the chain, and let what is held drain."""
        for stream in self._own:
            stream.stop()

    def report(self) -> dict[str, Any]:
        """The account of streampipe's nodes in the chain, from their latest runs."""
        return _joined([stream.report() for stream in self._own], _no_report())


class BatchStream(_Chain[Batch]):
    """An aiostream stream of batches. Each iteration is a new run.

    Leaving `async with stream.stream()` early cancels the run and releases its files and sockets.
    To get the open windows first, call `stop` and go on iterating.
    """

    def __init__(self, chain: Sequence[SourceSpec | OperatorSpec]) -> None:
        self._chain = chain
        self._run: Run | None = None
        self._running = False
        self._early_stop = EarlyStop()
        self._graph()  # so that a mistake is raised by the line that made it
        super().__init__(self._batches)

    @staticmethod
    def of(source: Input) -> BatchStream:
        """An `Inbox`, or whatever `sources.records` takes."""
        if isinstance(source, BatchStream):
            return source
        if isinstance(source, Inbox):
            return BatchStream([InboxOptions(source)])
        return BatchStream([validate(Records, Records(source))])

    def then(self, operator: OperatorSpec) -> BatchStream:
        """A new stream that passes this one through an operator with these options."""
        return BatchStream([*self._chain, operator])

    async def into(self, *sinks: SinkSpec) -> dict[str, Any]:
        """Run to the end, writing to `sinks`, and return the report."""
        run = self._begin(self._graph(*(validate_component("sink", sink) for sink in sinks)))
        try:
            await run.run()
        finally:
            self._end(run)
        return _whole_report(run)

    def stop(self) -> None:
        """End the source of the run that is going or about to start, and drain what is held."""
        if self._run and self._running:
            self._run.stop()
        else:
            self._early_stop.ask()

    def report(self) -> dict[str, Any]:
        """The account of the latest run. Nodes are named by their types."""
        return _whole_report(self._run) if self._run else _no_report()

    def _unopened_source(self) -> Source:
        assert isinstance(self._chain[0], SourceSpec)
        return self._chain[0].build(Context())

    def __aiter__(self) -> Streamer[Batch]:
        self._early_stop.expect_run()
        self._running = False
        return streamcontext(self._batches())

    def _begin(self, graph: Graph) -> Run:
        run = Run(graph)
        self._run, self._running = run, True
        if earlier := _upstream_of(run):
            earlier.on_interrupted = run.stop
        if self._early_stop.applies():
            run.stop()
        return run

    def _end(self, run: Run) -> None:
        self._running &= run is not self._run

    async def _batches(self) -> AsyncIterator[Batch]:
        handed: asyncio.Queue[Batch] = asyncio.Queue(1)
        later = upstream.reader.get()
        whole = self.then(Handover(on_gap=later.gaps.append)) if later else self
        run = self._begin(whole._graph(Callback(handed.put)))
        link = upstream.Link(run, run.sources[0].source, partial(_whole_report, run))
        if later and not later.join(link):
            self._end(run)
            return
        own_context = copy_context()  # a stream that a `map` function reads is no input of `later`
        own_context.run(upstream.reader.set, None)
        running = asyncio.create_task(run.run(), context=own_context)
        getting: asyncio.Task[Batch] | None = None
        try:
            while not (running.done() and handed.empty()):
                getting = asyncio.create_task(handed.get())
                await asyncio.wait([getting, running], return_when=asyncio.FIRST_COMPLETED)
                if not getting.cancel():
                    link.handed, link.waiting = link.handed + 1, True
                    yield getting.result()
                    link.waiting = False
            running.result()
        finally:
            link.ended = True
            self._end(run)
            tasks = [task for task in (running, getting) if task]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _graph(self, *sinks: SinkSpec) -> Graph:
        nodes: list[Node] = []
        specs: list[SourceSpec | OperatorSpec | SinkSpec] = [*self._chain, *sinks]
        for index, spec in enumerate(specs):
            name = _unused(spec.type_name or spec.family, {node.name for node in nodes})
            feed = nodes[: min(index, len(self._chain))][-1:]
            nodes.append(Node(name, spec, tuple(node.name for node in feed)))
        return Graph(nodes)


def _unused(name: str, taken: set[str]) -> str:
    numbered = (f"{name}-{number}" if number > 1 else name for number in count(1))
    return next(each for each in numbered if each not in taken)


def _no_report() -> _Report:
    return {"nodes": {}, "interrupted": False}


def _upstream_of(run: Run) -> upstream.Upstream | None:
    source = run.sources[0].source
    return source.upstream if isinstance(source, AsyncIterableSource) else None


def _whole_report(run: Run) -> _Report:
    earlier = _upstream_of(run)
    return _joined([link.report() for link in earlier.links] if earlier else [], run.report())


def _joined(earlier: list[_Report], last: _Report) -> _Report:
    """One report, in the order of the chain. The last run's nodes keep their names."""
    nodes: dict[str, Any] = {}
    for report in earlier:
        names: dict[str, str] = {}
        for name, node in report["nodes"].items():
            names[name] = _unused(node["type"] or node["role"], {*nodes, *last["nodes"]})
            nodes[names[name]] = node | {"inputs": [names[each] for each in node["inputs"]]}
    interrupted = any(report["interrupted"] for report in (*earlier, last))
    return last | {"nodes": nodes | last["nodes"], "interrupted": interrupted}
