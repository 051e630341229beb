"""A log's fields are known only once it is read. This refuses a query for one that it lacks."""

from collections.abc import Iterator
from typing import ClassVar

from streampipe.batch import Batch
from streampipe.cli.queries.plan import RESULTS
from streampipe.component import Context, Operator, OperatorSpec, Output, option
from streampipe.component.options import options
from streampipe.errors import OptionError, suggest
from streampipe.runtime.graph import Graph, Node, Port

NODE = "fields"
_FIELDS_LISTED = 40

_Paths = dict[str, tuple[str | int, ...]]


def with_field_check(graph: Graph) -> Graph:
    """The check comes as soon as all fields are there, so that it fails before any row is made."""
    if not (needed := dict(reversed(list(_unconfirmed(graph))))):
        return graph
    nodes = list(graph.nodes.values())
    last = max((i for i, node in enumerate(nodes) if node.spec.type_name == "parse"), default=0)
    nodes.insert(last + 1, Node(NODE, _FieldCheck(needed=needed), (nodes[last].name,)))
    return Graph(nodes)


def _unconfirmed(graph: Graph) -> Iterator[tuple[str, tuple[str | int, ...]]]:
    for name, node in graph.nodes.items():
        for port in graph.inputs[name]:
            incoming = graph.schemas[Port(port.node)]
            for use in node.spec.uses() if incoming.open else ():
                # A lack of times has its own warnings, which say how to name the field.
                if use.required and use.column not in (*incoming.kinds, "ts"):
                    yield use.column, (*node.path, *use.path)
        if name == RESULTS:
            return


@options
class _FieldCheck(OperatorSpec):
    passes_columns: ClassVar[bool] = False

    needed: _Paths = option("Each field, and the option that names it.")

    def build(self, context: Context) -> Operator:
        return _Checking(self.needed, context)


class _Checking(Operator):
    def __init__(self, needed: _Paths, context: Context) -> None:
        self._unseen, self._tally = dict(needed), context.tally
        self._seen: dict[str, None] = {}

    def process(self, batch: Batch) -> Output:
        self._tally.absorbed += len(batch)
        if self._unseen:
            self._unseen = {n: path for n, path in self._unseen.items() if n not in batch}
            self._seen |= dict.fromkeys(batch.columns if len(self._seen) < 1000 else ())
        return ()

    def flush(self, interrupted: bool) -> Output:
        for name, path in self._unseen.items() if self._seen and not interrupted else ():
            hint = suggest(name, self._seen)
            if not hint.endswith("?"):
                hint = f"The fields are: {', '.join(list(self._seen)[:_FIELDS_LISTED])}."
            raise OptionError(path, f'no record has the field "{name}". {hint}')
        return ()
