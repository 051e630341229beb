"""What an edit of the config does to each node. A reload and a checkpoint both go by this rule:

A node keeps its state unless one of its own options has changed that is neither tunable nor a
secret, or a column that it reads has become another kind. Options are compared by what they mean,
not by how they are spelled.
"""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from typing import Any, NamedTuple, TypedDict, get_args

from streampipe.batch import Kind, Schema
from streampipe.component.durations import Duration, nanoseconds
from streampipe.component.options import Options
from streampipe.runtime.graph import Graph


class Definition(TypedDict):
    """A node's options, as checksums: a value may be private, or very long."""

    fixed: dict[str, int]
    tunable: dict[str, int]
    kinds: dict[str, str]


class Edit(NamedTuple):
    """The options of one node that have changed."""

    fixed: list[str]
    tunable: list[str]


@dataclass
class Changes:
    """What became of each node. `kept` and `reset` give the options that changed."""

    kept: dict[str, list[str]] = field(default_factory=dict)
    added: list[str] = field(default_factory=list)
    reset: dict[str, list[str]] = field(default_factory=dict)
    removed: list[str] = field(default_factory=list)

    @staticmethod
    def of(graph: Graph, edits: Mapping[str, Edit], old_names: list[str]) -> Changes:
        return Changes(
            kept={name: edit.tunable for name, edit in edits.items() if not edit.fixed},
            added=[name for name in graph.nodes if name not in edits],
            reset={name: edit.fixed for name, edit in edits.items() if edit.fixed},
            removed=[name for name in old_names if name not in graph.nodes],
        )

    def __bool__(self) -> bool:
        return any([*self.kept.values(), self.added, self.reset, self.removed])

    def __str__(self) -> str:
        def listed(nodes: Mapping[str, list[str]]) -> list[str]:
            return [
                f"{name} (new {', '.join(what)})" if what else name for name, what in nodes.items()
            ]

        groups = {"kept": listed(self.kept), "added": self.added}
        groups |= {"reset": listed(self.reset), "removed": self.removed}
        return "; ".join(f"{verb} {', '.join(names)}" for verb, names in groups.items() if names)

    def with_new_inputs(self, graph: Graph) -> set[str]:
        """The nodes that now come after other nodes, or after one that has started again."""
        fresh, found = {*self.added, *self.reset}, set[str]()
        for name, ports in graph.inputs.items():
            feeds = {port.node for port in ports}
            if feeds & (fresh | found) or "input" in self.kept.get(name, ()):
                found.add(name)
        return found


def definitions(graph: Graph) -> dict[str, Definition]:
    return {name: _definition(graph, name) for name in graph.nodes}


def edit_between(before: Definition, after: Definition) -> Edit:
    kinds = before["kinds"], after["kinds"]
    recast = [
        f"kind of {name}"
        for name in kinds[0]
        if kinds[1].get(name, kinds[0][name]) != kinds[0][name]
    ]
    fixed = [key.partition(".")[0] for key in _differing(before["fixed"], after["fixed"])]
    if "type" in fixed:
        return Edit(["type"], [])
    return Edit([*dict.fromkeys(fixed), *recast], _differing(before["tunable"], after["tunable"]))


def differing_options(before: Options, after: Options) -> list[str]:
    """Within one process, secrets and Python objects can be compared too."""
    if before is after:
        return []

    def settings(spec: Options) -> dict[str, Any]:
        found = _settings(spec, lambda value: value if callable(value) else id(value))
        return {each.name: each.value for each in found}

    return _differing(settings(before), settings(after))


def checksum(value: Any) -> int:
    return zlib.crc32(json.dumps(value).encode())


def is_duration(declared: Field[Any]) -> bool:
    if isinstance(declared.type, str):
        return "Duration" in declared.type
    return Duration in (declared.type, *get_args(declared.type))


def is_tunable(declared: Field[Any]) -> bool:
    return bool(declared.metadata.get("tunable")) or not declared.repr


def default_of(declared: Field[Any]) -> Any:
    return declared.default if declared.default_factory is MISSING else declared.default_factory()


def is_default(declared: Field[Any], value: Any) -> bool:
    return not any(_option(declared, value, lambda _: None))


class _Setting(NamedTuple):
    name: str
    value: Any
    tunable: bool = False
    secret: bool = False


def _definition(graph: Graph, name: str) -> Definition:
    node = graph.nodes[name]
    # A function, a queue or an iterator is a new object in each run, and cannot be compared.
    settings = [each for each in _settings(node.spec, lambda _: None) if not each.secret]
    settings.append(_Setting("input", sorted(node.inputs), tunable=True))
    incoming = Schema.union(graph.schemas[port] for port in graph.inputs[name])
    kinds = {use.column: incoming.kind(use.column) for use in node.spec.uses()}
    return {
        "fixed": {each.name: checksum(each.value) for each in settings if not each.tunable},
        "tunable": {each.name: checksum(each.value) for each in settings if each.tunable},
        "kinds": {
            column: (Kind.FLOAT if kind is Kind.INTEGER else kind).name
            for column, kind in kinds.items()
            if kind is not Kind.UNKNOWN
        },
    }


def _differing(before: Mapping[str, Any], after: Mapping[str, Any]) -> list[str]:
    return [key for key in {**before, **after} if before.get(key, ...) != after.get(key, ...)]


def _settings(spec: Options, opaque: Callable[[Any], Any]) -> Iterator[_Setting]:
    yield _Setting("type", spec.type_name)
    for declared in fields(spec):
        yield from _option(declared, getattr(spec, declared.name), opaque)


def _option(declared: Field[Any], value: Any, opaque: Callable[[Any], Any]) -> Iterator[_Setting]:
    """Defaults are left out, so that a release can add an option."""

    def flattened(given: Any) -> list[_Setting]:
        if given is not None and is_duration(declared):
            given = nanoseconds(given)
        elif declared.name == "path" and isinstance(given, str):
            given = os.path.normpath(given)
        return list(_flattened(declared.name, given, opaque))

    usual = [] if (default := default_of(declared)) is MISSING else flattened(default)
    for each in flattened(value):
        if each not in usual:
            tunable, secret = each.tunable or is_tunable(declared), each.secret or not declared.repr
            yield each._replace(tunable=tunable, secret=secret)


def _flattened(name: str, value: Any, opaque: Callable[[Any], Any]) -> Iterator[_Setting]:
    """`format: csv` and `format: {type: csv}` come out the same."""
    if isinstance(value, Options):
        for each in _settings(value, opaque):
            yield each._replace(name=name if each.name == "type" else f"{name}.{each.name}")
    elif isinstance(value, Mapping) and any(isinstance(each, Options) for each in value.values()):
        for key, item in value.items():
            yield from _flattened(f"{name}.{key}", item, opaque)
    else:
        yield _Setting(name, _meaning(value, opaque))


def _meaning(value: Any, opaque: Callable[[Any], Any]) -> Any:
    if isinstance(value, Options):
        return [each[:2] for each in _settings(value, opaque) if not each.secret]
    if isinstance(value, Mapping):
        return {str(key): _meaning(value[key], opaque) for key in sorted(value, key=str)}
    if isinstance(value, list | tuple):
        items = [_meaning(item, opaque) for item in value]
        return items[0] if len(items) == 1 else items
    if isinstance(value, float):
        return int(value) if value.is_integer() else repr(value)
    return value if value is None or isinstance(value, str | int) else opaque(value)
