"""Which source goes next, and which inputs make up an operator's watermark.

Live sources take turns. Replayed ones go in the order of their event times, and the run waits for
the one whose turn it is, so that the output never depends on which thread was quicker.
"""

from collections.abc import Sequence
from time import time_ns

from streampipe.component.context import Context
from streampipe.component.operator import OperatorSpec
from streampipe.event_time import input_watermark
from streampipe.runtime.graph import Graph
from streampipe.runtime.stages import OperatorStage, SourceStage


def next_ready(turns: Sequence[SourceStage]) -> SourceStage | None:
    """The first of `turns` that may go and has something, or None if the run must wait."""
    replayed = [stage.progress.time for stage in turns if not stage.source.live]
    times = [time for time in replayed if time is not None]
    waiting_for_replay = False
    for stage in turns:
        if not stage.source.live:
            time = stage.progress.time
            if waiting_for_replay or (time is not None and time > min(times)):
                continue
            waiting_for_replay = True
        if not stage.channel.empty():
            return stage
    return None


def describe_inputs(context: Context, feeding: Sequence[SourceStage]) -> None:
    sources = [stage.source for stage in feeding]
    context.live = any(source.live for source in sources)
    context.wall_clock = time_ns() if context.live else None
    context.resumable = all(source.resumable for source in sources if source.live)
    context.finished = bool(sources) and all(source.finished for source in sources)


def ask_for_time_order(graph: Graph, operators: Sequence[OperatorStage]) -> None:
    """Windows over flows or handshakes are right only if the packets came in order of time."""
    before_windows: set[str] = set()
    for stage in reversed(operators):
        name, spec = stage.node.name, stage.node.spec
        if name in before_windows and isinstance(spec, OperatorSpec) and spec.needs_time_order:
            for source in stage.sources:
                source.context.in_time_order = True
        if name in before_windows or stage.operator.waits_for_end:
            before_windows.update(port.node for port in graph.inputs[name])


def find_joins(graph: Graph, operators: Sequence[OperatorStage]) -> None:
    """Set `joins` and `branches`. A stream that splits and rejoins is no less a join."""
    paths = dict.fromkeys(graph.nodes, 1)  # from any source
    before: dict[str, set[str]] = {}
    for stage in operators:
        stage.branches, stage.is_branch = [], False
        name = stage.node.name
        feeds = [port.node for port in graph.inputs[name]]
        paths[name] = sum(paths[feed] for feed in feeds)
        before[name] = set(feeds).union(*(before.get(feed, ()) for feed in feeds))
        stage.joins = paths[name] > 1
        for other in operators:
            if other.node.name in before[name] and paths[other.node.name] < paths[name]:
                stage.branches.append(other)
                other.is_branch = True


def watermark(node: OperatorStage, now: float) -> int:
    running = [stage for stage in node.sources if not stage.ended]
    # The last source to run still counts: one that has ended may have been ahead of it.
    joined = [stage.progress for stage in running if node.joins and not stage.is_silent(now)]
    buffers = [
        buffer.time
        for buffer in node.branches
        if buffer.holding and not all(stage.is_silent(now) for stage in buffer.sources)
    ]
    return input_watermark((stage.progress for stage in running), joined, buffers)
