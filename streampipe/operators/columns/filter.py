"""The `filter` operator."""

from collections.abc import Iterator
from typing import ClassVar

from streampipe.batch import Batch, Schema
from streampipe.component import (
    Context,
    Operator,
    OperatorSpec,
    Output,
    Pipable,
    Side,
    component,
    option,
)
from streampipe.component.options import Use
from streampipe.expressions import Expression


@component("filter")
class Filter(OperatorSpec):
    """Keeps the records for which a condition is true. `NAME.rejected` carries the others."""

    splittable: ClassVar[bool] = True

    where: str = option("The condition, as an expression.", kw_only=False, tunable=True)

    def check(self) -> None:
        Expression(self.where, "where")

    def uses(self) -> Iterator[Use]:
        return Expression(self.where, "where").uses()

    def columns(self, incoming: Schema) -> Schema:
        Expression(self.where, "where").check_condition(incoming)
        return incoming

    def sides(self, incoming: Schema) -> dict[str, Schema]:
        return {"rejected": incoming}

    def build(self, context: Context) -> Operator:
        return Filtering(Expression(self.where), context)


class Filtering(Operator):
    def __init__(self, condition: Expression, context: Context) -> None:
        self._condition = condition
        self._context = context

    def process(self, batch: Batch) -> Output:
        keep = self._condition.holds(batch)
        kept = batch if keep.all() else batch.take(keep)
        yield kept
        if "rejected" in self._context.sides:
            yield Side("rejected", batch.take(~keep))
        else:
            self._context.tally.drop("filtered", len(batch) - len(kept))


filter = Pipable(Filter)  # noqa: A001
