"""What the runtime tells a running component, and how the component reports back."""

import logging
import os
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from streampipe.batch import Kind, Schema
from streampipe.batch.arrays import INT64_MAX
from streampipe.component.account import Tally
from streampipe.component.spill import Spill

log = logging.getLogger("streampipe")

# Enough to show a pattern in bad input, too few to bury the rest of the log.
_WARNINGS_A_MINUTE = 5


@dataclass(frozen=True)
class Wanted:
    """The columns that later nodes read. A source need not make the others.

    A reload replaces `context.wanted`, so a live source looks at it for each batch.
    """

    names: frozenset[str] = frozenset()
    everything: bool = False
    """All the usual columns too, as when records go to a sink."""
    numbers: frozenset[str] = frozenset()
    """Those of `names` that must hold numbers, whatever a log's first record says."""
    tests: frozenset[tuple[str, Callable[[Kind], bool]]] = field(default=frozenset(), compare=False)
    """For some of `names`, whether a node that reads it can work with a kind."""
    measures_all: bool = False
    """Whether text that spells numbers or durations is wanted as numbers, in any column."""

    def __contains__(self, name: str) -> bool:
        return self.everything or name in self.names

    def __or__(self, other: "Wanted") -> "Wanted":
        everything = self.everything or other.everything
        numbers, tests = self.numbers | other.numbers, self.tests | other.tests
        measures_all = self.measures_all or other.measures_all
        return Wanted(self.names | other.names, everything, numbers, tests, measures_all)

    def plus(self, names: Iterable[str]) -> "Wanted":
        """These columns and `names` too."""
        return replace(self, names=self.names.union(names))

    def accepts(self, name: str, kind: Kind) -> bool:
        """Whether every node that reads the column can work with this kind."""
        return all(test(kind) for column, test in self.tests if column == name)


def _raise(error: BaseException) -> None:
    raise error


@dataclass
class Context:
    """One node's view of the run. The defaults suit using a component on its own."""

    name: str = "node"
    tally: Tally = field(default_factory=Tally)
    inputs: Mapping[str, Schema] = field(default_factory=dict)
    """The columns of each input, by the name that the config gives it."""
    wanted: Wanted = Wanted(everything=True)
    sides: frozenset[str] = frozenset()
    """The side outputs that some node reads."""
    checkpointed: bool = False
    status: Callable[[], dict[str, Any]] = dict
    """The whole pipeline's report as it stands."""

    live: bool = False
    """Whether a live source feeds this node. Only then is it ticked, and `now` kept."""
    now: float = 0.0
    """Seconds on a steady clock that stops while the run is stalled, as by a sink."""
    horizon: int = INT64_MAX
    """On a live stream, a day from now: event time is not allowed to jump past it."""
    hold: int = INT64_MAX
    """The input watermark: the time of the slowest input, which event time must not pass."""

    _warned: dict[str, tuple[float, int]] = field(default_factory=dict, repr=False)

    wall_clock: int | None = None
    """On a live stream, this machine's time, in nanoseconds since the epoch."""
    replaying: bool = False
    """Whether each live source that feeds this node is carrying a recording or a backlog."""
    resumable: bool = False
    """Whether each live source that feeds this node loses nothing between two runs."""
    finished: bool = False
    """Whether only finished files feed this node."""
    in_time_order: bool = False
    """For a source: whether later nodes need its files to be merged by time."""
    spill: Spill = field(default_factory=Spill, repr=False)

    problem: str | None = None
    """Set it, from any thread, while the node cannot do its work. The run is then not ready."""
    fail: Callable[[BaseException], None] = field(default=_raise, repr=False)
    """Ends the run with this failure, from any thread or task of the node's own."""
    on_its_own: bool = True
    """Whether it is used outside a run. Nothing then calls a sink's `begin`, so `open` must."""
    continues_run: bool = False
    """For a sink: whether it joins at a reload or after a checkpoint, and so must erase nothing."""
    is_output: Callable[[os.stat_result], bool] = field(default=lambda _: False, repr=False)
    """Whether the run itself writes the file with this status."""

    def may_warn(self, topic: str) -> bool:
        """Whether a warning on `topic` would be shown, for one that is costly to word."""
        since, count = self._warned.get(topic, (0.0, 0))
        return count < _WARNINGS_A_MINUTE or time.monotonic() - since > 60

    def warn(self, message: str, *, topic: str | None = None, once: bool = False) -> None:
        """Log a warning: at most a few a minute for one `topic`, or only the first with `once`."""
        topic = topic or (message if once else "")
        if once and topic in self._warned:
            return
        now = time.monotonic()
        since, count = self._warned.get(topic, (now, 0))
        if now - since > 60:
            since, count = now, 0
        self._warned[topic] = since, count + 1
        if count < _WARNINGS_A_MINUTE:
            last = count == _WARNINGS_A_MINUTE - 1
            log.warning("%s: %s%s", self.name, message, " (more like this are only counted)" * last)
