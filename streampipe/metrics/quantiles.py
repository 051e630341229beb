"""The `quantiles` metric."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array, object_array
from streampipe.batch.column import NUMBERS
from streampipe.component import (
    Accumulator,
    Context,
    Groups,
    MetricSpec,
    PerGroup,
    component,
    option,
)
from streampipe.component.options import Checked
from streampipe.component.spellings import as_list
from streampipe.errors import ConfigError, OptionError
from streampipe.metrics.weights import usable_weights
from streampipe.sketches.quantiles import Quantiles, report, update_runs
from streampipe.sketches.rank import as_decimal

MAX_TARGETS = 128


def _shares(given: Any) -> list[float]:
    try:
        shares = [float(q) for q in as_list(given)]
    except (TypeError, ValueError):
        raise ValueError(f"give numbers from 0 to 1, such as [0.5, 0.99], not {given!r}") from None
    if not 1 <= len(shares) <= MAX_TARGETS:
        raise ValueError(f"give from 1 to {MAX_TARGETS} quantiles")
    for q in shares:
        as_decimal(q)
    return shares


_SHARE = {"type": "number", "minimum": 0, "maximum": 1}
Shares = Annotated[
    float | Sequence[float],
    Checked(_shares, {"anyOf": [_SHARE, {"type": "array", "items": _SHARE}]}),
]


@component("quantiles")
class QuantilesMetric(MetricSpec):
    """Quantiles of a column, each with bounds that hold whatever the order of the stream."""

    field: str = option("The column.", kw_only=False, column=NUMBERS)
    q: Shares = option("The quantiles to report, from 0 to 1.", default=(0.5, 0.9, 0.99))
    weight: str | None = option(
        "A column that says how many records each stands for.", default=None, column=NUMBERS
    )
    max_bytes: int = option("The most memory for one window and key.", default=16384)

    def check(self) -> None:
        try:
            Quantiles(tuple(as_list(self.q)), self.max_bytes)
        except ConfigError as error:
            raise OptionError("max_bytes", str(error)) from None

    def kind(self, incoming: Schema) -> Kind:
        return Kind.QUANTILES

    def build(self, context: Context) -> Accumulator:
        return QuantileSketches(self, context)


class QuantileSketches(PerGroup[Quantiles]):
    def __init__(self, options: QuantilesMetric, context: Context) -> None:
        self._options = options
        self._context = context
        self._targets = tuple(as_list(options.q))
        super().__init__(partial(Quantiles, self._targets, options.max_bytes), Quantiles.from_bytes)

    def update(self, batch: Batch, groups: Groups) -> None:
        batch, groups, weights = usable_weights(batch, groups, self._options.weight, self._context)
        values = batch[self._options.field].values
        update_runs(
            self.sketches,
            groups.ids,
            groups.starts,
            values,
            None if weights is None else weights.values,
        )

    def results(self, ids: Array, seconds: float) -> Column:
        return Column(Kind.QUANTILES, object_array(report(self.chosen(ids), self._targets)))
