"""The driver of a cluster run: it runs the nodes that come after the aggregates."""

from __future__ import annotations

from contextlib import AsyncExitStack, closing
from typing import Any

from streampipe.errors import ConfigError
from streampipe.runtime.cluster.connection import connected
from streampipe.runtime.cluster.coordinator import Coordinator, run_all
from streampipe.runtime.cluster.placement import Split
from streampipe.runtime.graph import Graph, Node, Port
from streampipe.runtime.run import Run
from streampipe.runtime.spool import Spooled


class ClusterRun(Run):
    """`cluster` is a number of local workers to start, or the address of a scheduler.

    In the graph that runs here, each aggregate is a source that gives the merged windows.
    """

    def __init__(self, split: Split, cluster: int | str) -> None:
        if split.obstacles:
            reasons = "; ".join(f"{name}: {why}" for name, why in split.obstacles.items())
            raise ConfigError(f"this pipeline cannot be split across workers. {reasons}")
        self._split = split
        self._cluster = cluster
        self._coordinator = Coordinator(split)
        super().__init__(Graph([*map(self._stand_in, split.aggregates), *split.after]))

    async def run(self) -> None:
        coordinator = self._coordinator
        async with AsyncExitStack() as resources:
            for spool in coordinator.spools.values():
                resources.enter_context(closing(spool))
            await coordinator.divide()
            pool = await resources.enter_async_context(connected(self._cluster))
            await run_all(super().run(), coordinator.gather(pool))
        if not self.lost_results:
            await coordinator.commit()

    def stop(self) -> None:
        """Hand out no more tasks. What has been gathered goes out, marked partial."""
        self.interrupted = True
        self._coordinator.stopping.set()
        if self.lost_results:
            self._coordinator.abandoned.set()
            for stage in self.sources:
                stage.stop()

    def report(self) -> dict[str, Any]:
        report, ledgers = super().report(), self._coordinator.ledgers
        nodes = report["nodes"] | {name: ledger.report() for name, ledger in ledgers.items()}
        for name in self._split.aggregates:  # its output is the merged rows, not workers' states
            nodes[name] |= dict.fromkeys(("out", "produced"), self.stages[name].account.sent)
        return report | {"nodes": {name: nodes[name] for name in self._split.graph.nodes}}

    def _progress(self) -> tuple[int, int]:
        # The bar counts what the sources take in, which here the workers do for them.
        read = (self._coordinator.ledgers[n.name] for n in self._split.before if not n.inputs)
        self.sources[0].account.received = sum(ledger.account.received for ledger in read)
        return self._coordinator.progress()

    def _stand_in(self, name: str) -> Node:
        spooled = Spooled(
            spool=self._coordinator.spools[name],
            schema=self._split.graph.schemas[Port(name)],
            live=name in self._coordinator.live,
            progress=self._progress,
        )
        return Node(name, spooled)
