"""Metrics: what `aggregate` computes for each group. They know nothing of windows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array, Mask
from streampipe.component.context import Context
from streampipe.component.options import Options, option, options
from streampipe.component.state import State


@dataclass(frozen=True, slots=True)
class Groups:
    """How a batch is divided: rows `starts[r]` to `starts[r + 1]` belong to group `ids[r]`.

    Each group has at most one run, no run is empty, and a run keeps its order of arrival.
    """

    ids: Array
    starts: Array

    @staticmethod
    def single(rows: int) -> Groups:
        """One group that holds all the rows."""
        return Groups(np.zeros(1, np.int64), np.array([0, rows], np.int64))

    @property
    def sizes(self) -> Array:
        """The number of rows in each group."""
        sizes: Array = self.starts[1:] - self.starts[:-1]
        return sizes

    def keeping(self, rows: Mask) -> Groups:
        """The groups of a batch that has been cut down to `rows`."""
        sizes = np.add.reduceat(rows, self.starts[:-1], dtype=np.int64)
        starts = np.concatenate([[0], np.cumsum(sizes[sizes > 0])])
        return Groups(self.ids[sizes > 0], starts)

    def __iter__(self) -> zip[tuple[int, slice]]:
        runs = (slice(start, end) for start, end in pairwise(self.starts.tolist()))
        return zip(self.ids.tolist(), runs, strict=True)


class Accumulator(ABC):
    """One metric's state for all the groups of one window. Groups are numbered from 0."""

    compiled: ClassVar[bool] = False
    """Whether it works without the GIL, and shares nothing with others of its class.

    If all of an aggregate's metrics do, long steps run in other threads. One accumulator is still
    changed by only one thread at a time.
    """

    @property
    def held_groups(self) -> int | None:
        """How many groups it has, if it can tell. That makes a stored state quicker to check."""
        return None

    @abstractmethod
    def grow(self, groups: int) -> None:
        """Make room for this many groups. Called before a new one is used."""

    @abstractmethod
    def update(self, batch: Batch, groups: Groups) -> None:
        """Take records. None is missing or NaN in a column that the metric's options name."""

    @abstractmethod
    def merge(self, other: Any, mapping: Array) -> None:
        """Add `other`'s group i to group `mapping[i]`. Several may map to one."""

    @abstractmethod
    def results(self, ids: Array, seconds: float) -> Column:
        """The answers for these groups, over a window that lasted `seconds`."""

    @abstractmethod
    def save(self) -> State:
        """The state of every group, for a checkpoint."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Take up the state that `save` returned."""


Sketch = TypeVar("Sketch", bound=Any)


class PerGroup(Accumulator, Generic[Sketch]):
    """An accumulator that keeps a sketch for each group: any object with `merge` and `to_bytes`."""

    def __init__(self, new: Callable[[], Sketch], from_bytes: Callable[[bytes], Sketch]) -> None:
        self.sketches: list[Sketch] = []
        self._new = new
        self._from_bytes = from_bytes

    def grow(self, groups: int) -> None:
        self.sketches.extend([self._new() for _ in range(groups - len(self.sketches))])

    def merge(self, other: PerGroup[Sketch], mapping: Array) -> None:
        for sketch, group in zip(other.sketches, mapping.tolist(), strict=True):
            self.sketches[group].merge(sketch)

    def chosen(self, ids: Array) -> list[Sketch]:
        """The sketches of the groups `ids`."""
        return [self.sketches[group] for group in ids.tolist()]

    def save(self) -> State:
        return [sketch.to_bytes() for sketch in self.sketches]

    def restore(self, state: State) -> None:
        self.sketches = [self._from_bytes(data) for data in state]


@options
class MetricSpec(Options):
    """A metric's options. The docstring and the options' descriptions are its reference."""

    family: ClassVar[str] = "metric"

    where: str | None = option("Take only the records for which this holds.", default=None)

    def build(self, context: Context) -> Accumulator:
        """Called for every window, so it should be cheap."""
        raise NotImplementedError(f"{type(self).__name__} must define build()")

    def kind(self, incoming: Schema) -> Kind:
        """The kind of the results' column."""
        return Kind.UNKNOWN

    @property
    def mergeable(self) -> bool:
        """Sliding windows, `state` sinks and cluster runs take only metrics that can merge."""
        return True

    @property
    def needs_time(self) -> bool:
        """Whether its results depend on how long the window lasted."""
        return False
