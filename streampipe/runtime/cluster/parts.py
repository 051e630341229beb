"""Divides the sources into parts: a file each, or some of a topic's partitions."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from streampipe.component import Context, SourceSpec
from streampipe.component.spellings import as_list
from streampipe.errors import StreampipeError
from streampipe.runtime.cluster.placement import FILE_SOURCES
from streampipe.runtime.graph import Node
from streampipe.sources.files.paths import expand


@dataclass(frozen=True, eq=False)
class Part:
    source: str
    label: str
    spec: SourceSpec
    """The source's options, narrowed to this part."""
    size: int = 1
    """Its weight in the progress bar."""
    live: bool = False
    offsets: dict[int, int] = field(default_factory=dict)
    """Where to begin: at the consumer group's offsets, or at the end for `start: latest`."""


def is_live(spec: object) -> bool:
    return not getattr(spec, "stop_at_end", True)


async def parts_of(node: Node) -> list[Part]:
    spec: Any = node.spec
    if spec.type_name in FILE_SOURCES:
        return [_file_part(node.name, spec, path) for path in expand(as_list(spec.path))]
    async with _opened(node, group=None) as reader:
        partitions, offsets = sorted(reader.assigned), dict(reader.offsets)
    if spec.group:
        async with _opened(node, partitions=partitions) as reader:
            offsets = dict(reader.offsets)
    # Workers stay out of the group: a task that is repeated must find the offsets unmoved.
    return [
        _topic_part(node.name, replace(spec, group=None), [each], offsets) for each in partitions
    ]


def group_partitions(parts: list[Part], max_parts: int) -> list[Part]:
    """The partitions of one topic as at most `max_parts` parts, so that all can run at once."""
    spec: Any = parts[0].spec
    numbers = [number for part in parts for number in getattr(part.spec, "partitions", ())]
    offsets = {number: offset for part in parts for number, offset in part.offsets.items()}
    shares = (numbers[first::max_parts] for first in range(min(max_parts, len(numbers))))
    return [_topic_part(parts[0].source, spec, share, offsets) for share in shares]


async def commit(node: Node, offsets: dict[int, int]) -> None:
    """Move the source's consumer group, if it has one, to these offsets."""
    if offsets and getattr(node.spec, "group", None):
        try:
            async with _opened(node, partitions=sorted(offsets)) as reader:
                await reader.committed({"offsets": sorted(offsets.items())})
        except StreampipeError as error:
            Context(node.name).warn(f"the offsets were not committed: {error}")


def _file_part(name: str, spec: Any, path: str) -> Part:
    """The path is absolute, because a worker has a working directory of its own."""
    return Part(name, path, replace(spec, path=[os.path.abspath(path)]), os.path.getsize(path))


def _topic_part(name: str, spec: Any, partitions: list[int], offsets: dict[int, int]) -> Part:
    return Part(
        name,
        f"topic {spec.topic}, partition {' and '.join(map(str, partitions))}",
        replace(spec, partitions=partitions),
        live=is_live(spec),
        offsets={each: offsets[each] for each in partitions if each in offsets},
    )


@asynccontextmanager
async def _opened(node: Node, **changes: Any) -> AsyncIterator[Any]:
    spec: Any = node.spec
    reader = replace(spec, **changes).build(Context(node.name))
    try:
        await reader.open()
        yield reader
    finally:
        await reader.close()
