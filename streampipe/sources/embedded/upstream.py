"""Streams of ours that reach a `records` source through aiostream's operators or a generator.

Code that we cannot see into stands between the two runs. So that they behave as one, the later run
learns of the earlier in two ways:

- Before it starts, `survey` walks back through aiostream's operators. If every path ends in a
  stream of ours, the input is as live or as finished as those are, and ends when they do.
- While it runs, each stream of ours that it comes to iterate joins it, through a context variable.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import AsyncIterable, Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, runtime_checkable

from streampipe.component.source import Source
from streampipe.event_time import Gap

# These give one item for each that they take, so what is missing is still inside them.
_ONE_FOR_ONE = {"map", "amap", "smap", "starmap", "action", "enumerate", "spaceout", "delay"}
_ONE_FOR_ONE |= {"timeout", "print", "merge", "chain", "iterate", "preserve"}
# These may go on after their inputs have ended.
_OPEN_ENDED = {"cycle", "concat", "flatten", "switch", "concatmap", "flatmap", "switchmap"}
# Time for a batch that has come through to reach the scheduler.
_SETTLING_SECONDS = 0.25
_ENDED_RUNS_KEPT = 32


@runtime_checkable
class OwnStream(Protocol):
    def _unopened_source(self) -> Source: ...
    def stop(self) -> None: ...
    def report(self) -> dict[str, Any]: ...


class EarlierRun(Protocol):
    interrupted: bool

    def stop(self) -> None: ...


@dataclass
class Survey:
    streams: list[OwnStream] = field(default_factory=list)
    closed: bool = True
    """Whether all that it gives comes from `streams`."""
    one_for_one: bool = True


def survey(items: Any) -> Survey:
    found, waiting = Survey(), [items]
    while waiting:
        if isinstance(stream := waiting.pop(), OwnStream):
            found.streams.append(stream)
            continue
        name, inputs = _operator_of(stream)
        found.closed &= bool(inputs) and name not in _OPEN_ENDED
        found.one_for_one &= name in _ONE_FOR_ONE
        waiting += reversed(inputs)
    return found


def _operator_of(stream: Any) -> tuple[str, list[Any]]:
    """aiostream has no public way to ask. Its streams keep a `partial` of the operator."""
    frame = getattr(getattr(stream, "_generator", None), "gi_frame", None)
    factory = frame.f_locals.get("factory") if frame else None
    if not isinstance(factory, partial):
        return "", []
    name = factory.func.__qualname__.partition(".")[0]
    arguments = (*factory.args, *factory.keywords.values())
    inputs = [each for each in arguments if isinstance(each, AsyncIterable)]
    return (name if factory.func.__module__.startswith("aiostream.") else ""), inputs


@dataclass(eq=False)
class Link:
    """An earlier run, as the later one sees it."""

    run: EarlierRun
    source: Source
    report: Callable[[], dict[str, Any]]
    handed: int = 0
    waiting: bool = False
    """Whether it has handed over a batch, and has not been asked for the next."""
    ended: bool = False


class Upstream:
    """The earlier runs of one `records` source."""

    def __init__(self, items: Any) -> None:
        self._survey = survey(items)
        self.closed = self._survey.closed
        sources = [stream._unopened_source() for stream in self._survey.streams]
        self.live = not self.closed or any(source.live for source in sources)
        self.finished = self.closed and all(source.finished for source in sources)
        self.links: list[Link] = []
        self.gaps: deque[Gap] = deque()
        """What the earlier runs found their input to lack, until it is passed on."""
        self.received = 0
        self.stopping = False
        self.on_interrupted: Callable[[], None] = lambda: None
        self._busy_until = 0.0

    def join(self, link: Link) -> bool:
        """Whether the run should go ahead."""
        in_hand = any(each.waiting for each in self._running())
        if in_hand and not self.closed and not link.source.live:
            return True  # such as a lookup for one batch, which is no input and must finish
        if self.stopping and not self.closed:
            return False
        if self.stopping:
            link.run.stop()
        ended = [each for each in self.links if each.ended]
        if not self.closed and len(ended) >= _ENDED_RUNS_KEPT:
            self.links.remove(ended[0])
        self.links.append(link)
        return True

    def stop(self) -> None:
        self.stopping = True
        for link in self._running():
            link.run.stop()

    def end(self) -> None:
        """If an earlier run was stopped, what the later one has is not the whole input."""
        if any(link.run.interrupted for link in self.links):
            self.on_interrupted()

    @property
    def running(self) -> bool:
        return any(self._running())

    @property
    def excuses_silence(self) -> bool:
        """Whether batches are on their way, or the earlier runs are carrying recordings."""
        running, now = list(self._running()), time.monotonic()
        counted = self.closed and self._survey.one_for_one
        inside = counted and sum(link.handed for link in self.links) > self.received
        if inside or any(link.waiting for link in running):
            self._busy_until = now + _SETTLING_SECONDS
        recordings = [link.source.replaying or not link.source.live for link in running]
        return now < self._busy_until or (self.closed and bool(running) and all(recordings))

    def _running(self) -> Iterator[Link]:
        return (link for link in self.links if not link.ended)


reader: ContextVar[Upstream | None] = ContextVar("reader", default=None)
"""Set in the task in which a `records` source pulls its items, and so in any that it makes."""
