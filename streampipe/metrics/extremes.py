"""The `min` and `max` metrics."""

from __future__ import annotations

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array, grown
from streampipe.batch.kinds import ORDERED, common_kind
from streampipe.component import Accumulator, Context, Groups, MetricSpec, State, component, option


@component("min")
class Min(MetricSpec):
    """The smallest number or the earliest time."""

    field: str = option("The column.", kw_only=False, column=ORDERED)

    def kind(self, incoming: Schema) -> Kind:
        return incoming.kind(self.field)

    def build(self, context: Context) -> Accumulator:
        return Extremes(self.field, np.minimum)


@component("max")
class Max(MetricSpec):
    """The largest number or the latest time."""

    field: str = option("The column.", kw_only=False, column=ORDERED)

    def kind(self, incoming: Schema) -> Kind:
        return incoming.kind(self.field)

    def build(self, context: Context) -> Accumulator:
        return Extremes(self.field, np.maximum)


class Extremes(Accumulator):
    compiled = True

    def __init__(self, field: str, better: np.ufunc) -> None:
        self._field = field
        self._better = better
        self._kind = Kind.UNKNOWN
        self._best: Array = np.zeros(0, np.int64)
        self._seen: Array = np.zeros(0, np.bool_)

    def grow(self, groups: int) -> None:
        self._best, self._seen = grown(self._best, groups), grown(self._seen, groups)

    def update(self, batch: Batch, groups: Groups) -> None:
        column = batch[self._field]
        self._offer(
            column.kind, groups.ids, self._better.reduceat(column.values, groups.starts[:-1])
        )

    def merge(self, other: Extremes, mapping: Array) -> None:
        self._offer(other._kind, mapping[other._seen], other._best[other._seen])

    def results(self, ids: Array, seconds: float) -> Column:
        return Column(self._kind, self._best[ids], ~self._seen[ids])

    def save(self) -> State:
        return [self._kind.name, self._best, self._seen]

    def restore(self, state: State) -> None:
        self._kind, self._best, self._seen = Kind[state[0]], state[1], state[2]

    def _offer(self, kind: Kind, ids: Array, candidates: Array) -> None:
        self._kind = common_kind({self._kind, kind})
        self._best = self._best.astype(self._kind.dtype, copy=False)
        first = ~self._seen[ids]
        self._best[ids[first]] = candidates[first]
        self._better.at(self._best, ids, candidates.astype(self._best.dtype))
        self._seen[ids] = True
