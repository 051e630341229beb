"""The `top` metric."""

from __future__ import annotations

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array, object_array
from streampipe.batch.encoded import EncodedColumn
from streampipe.batch.kinds import KEYS, NUMBERS
from streampipe.component import (
    Accumulator,
    Context,
    Groups,
    MetricSpec,
    PerGroup,
    component,
    option,
)
from streampipe.errors import OptionError
from streampipe.metrics.weights import usable_weights
from streampipe.sketches.heavy_hitters._answers import Ranking
from streampipe.sketches.heavy_hitters.sketch import MAX_CAPACITY, HeavyHitters, update_runs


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
        "Counters to keep, at 64 bytes each. By default 1,024, or 8k if that is more.",
        default=None,
        ge=2,
        le=MAX_CAPACITY,
    )

    def check(self) -> None:
        if self.capacity is not None and self.capacity < 2 * self.k:
            raise OptionError("capacity", f"must be at least twice k, so {2 * self.k}")

    def kind(self, incoming: Schema) -> Kind:
        return Kind.TOP

    def build(self, context: Context) -> Accumulator:
        return TopKeys(self, context)


class TopKeys(PerGroup[HeavyHitters]):
    def __init__(self, options: Top, context: Context) -> None:
        capacity = options.capacity or max(1024, 8 * options.k)
        super().__init__(HeavyHitters(capacity)._blank, HeavyHitters.from_bytes)
        self._options = options
        self._context = context

    def update(self, batch: Batch, groups: Groups) -> None:
        batch, groups, weights = usable_weights(batch, groups, self._options.weight, self._context)
        keys = batch[self._options.field]
        update_runs(self.sketches, groups.ids, groups.starts, keys, weights)

    def results(self, ids: Array, seconds: float) -> Column:
        ranking, sketches = Ranking(self._options.k), self.chosen(ids)
        if (texts := ranking.json(sketches)) is not None:
            return EncodedColumn(Kind.TOP, object_array(texts))
        return Column(Kind.TOP, object_array(list(map(ranking.entries, sketches))))
