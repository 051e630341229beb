"""The `sort` operator."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from streampipe.batch import Batch, Column, Schema
from streampipe.batch.arrays import Array
from streampipe.batch.kinds import KEYS
from streampipe.component import (
    Context,
    Operator,
    OperatorSpec,
    Output,
    Pipable,
    State,
    component,
    option,
)
from streampipe.component.options import Use
from streampipe.errors import OptionError
from streampipe.expressions import Expression
from streampipe.output.figures import figures, holds_results
from streampipe.output.window_rows import by_window, joined


@component("sort")
class Sort(OperatorSpec):
    """Sorts the rows of each window, and can keep only the first few.

    Rows with no value go last, and equal ones keep their order. The row for keys past `max_keys`
    always follows, so that it is not missed.
    """

    by: str = option(
        "A column, or an expression such as `latency.p99.lower`. An estimate sorts by its value.",
        kw_only=False,
        tunable=True,
    )
    descending: bool = option("Whether the largest goes first.", default=True, tunable=True)
    limit: int | None = option("The most rows for a window.", default=None, ge=1, tunable=True)

    def check(self) -> None:
        Expression(self.by, "by")

    def uses(self) -> Iterator[Use]:
        return Expression(self.by, "by").uses()

    def check_inputs(self, inputs: Mapping[str, Schema]) -> None:
        if len(inputs) > 1 or not all(map(holds_results, inputs.values())):
            raise OptionError(
                "input", "it sorts the rows of one aggregate. For records, use reorder."
            )

    def columns(self, incoming: Schema) -> Schema:
        Expression(self.by, "by").kind(incoming)
        return incoming

    def build(self, context: Context) -> Operator:
        return Sorting(self, context)


class Sorting(Operator):
    def __init__(self, options: Sort, context: Context) -> None:
        self._options, self._context = options, context
        self._by = Expression(options.by)
        self._window: int | None = None
        self._parts: list[Batch] = []

    @property
    def held(self) -> int:
        return sum(map(len, self._parts))

    def process(self, batch: Batch) -> Output:
        for window, rows in by_window(batch):
            if window != self._window or "overflow" in rows:
                yield from self.poll()
            self._window = window
            if "overflow" in rows:
                yield rows
                continue
            self._parts.append(rows)
            if self._options.limit and self.held > 2 * self._options.limit:
                self._parts = [self._sorted()]

    def poll(self) -> Output:
        """All of a window's rows come between two polls."""
        if self._parts:
            rows, self._parts = self._sorted(), []
            yield rows

    def flush(self, interrupted: bool) -> Output:
        return self.poll()

    def save(self) -> State:
        return [self._window, self._parts]

    def restore(self, state: State) -> None:
        self._window, parts = state
        if not all(isinstance(part, Batch) for part in parts):
            raise ValueError("its rows are not rows")
        self._parts = list(parts)

    def _sorted(self) -> Batch:
        rows = joined(self._parts)
        ranks, missing = _ranks(self._by.evaluate(rows))
        order = np.lexsort([-ranks if self._options.descending else ranks, missing])
        kept = order[: self._options.limit]
        self._context.tally.drop("filtered", len(order) - len(kept))
        return rows.take(kept)


def _ranks(column: Column) -> tuple[Array, Array]:
    """Integers in the order of the values, and which rows have none."""
    if column.kind not in KEYS:
        column = Column.of(list(map(_first_figure, column.to_list())))
    unusable = column.unusable()
    missing = np.zeros(len(column), np.bool_) if unusable is None else unusable
    ranks = np.zeros(len(column), np.int64)
    ranks[~missing] = np.unique(column.values[~missing], return_inverse=True)[1]
    return ranks, missing


def _first_figure(result: Any) -> float | None:
    first = next(figures(result), None)
    return None if first is None else float(first.value)


sort = Pipable(Sort)
