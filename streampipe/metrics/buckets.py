"""The `histogram` metric."""

from streampipe.batch import Column, Kind, Schema
from streampipe.batch.arrays import Array, object_array
from streampipe.batch.kinds import NUMBERS
from streampipe.component import Accumulator, Context, MetricSpec, component, option
from streampipe.metrics.quantile_store import QuantileStore
from streampipe.sketches.quantiles.arguments import MAX_BYTES, MIN_BYTES
from streampipe.sketches.quantiles.sketch import MAX_BUCKETS

# With fewer bytes than this for each bucket edge, a sketch without targets is more accurate.
_BYTES_PER_TARGET = 512
_MAX_TARGETS = 128


@component("histogram")
class Histogram(MetricSpec):
    """Ranges of a column that hold equal shares of the records, with bounds on each count.

    Equal values stay together, so ties give fewer buckets, and uneven ones.
    """

    field: str = option("The column.", kw_only=False, column=NUMBERS)
    buckets: int = option("The most buckets to report.", default=10, ge=1, le=MAX_BUCKETS)
    weight: str | None = option(
        "A column that says how many records each stands for.", default=None, column=NUMBERS
    )
    max_bytes: int = option(
        "The most memory for one window and key.", default=16384, ge=MIN_BYTES, le=MAX_BYTES
    )

    def kind(self, incoming: Schema) -> Kind:
        return Kind.NESTED

    def build(self, context: Context) -> Accumulator:
        return Histograms(self, context)


class Histograms(QuantileStore):
    def __init__(self, options: Histogram, context: Context) -> None:
        self._buckets = count = options.buckets
        focused = count <= min(options.max_bytes // _BYTES_PER_TARGET, _MAX_TARGETS)
        edges = tuple(step / count for step in range(1, count)) if focused else ()
        super().__init__(options.field, options.weight, edges, options.max_bytes, context)

    def results(self, ids: Array, seconds: float) -> Column:
        return Column(Kind.NESTED, object_array(self._store.histograms(ids, self._buckets)))
