"""Gets running sources to decode the columns that a new graph reads, before that graph takes over.

Sources decode only what is wanted, and they read ahead. So they are told first, and the old graph
goes on until it has used up the batches that were decoded without those columns.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from streampipe.component.context import Wanted
from streampipe.runtime.graph import Graph, Port
from streampipe.runtime.stages import SourceStage

# Beyond its channel: one in the pump, those that a thread has read ahead, and one being decoded.
_READINGS_IN_FLIGHT = 5
# A source that has been at work for this long, and has nothing queued, has no old batch left.
_QUIET_SECONDS = 0.25
_LONGEST_SECONDS = 5
_POLL_SECONDS = 0.02


def can_widen(stage: SourceStage, wanted: Wanted, graph: Graph) -> bool:
    """Whether the source can give what `wanted` adds, or has been giving it all along."""
    if stage.ended or stage.source.can_give(wanted):
        return True
    before, schema = stage.context.wanted, graph.schemas[Port(stage.node.name)]
    added = wanted.names - before.names
    if schema.open:
        return before.everything or (not wanted.everything and added <= stage.columns)
    made_later = {name for each in graph.schemas.values() for name in each.kinds} - {*schema.kinds}
    if wanted.everything and not before.everything:
        added |= schema.kinds.keys() - schema.on_demand
    return added - made_later <= (frozenset() if stage.source.live else stage.columns)


@asynccontextmanager
async def widened(sources: Mapping[SourceStage, Wanted]) -> AsyncIterator[None]:
    """If the block raises, the sources decode no more than they did."""
    before = {stage: stage.context.wanted for stage in sources}
    growing = [stage for stage, old in before.items() if old | sources[stage] != old]
    for stage in growing:
        stage.context.wanted |= sources[stage]
    try:
        await _old_batches_used([stage for stage in growing if stage.source.live])
        yield
    except Exception:
        for stage in growing:
            stage.context.wanted = before[stage]
        raise


async def _old_batches_used(sources: list[SourceStage]) -> None:
    began = time.monotonic()
    enough = {each: each.taken + each.channel.qsize() + _READINGS_IN_FLIGHT for each in sources}
    quiet: set[SourceStage] = set()
    while enough and (waited := time.monotonic() - began) < _LONGEST_SECONDS:
        # It must be quiet twice in a row, since a batch may be on its way from the thread.
        was_quiet, quiet = quiet, {each for each in enough if _is_quiet(each, waited)}
        enough = {
            stage: goal
            for stage, goal in enough.items()
            if not (stage.ended or stage.taken >= goal or stage in quiet & was_quiet)
        }
        await asyncio.sleep(_POLL_SECONDS)


def _is_quiet(stage: SourceStage, waited: float) -> bool:
    return stage.channel.empty() and waited - stage.source.busy_for() > _QUIET_SECONDS
