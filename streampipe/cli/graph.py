from argparse import ArgumentParser
from collections.abc import Iterator
from typing import TYPE_CHECKING

from streampipe.cli.arguments import add_config, load
from streampipe.cli.console import has_unicode

if TYPE_CHECKING:
    from streampipe.runtime.graph import Graph

_IN_ASCII = str.maketrans("└├─│", "`|-|")


def define(parser: ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--format", dest="notation", choices=_NOTATIONS, default="text", help="How to draw it."
    )


def graph(path: str, notation: str) -> None:
    """Draw a pipeline's graph."""
    text = "\n".join(_NOTATIONS[notation](load(path).graph))
    print(text if has_unicode() else text.translate(_IN_ASCII))


def _label(graph: "Graph", name: str) -> str:
    return f"{name} ({graph.nodes[name].spec.type_name})"


def _text(graph: "Graph") -> Iterator[str]:
    drawn = set()

    def branches(name: str, indent: str) -> Iterator[str]:
        readers = graph.readers(name)
        for index, (side, reader) in enumerate(readers, 1):
            last, again = index == len(readers), reader.name in drawn
            label = f"{reader.name} (as above)" if again else _label(graph, reader.name)
            yield f"{indent}{'└' if last else '├'}─{f'{side}─' if side else ''}> {label}"
            if not again:
                drawn.add(reader.name)
                yield from branches(reader.name, indent + ("    " if last else "│   "))

    for source in (name for name, ports in graph.inputs.items() if not ports):
        yield _label(graph, source)
        yield from branches(source, "")


def _dot(graph: "Graph") -> Iterator[str]:
    yield "digraph pipeline {\n  rankdir=LR\n  node [shape=box]"
    for name, ports in graph.inputs.items():
        yield f'  "{name}" [label="{_label(graph, name)}"]'
        yield from (f'  "{port.node}" -> "{name}" [label="{port.side}"]' for port in ports)
    yield "}"


def _mermaid(graph: "Graph") -> Iterator[str]:
    ids = {name: f"n{index}" for index, name in enumerate(graph.nodes)}
    yield "flowchart LR"
    for name, ports in graph.inputs.items():
        yield f'  {ids[name]}["{_label(graph, name)}"]'
        for port in ports:
            yield f"  {ids[port.node]} -->{f'|{port.side}|' if port.side else ''} {ids[name]}"


_NOTATIONS = {"text": _text, "dot": _dot, "mermaid": _mermaid}
