"""The `derive` operator."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

from streampipe.batch import Batch, Schema
from streampipe.component import (
    Context,
    Operator,
    OperatorSpec,
    Output,
    Pipable,
    Wanted,
    component,
    option,
)
from streampipe.component.options import Use
from streampipe.expressions import Expression


@component("derive")
class Derive(OperatorSpec):
    """Adds or replaces columns. Each expression can use the columns made before it."""

    splittable: ClassVar[bool] = True

    fields: dict[str, str | int | float] = option(
        "From a column's name to its expression.",
        kw_only=False,
        min_length=1,
        max_length=256,
        tunable=True,
    )

    def check(self) -> None:
        self._expressions()

    def uses(self) -> Iterator[Use]:
        made: set[str] = set()
        for name, expression in self._expressions().items():
            yield from (use for use in expression.uses() if use.column not in made)
            made.add(name)

    def needs(self, wanted: Wanted) -> Wanted:
        numbers = wanted.numbers.difference(self.fields)
        tests = frozenset((name, test) for name, test in wanted.tests if name not in self.fields)
        return super().needs(replace(wanted, numbers=numbers, tests=tests))

    def columns(self, incoming: Schema) -> Schema:
        for name, expression in self._expressions().items():
            incoming = incoming.with_columns({name: expression.kind(incoming)})
        return incoming

    def build(self, context: Context) -> Operator:
        return Deriving(self._expressions())

    def _expressions(self) -> dict[str, Expression]:
        return {name: Expression(str(text), "fields", name) for name, text in self.fields.items()}


class Deriving(Operator):
    def __init__(self, expressions: dict[str, Expression]) -> None:
        self._expressions = expressions

    def process(self, batch: Batch) -> Output:
        for name, expression in self._expressions.items():
            batch = batch.with_columns({name: expression.evaluate(batch)})
        yield batch


derive = Pipable(Derive)
