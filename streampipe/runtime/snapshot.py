"""What a checkpoint holds: every node's state between two batches, and which config made it."""

from __future__ import annotations

import json
import zlib
from collections import deque
from collections.abc import Mapping
from dataclasses import MISSING, fields
from datetime import timedelta
from typing import Any

from streampipe.component import State
from streampipe.component.options import Options
from streampipe.runtime.graph import Graph
from streampipe.runtime.run import Run

Fingerprints = dict[str, dict[str, int]]
"""For each node, a checksum of each option. An option's value may be private, or very long."""

# These sinks keep nothing, so they may come, go and change between runs.
_VIEWS = ("dashboard", "prometheus")


async def take_snapshot(run: Run) -> State:
    """The sinks must have written all that they were given."""
    states = {}
    # Sinks go first: they may wait, and the others give state that is not yet copied.
    for stage in (*run.sinks, *run.operators, *run.sources):
        with stage.blamed():
            states[stage.node.name] = await stage.save()
    return {
        "states": states,
        "accounts": {name: stage.account.save() for name, stage in run.stages.items()},
        "turns": [stage.node.name for stage in run.turns],
    }


def restore_snapshot(run: Run, saved: State) -> None:
    for name, stage in run.stages.items():
        if stage.node.spec.type_name in _VIEWS and name not in saved["accounts"]:
            continue
        account = saved["accounts"][name]
        stage.account.restore(account)
        counts = [
            *account.pop("dropped").values(),
            *account.pop("noted").values(),
            *account.values(),
        ]
        if not all(type(count) is int for count in counts):
            raise ValueError(f'the account of "{name}" is not numbers')
        stage.restore(saved["states"][name])
    # Sources that had ended go first, so that they end again before the others go on.
    place = {name: index for index, name in enumerate(saved["turns"])}
    run.turns = deque(sorted(run.sources, key=lambda source: place.get(source.node.name, -1)))


def fingerprints(graph: Graph) -> Fingerprints:
    return {
        name: {
            key: _checksum(value)
            for key, value in {**_given(node.spec), "input": node.inputs}.items()
        }
        for name, node in graph.nodes.items()
    }


def config_change(saved: Fingerprints, current: Fingerprints) -> str | None:
    saved, current = _without_views(saved), _without_views(current)
    for name in current | saved:
        if name not in saved:
            return f'the node "{name}" was added to the config'
        if name not in current:
            return f'the node "{name}" was taken from the config'
        before, after = saved[name], current[name]
        if changed := [key for key in before | after if before.get(key) != after.get(key)]:
            return f'the config of "{name}" has changed ({", ".join(changed)})'
    return None


def _without_views(nodes: Fingerprints) -> Fingerprints:
    views = set(map(_checksum, _VIEWS))
    return {name: options for name, options in nodes.items() if options["type"] not in views}


def _checksum(value: Any) -> int:
    return zlib.crc32(json.dumps(value).encode())


def _given(spec: Options) -> dict[str, Any]:
    """Defaults are left out, so that a release can add an option. So are secrets, which rotate."""
    given = {"type": spec.type_name}
    for each in sorted(fields(spec), key=lambda each: each.name):
        value = _plain(getattr(spec, each.name))
        default = each.default if each.default_factory is MISSING else each.default_factory()
        if each.name == "lateness" and value == 0:
            continue  # it was once the default
        if each.repr and (default is MISSING or value != _plain(default)):
            given[each.name] = value
    return given


def _plain(value: Any) -> Any:
    if isinstance(value, Options):
        return _given(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    # A function, a queue or an iterator is a new object in each run, and cannot be compared.
    return value.total_seconds() if isinstance(value, timedelta) else None
