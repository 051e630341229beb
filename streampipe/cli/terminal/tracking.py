"""The branches of `top`'s pipeline that keep the latest packets, annotated packets and lookups.

A connection's name and state come from its start, so the annotators run before any view asks for
them. In a flood they cost three times as much as all else, so then they stop unless a view is using
them. The next view that does starts a fresh pair, since the old one would take the gap for delay.
"""

import time
from collections.abc import Callable

from streampipe.batch import Batch
from streampipe.cli.queries.plan import SOURCE
from streampipe.cli.terminal.question import ANNOTATORS, columns_of
from streampipe.cli.terminal.recent import Keep, Kept, RecentRecords
from streampipe.component import Context, Operator, OperatorSpec, Output, option
from streampipe.component.options import options
from streampipe.component.validation import validate_component
from streampipe.runtime.graph import Node

BUSY_PACKETS_A_SECOND = 200_000

Trackers = tuple[str, ...]


class Branch:
    def __init__(self, name: str, trackers: Trackers, starts_late: bool = False) -> None:
        self.name, self.trackers = name, trackers
        self.node_names = {
            tracker: f"{tracker}-again" if starts_late else tracker for tracker in trackers
        }
        self.records = RecentRecords(starts_late)

    def nodes(self, admits: Callable[[Batch], bool], tunnels: bool) -> list[Node]:
        nodes = [Node(f"{self.name}-gate", Gate(admits=admits), (SOURCE,))]
        for tracker, name in self.node_names.items():
            operator = validate_component("operator", {"type": tracker})
            nodes.append(Node(name, operator, (nodes[-1].name,)))
        columns = tuple(columns_of(*self.trackers, tunnels=tunnels))
        keep = Keep(take=self.records.add, names=columns)
        return [*nodes, Node(f"{self.name}-kept", keep, (nodes[-1].name,))]


class Tracking:
    def __init__(self, may_stop: bool) -> None:
        self._may_stop = may_stop
        self._always = [Branch("plain", ()), Branch("lookups", ("dns",))]
        self._first = Branch("first", ANNOTATORS)
        self._second = Branch("second", ANNOTATORS, starts_late=True)
        self._annotating: Branch | None = self._first
        self._is_in_use = False
        self._counted_since, self._packets = 0.0, 0

    def nodes(self, tunnels: bool) -> list[Node]:
        nodes = [node for each in self._always for node in each.nodes(lambda _: True, tunnels)]
        nodes += self._first.nodes(self._first_admits, tunnels)
        return nodes + self._second.nodes(lambda _: self._annotating is self._second, tunnels)

    def use(self, trackers: Trackers) -> None:
        """Say what the view on the screen needs."""
        self._is_in_use = trackers == ANNOTATORS
        if self._is_in_use and self._annotating is None:
            self._annotating = self._second

    def running(self) -> dict[Trackers, Branch]:
        return {each.trackers: each for each in (*self._always, self._annotating) if each}

    def kept(self) -> dict[Trackers, Kept]:
        return {trackers: branch.records.kept() for trackers, branch in self.running().items()}

    def _first_admits(self, batch: Batch) -> bool:
        if self._annotating is self._first and self._may_stop and not self._is_in_use:
            if (now := time.monotonic()) - self._counted_since > 1:
                self._counted_since, self._packets = now, 0
            self._packets += len(batch)
            if self._packets > BUSY_PACKETS_A_SECOND:
                self._annotating = None
        return self._annotating is self._first


@options
class Gate(OperatorSpec):
    """Passes on the batches that a function admits."""

    admits: Callable[[Batch], bool] = option("Decides on each batch.")

    def build(self, context: Context) -> Operator:
        return _Gating(self.admits, context)


class _Gating(Operator):
    def __init__(self, admits: Callable[[Batch], bool], context: Context) -> None:
        self._admits, self._context = admits, context

    def process(self, batch: Batch) -> Output:
        if self._admits(batch):
            yield batch
        else:
            self._context.tally.drop("filtered", len(batch))
