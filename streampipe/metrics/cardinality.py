"""The `distinct` metric."""

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array, object_array
from streampipe.batch.encoded import EncodedColumn
from streampipe.batch.kinds import KEYS
from streampipe.component import (
    Accumulator,
    Context,
    Groups,
    MetricSpec,
    PerGroup,
    component,
    option,
)
from streampipe.sketches.distinct._registers import add_runs, report_json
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


class DistinctKeys(PerGroup[Distinct]):
    def __init__(self, options: DistinctMetric) -> None:
        super().__init__(Distinct(options.precision)._blank, Distinct.from_bytes)
        self._options = options
        self._kinds = KeyKinds()

    def update(self, batch: Batch, groups: Groups) -> None:
        field = self._options.field
        add_runs(self.sketches, groups.ids, groups.starts, self._kinds.words(field, batch[field]))

    def results(self, ids: Array, seconds: float) -> Column:
        texts = report_json(self.chosen(ids), deviations(self._options.confidence))
        return EncodedColumn(Kind.ESTIMATE, object_array(texts))
