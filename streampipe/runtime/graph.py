"""A pipeline's nodes and edges, checked as a whole before anything runs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from streampipe.batch import Kind, Schema
from streampipe.batch.batch import wrong_kind
from streampipe.component.context import Wanted
from streampipe.component.operator import OperatorSpec
from streampipe.component.options import Use
from streampipe.component.sink import SinkSpec
from streampipe.component.source import SourceSpec
from streampipe.errors import OptionError, suggest
from streampipe.expressions.parts import HAVE_PARTS
from streampipe.runtime.file_safety import FileUse, check_files

MAX_NODES = 256
_NAME = re.compile(r"[\w-]{1,64}")


@dataclass(frozen=True)
class Node:
    name: str
    spec: SourceSpec | OperatorSpec | SinkSpec
    inputs: tuple[str, ...] = ()
    """Names of nodes, or of their side outputs as `NODE.side`."""

    @property
    def path(self) -> tuple[str, str]:
        return f"{self.spec.family}s", self.name


class Port(NamedTuple):
    """An output of a node. The main one has no `side`."""

    node: str
    side: str = ""

    def __str__(self) -> str:
        return f"{self.node}.{self.side}" if self.side else self.node


class Graph:
    """Raises `OptionError`, with the path that a config would have, for the first mistake."""

    def __init__(self, nodes: Iterable[Node]) -> None:
        given = _by_name(list(nodes))
        self.nodes = {name: given[name] for name in _in_order(given)}
        """Each node comes after its inputs."""
        self.schemas: dict[Port, Schema] = {}
        self.inputs: dict[str, list[Port]] = {}
        for node in self.nodes.values():
            with _at(node):
                self._connect(node)
            self._check_sides(node)
        check_files(self.file_uses())

    def readers(self, name: str) -> list[tuple[str, Node]]:
        """The nodes that read `name`, each with the side that it reads."""
        return [
            (port.side, self.nodes[reader])
            for reader, ports in self.inputs.items()
            for port in ports
            if port.node == name
        ]

    def sources_of(self) -> dict[str, frozenset[str]]:
        """For each node, the sources that feed it."""
        found: dict[str, frozenset[str]] = {}
        for name, ports in self.inputs.items():
            found[name] = frozenset().union(*(found[p.node] for p in ports)) or frozenset({name})
        return found

    def wanted(self) -> dict[str, Wanted]:
        """For each node, the columns that the nodes after it read."""
        wanted = dict.fromkeys(self.nodes, Wanted())
        for name, node in reversed(self.nodes.items()):
            if isinstance(node.spec, OperatorSpec):
                needs = node.spec.needs(wanted[name])
            else:
                needs = Wanted(everything=True).plus(use.column for use in node.spec.uses())
            for port in self.inputs[name]:
                wanted[port.node] |= needs
        return wanted

    def dead_ends(self) -> list[Node]:
        """Sources and operators that nothing reads."""
        inner = (node for node in self.nodes.values() if not isinstance(node.spec, SinkSpec))
        return [node for node in inner if not self.readers(node.name)]

    def file_uses(self) -> list[FileUse]:
        return [
            FileUse(f'the {node.spec.family} "{node.name}"', path, writes, (*node.path, "path"))
            for node in self.nodes.values()
            for writes, paths in (
                (False, node.spec.files_read()),
                (True, node.spec.files_written()),
            )
            for path in paths
        ]

    def _connect(self, node: Node) -> None:
        spec = node.spec
        ports = self.inputs[node.name] = [self._port(node, text) for text in node.inputs]
        if isinstance(spec, SourceSpec):
            outputs = {"": spec.columns(), **spec.sides()}
        else:
            incoming = Schema.union(self.schemas[port] for port in ports)
            for use in spec.uses():
                _check_use(use, incoming, node.inputs)
            spec.check_inputs({str(port): self.schemas[port] for port in ports})
            if isinstance(spec, SinkSpec):
                return
            outputs = {"": spec.columns(incoming), **spec.sides(incoming)}
        self.schemas |= {Port(node.name, side): schema for side, schema in outputs.items()}

    def _port(self, reader: Node, text: str) -> Port:
        port = Port(*text.split(".", 1))
        if isinstance(reader.spec, SinkSpec) and not port.side:
            preferred = Port(port.node, reader.spec.reads_side)
            port = preferred if preferred in self.schemas else port
        if isinstance(self.nodes[port.node].spec, SinkSpec):
            raise OptionError("input", f'"{port.node}" is a sink, so nothing comes out of it')
        if port not in self.schemas:
            outputs = ", ".join(str(known) for known in self.schemas if known.node == port.node)
            raise OptionError("input", f'"{text}" is not an output. That node has: {outputs}.')
        return port

    def _check_sides(self, reader: Node) -> None:
        """A node may have a side output that only some of its settings can fill."""
        for port in self.inputs[reader.name]:
            feed = self.nodes[port.node]
            if port.side and isinstance(feed.spec, OperatorSpec):
                try:
                    feed.spec.check_side(port.side)
                except OptionError as error:
                    problem = f'{error.problem}, but "{reader.name}" reads {port}'
                    raise OptionError((*feed.path, *error.path), problem) from None


@contextmanager
def _at(node: Node) -> Iterator[None]:
    try:
        yield
    except OptionError as error:
        raise error.under(*node.path) from None


def _by_name(nodes: list[Node]) -> dict[str, Node]:
    if not any(isinstance(node.spec, SourceSpec) for node in nodes):
        raise OptionError("sources", "a pipeline needs at least one source")
    if len(nodes) > MAX_NODES:
        raise OptionError((), f"a pipeline can have at most {MAX_NODES} nodes")
    named: dict[str, Node] = {}
    for node in nodes:
        if not _NAME.fullmatch(node.name):
            raise OptionError(node.path, "a name is up to 64 letters, digits, _ and -")
        if node.name in named:
            raise OptionError(node.path, f"a {named[node.name].spec.family} has this name too")
        named[node.name] = node
    return named


def _in_order(nodes: dict[str, Node]) -> list[str]:
    feeds: dict[str, list[str]] = {}
    for name, node in nodes.items():
        feeds[name] = [text.partition(".")[0] for text in node.inputs]
        others = [other for other in nodes if other != name and nodes[other].spec.family != "sink"]
        with _at(node):
            if not node.inputs and not isinstance(node.spec, SourceSpec):
                raise OptionError((), f"give an input. {suggest('', others)}")
            for unknown in (feed for feed in feeds[name] if feed not in nodes):
                raise OptionError("input", f'"{unknown}" is not a node. {suggest(unknown, others)}')
    try:
        return list(TopologicalSorter(feeds).static_order())
    except CycleError as error:
        cycle = error.args[1]
        problem = f"these nodes form a cycle: {' -> '.join(cycle)}"
        raise OptionError((*nodes[cycle[0]].path, "input"), problem) from None


def _check_use(use: Use, incoming: Schema, inputs: tuple[str, ...]) -> None:
    name, kind = use.column, incoming.kind(use.column)
    if name in incoming.kinds:
        if use.kinds and kind not in use.kinds and kind is not Kind.UNKNOWN:
            raise OptionError(use.path, wrong_kind(name, kind, use.kinds))
        return
    owners = (owner for owner, held in incoming.kinds.items() if held in HAVE_PARTS)
    is_part = use.kinds is None and any(name.startswith(f"{owner}.") for owner in owners)
    if use.required and not incoming.open and not is_part:
        origin = " or ".join(f'"{text}"' for text in inputs)
        hint = use.hint or suggest(name, incoming.kinds)
        raise OptionError(use.path, f'"{name}" is not a column of {origin}. {hint}')
