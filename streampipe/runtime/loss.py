"""How much of a run's input was lost, worked out from its report.

component/account.py says which drops are losses. Those on the way to one output add up, and a
dropped result counts for all the records that it stands for. The output that lacks most decides.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from streampipe.component.account import lost_of

Nodes = Mapping[str, Mapping[str, Any]]
"""The nodes of a report, each after its inputs."""


class Loss(NamedTuple):
    share: float
    """Of the records that were read for that output."""
    node: str
    reason: str
    """With `node`, the largest part of the loss."""
    is_total: bool
    """Whether no output got any use of any record."""


def loss_of(nodes: Nodes) -> Loss | None:
    feeds = {
        name: [feed for text in node["inputs"] if (feed := text.partition(".")[0]) in nodes]
        for name, node in nodes.items()
    }
    weights = _weights(nodes, feeds)
    before: dict[str, set[str]] = {}
    worst: tuple[float, tuple[str, str]] | None = None
    read_by_another = {feed for each in feeds.values() for feed in each}
    for name in nodes:
        path = before[name] = {name}.union(*(before[feed] for feed in feeds[name]))
        parts = {
            (each, reason): count * weights[each]
            for each in sorted(path)
            for reason, count in lost_of(nodes[each]["dropped"]).items()
        }
        read = sum(nodes[each]["in"] for each in path if not feeds[each])
        if name not in read_by_another and read and (lost := sum(parts.values())):
            found = min(lost / read, 1), max(parts, key=parts.__getitem__)
            worst = max(worst or found, found)
    if worst is None:
        return None
    outputs = [name for name in nodes if name not in read_by_another]
    return Loss(worst[0], *worst[1], is_total=_all_starved(outputs, nodes, feeds))


def _weights(nodes: Nodes, feeds: Mapping[str, list[str]]) -> dict[str, float]:
    """For each node, how many of the sources' records one of its incoming rows stands for."""
    weights: dict[str, float] = {}
    for name in nodes:
        rows = records = 0.0
        for feed in feeds[name]:
            node = nodes[feed]
            rows += node["out"]
            records += weights[feed] * (node["absorbed"] + max(node["out"] - node["produced"], 0))
        weights[name] = records / rows if rows else 1
    return weights


def _all_starved(outputs: list[str], nodes: Nodes, feeds: Mapping[str, list[str]]) -> bool:
    starved: set[str] = set()
    for name, node in nodes.items():
        got_nothing = starved.issuperset(feeds[name]) if feeds[name] else not node["in"]
        if got_nothing or (node["role"] != "sink" and _could_use_nothing(node)):
            starved.add(name)
    return starved.issuperset(outputs)


def _could_use_nothing(node: Mapping[str, Any]) -> bool:
    """One bad message among much other traffic is not a failure to read that traffic."""
    dropped, lost = sum(node["dropped"].values()), sum(lost_of(node["dropped"]).values())
    return bool(dropped >= node["in"] and 2 * lost > dropped and not node["absorbed"])
