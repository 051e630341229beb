"""Which source goes next, and how far the slowest one lets event time advance.

Live sources take turns. Replayed ones go in the order of their event times, and the run waits for
the one whose turn it is, so that the output never depends on which thread was quicker.
"""

from collections.abc import Sequence

from streampipe.batch.arrays import INT64_MAX, INT64_MIN
from streampipe.runtime.graph import Graph
from streampipe.runtime.stages import OperatorStage, SourceStage

# A live source that has been silent for this long no longer holds windows open for the others.
_SILENT_SECONDS = 1.0


def next_ready(turns: Sequence[SourceStage]) -> SourceStage | None:
    """The first of `turns` that may go and has something, or None if the run must wait."""
    times = [stage.time for stage in turns if not stage.source.live and stage.time is not None]
    waiting_for_replay = False
    for stage in turns:
        if not stage.source.live:
            if waiting_for_replay or (stage.time is not None and stage.time > min(times)):
                continue
            waiting_for_replay = True
        if not stage.channel.empty():
            return stage
    return None


def find_joins(graph: Graph, operators: Sequence[OperatorStage]) -> None:
    """Set `joins` and `branches`. A stream that splits and rejoins is no less a join."""
    paths = dict.fromkeys(graph.nodes, 1)  # from any source
    before: dict[str, set[str]] = {}
    for stage in operators:
        name = stage.node.name
        feeds = [port.node for port in graph.inputs[name]]
        paths[name] = sum(paths[feed] for feed in feeds)
        before[name] = set(feeds).union(*(before.get(feed, ()) for feed in feeds))
        stage.joins = paths[name] > 1
        for other in operators:
            if other.node.name in before[name] and paths[other.node.name] < paths[name]:
                stage.branches.append(other)
                other.is_branch = True


def hold(node: OperatorStage, now: float) -> int:
    """The event time that `node` must not pass."""
    running = [stage for stage in node.sources if not stage.ended]
    limit = min((stage.own_hold for stage in running), default=INT64_MAX)
    if not node.joins:
        return limit
    # The last source to run still holds: one that has ended may have been ahead of it.
    for stage in running:
        if not _is_silent(stage, now) and (stage.time is not None or not stage.has_read):
            limit = min(limit, INT64_MIN if stage.time is None else stage.time)
    for buffer in node.branches:
        if buffer.holding and not all(_is_silent(stage, now) for stage in buffer.sources):
            limit = min(limit, buffer.time)
    return limit


def _is_silent(stage: SourceStage, now: float) -> bool:
    return stage.source.live and stage.channel.empty() and now - stage.last_heard > _SILENT_SECONDS
