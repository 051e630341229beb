"""The metrics that add up: `count`, `sum`, `mean` and `rate`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array, grown, object_array
from streampipe.batch.kinds import NUMBERS
from streampipe.component import Accumulator, Context, Groups, MetricSpec, State, component, option
from streampipe.metrics._totals import add_floats, add_integers, merge_integers

_NO_GROUPS: Array = np.zeros(0, np.int64)


@component("count")
class Count(MetricSpec):
    """The number of records."""

    field: str | None = option(
        "Count only the records that have this column.",
        default=None,
        kw_only=False,
        column=frozenset(Kind),
    )

    def kind(self, incoming: Schema) -> Kind:
        return Kind.INTEGER

    def build(self, context: Context) -> Accumulator:
        return Totals(None, lambda totals, ids, _: Column(Kind.INTEGER, totals.counts[ids]))


@component("sum")
class Sum(MetricSpec):
    """The total of a column. A total of integers is exact, however large."""

    field: str = option("The column to add up.", kw_only=False, column=NUMBERS)

    def kind(self, incoming: Schema) -> Kind:
        kind = incoming.kind(self.field)
        return Kind.INTEGER if kind is Kind.BOOLEAN else kind

    def build(self, context: Context) -> Accumulator:
        return Totals(self.field, lambda totals, ids, _: totals.sums(ids))


@component("mean")
class Mean(MetricSpec):
    """The average of a column."""

    field: str = option("The column to average.", kw_only=False, column=NUMBERS)

    def kind(self, incoming: Schema) -> Kind:
        return Kind.FLOAT

    def build(self, context: Context) -> Accumulator:
        return Totals(self.field, lambda t, ids, _: _ratio(t.float_sums(ids), t.counts[ids]))


@component("rate")
class Rate(MetricSpec):
    """Records a second, or a column's total a second.

    The seconds are a time window's size, or else the time from the first record to the last.
    """

    field: str | None = option("The column to add up.", default=None, kw_only=False, column=NUMBERS)
    scale: float = option("A multiplier, such as 8 for bits from bytes.", default=1)

    @property
    def needs_time(self) -> bool:
        return True

    def kind(self, incoming: Schema) -> Kind:
        return Kind.FLOAT

    def build(self, context: Context) -> Accumulator:
        return Totals(self.field, self._per_second)

    def _per_second(self, totals: Totals, ids: Array, seconds: float) -> Column:
        amounts = totals.float_sums(ids) if self.field else totals.counts[ids]
        return _ratio(amounts * float(self.scale), np.full(len(ids), seconds))


def _ratio(amounts: Array, divisors: Array) -> Column:
    return Column(Kind.FLOAT, amounts / np.where(divisors, divisors, 1), divisors == 0)


class Totals(Accumulator):
    """Counts and sums. Integers add as a high and a low half, so that they cannot overflow."""

    compiled = True

    def __init__(self, field: str | None, answer: Callable[[Totals, Array, float], Column]) -> None:
        self._field = field
        self._answer = answer
        self.counts = self._high = self._low = _NO_GROUPS
        self._floats: Array | None = None

    def grow(self, groups: int) -> None:
        if groups > len(self.counts):
            self.counts, self._high, self._low = (grown(each, groups) for each in self._integers)
            self._floats = None if self._floats is None else grown(self._floats, groups)

    def update(self, batch: Batch, groups: Groups) -> None:
        ids, starts = groups.ids, groups.starts
        self.counts[ids] += groups.sizes
        if self._field is None:
            return
        values = batch[self._field].values
        if values.dtype.kind == "f":
            self._add_floats(ids, starts, values)
        else:
            width = np.uint32 if values.dtype == np.uint32 else np.int64
            add_integers(self._high, self._low, ids, starts, np.ascontiguousarray(values, width))

    def merge(self, other: Totals, mapping: Array) -> None:
        merge_integers(self._integers, other._integers, mapping)
        if other._floats is not None:
            self._add_floats(mapping, np.arange(len(mapping) + 1), other._floats)

    def results(self, ids: Array, seconds: float) -> Column:
        return self._answer(self, ids, seconds)

    def sums(self, ids: Array) -> Column:
        high, low = self._high[ids], self._low[ids]
        if self._floats is not None:
            return Column(Kind.FLOAT, self.float_sums(ids))
        if np.all((high >= -(2**31)) & (high < 2**31)):
            return Column(Kind.INTEGER, (high << 32) + low)
        halves = zip(high.tolist(), low.tolist(), strict=True)
        return Column(Kind.NESTED, object_array([(upper << 32) + lower for upper, lower in halves]))

    def float_sums(self, ids: Array) -> Array:
        sums: Array = self._high[ids] * 2.0**32 + self._low[ids]
        return sums if self._floats is None else sums + self._floats[ids]

    def save(self) -> State:
        return [*self._integers, self._floats]

    def restore(self, state: State) -> None:
        self.counts, self._high, self._low, self._floats = state
        arrays = state if self._floats is not None else self._integers
        if any(each.shape != (len(self.counts),) for each in arrays):
            raise ValueError("its parts do not agree with each other")

    @property
    def held_groups(self) -> int:
        return len(self.counts)

    @property
    def _integers(self) -> tuple[Array, ...]:
        return self.counts, self._high, self._low

    def _add_floats(self, ids: Array, starts: Array, values: Array) -> None:
        if self._floats is None:
            self._floats = np.zeros(len(self.counts))
        add_floats(self._floats, ids, starts, np.ascontiguousarray(values, np.float64))
