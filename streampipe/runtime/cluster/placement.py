"""Which nodes of a graph run on the workers, and what stands in the way of that."""

from __future__ import annotations

from typing import Any

from streampipe.component import OperatorSpec, SourceSpec
from streampipe.component.spellings import as_list
from streampipe.errors import OptionError
from streampipe.operators.windows.aggregate import Aggregate
from streampipe.runtime.graph import Graph, Node
from streampipe.sources.files.paths import STDIN, is_pipe

FILE_SOURCES = ("pcap", "file")


class Split:
    """Workers run each path from a source to its first aggregate. The driver runs the rest."""

    def __init__(self, graph: Graph, checkpointed: bool = False) -> None:
        self.graph = graph
        self.aggregates: dict[str, Aggregate] = {}
        """Where the two sides meet."""
        self.before: list[Node] = []
        self.after: list[Node] = []
        self.obstacles: dict[str, str] = {}
        """For each node that cannot be split, why not."""
        for node in graph.nodes.values():
            if obstacle := self._place(node):
                self.obstacles[node.name] = obstacle
        if not self.aggregates and not self.obstacles:
            self.obstacles[self.before[-1].name] = "no aggregate follows it"
        if checkpointed:
            self.obstacles.setdefault(
                "checkpoint", "a cluster run repeats a failed task, and keeps no checkpoint"
            )

    def _place(self, node: Node) -> str | None:
        spec, before = node.spec, {each.name for each in self.before}
        feeds = [port.node for port in self.graph.inputs[node.name]]
        records = [name for name in feeds if name in before]
        if isinstance(spec, SourceSpec):
            self.before.append(node)
            return _source_obstacle(spec)
        if len(records) < len(feeds) or not isinstance(spec, OperatorSpec):
            self.after.append(node)
            if records:
                return f'it reads the records of "{records[0]}", and workers hand over only states'
        elif isinstance(spec, Aggregate):
            self.aggregates[node.name] = spec
            try:
                spec.check_side("state")
            except OptionError as error:
                return str(error)
            if spec.windowing and spec.windowing.empty:
                return "no worker can tell that a window is empty in every part"
        else:
            self.before.append(node)
            if not spec.splittable:
                return f"what {spec.type_name} gives depends on records that another worker has"
        return None


def _source_obstacle(spec: Any) -> str | None:
    if spec.type_name == "kafka":
        return None
    if spec.type_name not in FILE_SOURCES:
        return f"{spec.type_name} is one stream, and only files and Kafka partitions are shared out"
    if getattr(spec, "follow", False):
        return "a file that is followed has no end"
    if spec.speed:
        return "a replay at a set speed needs one clock, which workers cannot share"
    if any(path == STDIN or is_pipe(path) for path in as_list(spec.path)):
        return "a pipe can be read only once, and only here"
    return None
