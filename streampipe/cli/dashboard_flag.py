"""What `run --dashboard` adds to a run."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial

from streampipe.cli.runner import Companion
from streampipe.component import OperatorSpec, SinkSpec
from streampipe.component.context import log
from streampipe.config.layout import Config, load_yaml
from streampipe.output.figures import holds_results
from streampipe.runtime.graph import Graph, Node, Port
from streampipe.runtime.run import Run
from streampipe.sinks.views.dashboard import Dashboard, DashboardServer


def load_with_dashboard(path: str, port: int | None) -> Config:
    """With no warning of nodes that nothing reads, since the page will."""
    return with_dashboard(load_yaml(path), port)


def serving_until_signal(run: Run) -> Companion:
    return partial(_serving_until_signal, run)


def with_dashboard(config: Config, port: int | None) -> Config:
    """The config with a dashboard on its results and alerts, unless it has one already."""
    graph = config.graph
    if port is None and any(isinstance(node.spec, Dashboard) for node in graph.nodes.values()):
        return config
    inner = [node for node in graph.nodes.values() if not isinstance(node.spec, SinkSpec)]
    shown = [node.name for node in inner if _is_worth_showing(graph, node)]
    name = "dashboard"
    while name in graph.nodes:
        name += "_"
    sink = Node(name, Dashboard() if port is None else Dashboard(port), tuple(shown))
    return replace(config, graph=Graph([*graph.nodes.values(), sink]))


def _is_worth_showing(graph: Graph, node: Node) -> bool:
    """Results in their final form, and records only where they leave the operators."""
    readers = [reader.spec for side, reader in graph.readers(node.name) if not side]
    operators = [spec for spec in readers if isinstance(spec, OperatorSpec)]
    if holds_results(graph.schemas[Port(node.name)]):
        return len(operators) < len(readers) or not any(each.passes_columns for each in operators)
    return not operators


@asynccontextmanager
async def _serving_until_signal(run: Run, signalled: asyncio.Event) -> AsyncIterator[None]:
    """The page outlasts the run, whose files are by then closed and whose checkpoint is saved."""
    boards = [stage.sink for stage in run.sinks if isinstance(stage.sink, DashboardServer)]
    for board in boards:
        board.outlives_run = True
    try:
        yield
        if not run.interrupted and boards[-1].url:  # a reload may have replaced it
            log.info("the input has ended. %s/ is served until Ctrl-C.", boards[-1].url)
            await signalled.wait()
    finally:
        for board in boards:
            await board.stop_serving()
