"""The `distinct` metric."""

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array
from streampipe.batch.encoded import EncodedColumn
from streampipe.batch.kinds import KEYS
from streampipe.component import (
    Accumulator,
    Context,
    Groups,
    MetricSpec,
    State,
    component,
    option,
)
from streampipe.sketches.distinct._answers import report_json
from streampipe.sketches.distinct._registers import Registers
from streampipe.sketches.distinct._storage import dump, load
from streampipe.sketches.distinct.sketch import MAX_PRECISION, MIN_PRECISION, Distinct, deviations
from streampipe.sketches.keys.encoding import KeyKinds


@component("distinct")
class DistinctMetric(MetricSpec):
    """How many different values a column has: exact up to 2^precision / 8, then estimated."""

    field: str = option("The column.", kw_only=False, column=KEYS)
    precision: int = option(
        "An estimate takes 2^precision bytes, for a standard error of 1.04 / sqrt(2^precision).",
        default=14,
        ge=MIN_PRECISION,
        le=MAX_PRECISION,
    )
    confidence: float = option("How often the bounds should hold.", default=0.99, gt=0, lt=1)

    def kind(self, incoming: Schema) -> Kind:
        return Kind.ESTIMATE

    def build(self, context: Context) -> Accumulator:
        return DistinctKeys(self)


class DistinctKeys(Accumulator):
    compiled = True

    def __init__(self, options: DistinctMetric) -> None:
        self._store = Registers(options.precision, 0)
        self._options = options
        self._kinds = KeyKinds()

    @property
    def held_groups(self) -> int:
        return self._store.groups

    def grow(self, groups: int) -> None:
        self._store.grow(groups)

    def update(self, batch: Batch, groups: Groups) -> None:
        field = self._options.field
        self._store.add(groups.ids, groups.starts, self._kinds.words(field, batch[field]))

    def merge(self, other: "DistinctKeys", mapping: Array) -> None:
        self._store.merge(other._store, mapping)

    def results(self, ids: Array, seconds: float) -> Column:
        written = report_json(self._store, ids, deviations(self._options.confidence))
        return EncodedColumn.joined(Kind.ESTIMATE, *written)

    def save(self) -> State:
        return dump(self._store)

    def restore(self, state: State) -> None:
        if isinstance(state, bytes):
            self._store = load(state, self._options.precision, 0)
            return
        for group, stored in enumerate(state):  # version 1 has a stored sketch for each group
            self._store.grow(group + 1)
            self._store.merge(Distinct.from_bytes(stored)._store, np.array([group]))
