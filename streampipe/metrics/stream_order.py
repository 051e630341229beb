"""The `order` metric."""

from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array, object_array
from streampipe.batch.column import MixedText
from streampipe.batch.kinds import KEYS, ORDERED
from streampipe.component import (
    Accumulator,
    Context,
    Groups,
    MetricSpec,
    PerGroup,
    component,
    option,
)
from streampipe.sketches.sampling.moments import key_hashes
from streampipe.sketches.sampling.reservoir import MAX_SEED

if TYPE_CHECKING:
    from streampipe.selection import OrderCheck  # noqa: F401


@component("order")
class Order(MetricSpec):
    """Whether a column's order looks `random`, `bursty`, `drifting` or `sorted`.

    Addresses and text are compared by a hash, so only runs of equal values can be detected.
    """

    field: str = option("The column.", kw_only=False, column=KEYS)
    samples: int = option(
        "How many records to test, at 24 bytes each.", default=4096, ge=32, le=1 << 20
    )
    significance: float = option(
        "How often random order may get another verdict.", default=0.001, gt=0, lt=1
    )
    seed: int = option("Chooses the sample.", default=0, ge=0, le=MAX_SEED)

    @property
    def mergeable(self) -> bool:
        return False

    def kind(self, incoming: Schema) -> Kind:
        return Kind.NESTED

    def build(self, context: Context) -> Accumulator:
        return OrderChecks(self)


class OrderChecks(PerGroup["OrderCheck"]):
    def __init__(self, metric: Order) -> None:
        from streampipe.selection import OrderCheck

        new = partial(
            OrderCheck, metric.samples, significance=metric.significance, seed=metric.seed
        )
        super().__init__(new, OrderCheck.from_bytes)
        self._field = metric.field

    def update(self, batch: Batch, groups: Groups) -> None:
        column = batch[self._field]
        if isinstance(column, MixedText):  # the sample so far holds numbers
            column = column.numbers
        values = column.values if column.kind in ORDERED else key_hashes(column).view(np.int64)
        for group, run in groups:
            self.sketches[group].update(values[run])

    def results(self, ids: Array, seconds: float) -> Column:
        reports = [asdict(check.report()) for check in self.chosen(ids)]
        return Column(Kind.NESTED, object_array(reports))
