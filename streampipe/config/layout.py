"""The top level of a config: its sections, and their JSON Schema."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from streampipe.component.spellings import as_list
from streampipe.component.validation import (
    family_schema,
    json_schema,
    validate,
    validate_component,
)
from streampipe.errors import OptionError, suggest
from streampipe.runtime.checkpoints import CheckpointOptions, Checkpoints
from streampipe.runtime.file_safety import FileUse, check_files
from streampipe.runtime.graph import Graph, Node
from streampipe.runtime.run import Run

_FAMILIES = {"sources": "source", "operators": "operator", "sinks": "sink"}
_SECTIONS = [*_FAMILIES, "checkpoint"]


@dataclass(frozen=True)
class Config:
    graph: Graph
    checkpoint: CheckpointOptions | None = None
    path: str | None = None
    """The file that it was read from."""

    def __post_init__(self) -> None:
        check_files(self._own_files(), known=self.graph.file_uses())

    def file_uses(self) -> list[FileUse]:
        return [*self.graph.file_uses(), *self._own_files()]

    def new_run(self) -> Run:
        return Run(self.graph, Checkpoints(self.checkpoint) if self.checkpoint else None)

    def _own_files(self) -> list[FileUse]:
        stored = self.checkpoint.files_written() if self.checkpoint else []
        uses = [FileUse("the checkpoint", path, True, ("checkpoint", "path")) for path in stored]
        return uses + ([FileUse("the config", self.path, False)] if self.path else [])


def load_yaml(
    path: str | os.PathLike[str], variables: Mapping[str, object] | None = None
) -> Config:
    """Raises `ConfigError`, with the file and the line, for the first mistake."""
    from streampipe.config.document import Document

    document = Document(os.fspath(path), variables)
    try:
        return replace(read_config(document.data), path=document.path)
    except OptionError as error:
        raise document.located(error) from error.__cause__


def read_config(data: Any) -> Config:
    """Raises `OptionError` for the first mistake."""
    if not isinstance(data, Mapping):
        raise OptionError((), "a config is a mapping with sources, operators and sinks")
    for key in data:
        if key not in _SECTIONS and not str(key).startswith("x-"):  # x- is room for anchors
            raise OptionError(key, f'"{key}" is not a section. {suggest(str(key), _SECTIONS)}')
    graph = Graph(node for section in _FAMILIES for node in _nodes(section, data.get(section)))
    if data.get("checkpoint") is None:
        return Config(graph)
    try:
        checkpoint = validate(CheckpointOptions, data["checkpoint"])
    except OptionError as error:
        raise error.under("checkpoint") from None
    return Config(graph, checkpoint)


def config_schema() -> dict[str, Any]:
    text = {"type": "string"}
    inputs = {"input": {"anyOf": [text, {"type": "array", "items": text, "minItems": 1}]}}
    sections = {
        section: {
            "type": "object",
            "additionalProperties": family_schema(family, **({} if family == "source" else inputs)),
        }
        for section, family in _FAMILIES.items()
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "streampipe config",
        "type": "object",
        "properties": {**sections, "checkpoint": json_schema(CheckpointOptions)},
        "patternProperties": {"^x-": {}},
        "additionalProperties": False,
        "required": ["sources"],
    }


def _nodes(section: str, entries: Any) -> Iterator[Node]:
    if entries is not None and not isinstance(entries, Mapping):
        raise OptionError(section, "give each node under its name, as in NAME: {type: ...}")
    for name, given in (entries or {}).items():
        try:
            inputs = []
            if section != "sources" and isinstance(given, Mapping):
                given = dict(given)
                inputs = [str(each) for each in as_list(given.pop("input", None) or [])]
            if len(set(inputs)) < len(inputs):
                raise OptionError("input", "a name is given twice")
            yield Node(str(name), validate_component(_FAMILIES[section], given), tuple(inputs))
        except OptionError as error:
            raise error.under(section, name) from error.__cause__
