"""Runs a small graph and keeps the rows of its last nodes."""

from collections.abc import Sequence
from typing import Any

from streampipe.cli.runner import run_pipeline
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.run import Run
from streampipe.sinks.delivery.callback import Callback

Rows = list[dict[str, Any]]


def collect(nodes: Sequence[Node], names: Sequence[str]) -> tuple[dict[str, Rows], dict[str, Any]]:
    """The rows of each named node, and the run's report."""
    rows: dict[str, Rows] = {name: [] for name in names}

    def keeper(name: str) -> Node:
        return Node(
            f"{name}-rows", Callback(lambda batch: rows[name].extend(batch.to_dicts())), (name,)
        )

    run = Run(Graph([*nodes, *map(keeper, names)]))
    run_pipeline(run)
    return rows, run.report()
