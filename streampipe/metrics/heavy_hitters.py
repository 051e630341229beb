"""The `top` metric."""

from __future__ import annotations

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array, object_array
from streampipe.batch.encoded import EncodedColumn
from streampipe.batch.kinds import KEYS, NUMBERS
from streampipe.component import (
    Accumulator,
    Context,
    Groups,
    MetricSpec,
    State,
    component,
    option,
)
from streampipe.errors import OptionError
from streampipe.metrics.weights import usable_weights
from streampipe.sketches.heavy_hitters._answers import Ranking
from streampipe.sketches.heavy_hitters._counters import Counters
from streampipe.sketches.heavy_hitters._storage import dump, load
from streampipe.sketches.heavy_hitters.sketch import (
    MAX_CAPACITY,
    HeavyHitters,
    merge_stores,
    update_runs,
)


@component("top")
class Top(MetricSpec):
    """The `k` heaviest values of a column, each with certain bounds on its weight.

    They are exact up to `capacity` distinct values. After that the bounds are at most
    2 / `capacity` of the total weight apart, and usually far closer.
    """

    field: str = option("The column to rank.", kw_only=False, column=KEYS - {Kind.TIME})
    weight: str | None = option(
        "The column that weighs a record. By default each weighs 1.", default=None, column=NUMBERS
    )
    k: int = option("How many to list.", default=10, ge=1, le=10_000)
    capacity: int | None = option(
        "Counters to keep, at 32 bytes each. By default 1,024, or 8k if that is more.",
        default=None,
        ge=2,
        le=MAX_CAPACITY,
    )

    @property
    def counters(self) -> int:
        return self.capacity or max(1024, 8 * self.k)

    def check(self) -> None:
        if self.capacity is not None and self.capacity < 2 * self.k:
            raise OptionError("capacity", f"must be at least twice k, so {2 * self.k}")

    def kind(self, incoming: Schema) -> Kind:
        return Kind.TOP

    def build(self, context: Context) -> Accumulator:
        return TopKeys(self, context)


class TopKeys(Accumulator):
    compiled = True

    def __init__(self, options: Top, context: Context) -> None:
        self._store = Counters(options.counters, options.k)
        self._options = options
        self._context = context

    @property
    def held_groups(self) -> int:
        return self._store.groups

    def grow(self, groups: int) -> None:
        self._store.grow(groups)

    def update(self, batch: Batch, groups: Groups) -> None:
        batch, groups, weights = usable_weights(batch, groups, self._options.weight, self._context)
        update_runs(self._store, groups.ids, groups.starts, batch[self._options.field], weights)

    def merge(self, other: TopKeys, mapping: Array) -> None:
        merge_stores(self._store, other._store, mapping)

    def results(self, ids: Array, seconds: float) -> Column:
        ranking = Ranking(self._store, self._options.k)
        if (written := ranking.json(ids)) is not None:
            return EncodedColumn.joined(Kind.TOP, *written)
        return Column(Kind.TOP, object_array(list(map(ranking.entries, ids.tolist()))))

    def save(self) -> State:
        return {"groups": self._store.groups, "counters": dump(self._store)}

    def restore(self, state: State) -> None:
        store = self._store
        if isinstance(state, dict):
            self._store = load(state["counters"], state["groups"], store.capacity, store.listed)
            return
        for group, stored in enumerate(state):  # version 1 has a stored sketch for each group
            store.grow(group + 1)
            store.merge(HeavyHitters.from_bytes(stored)._store, np.array([group]))
