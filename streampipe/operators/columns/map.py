"""The `map` operator: a program's own function as a node of the run."""

from collections.abc import Callable, Iterator
from inspect import isawaitable
from typing import Annotated, Any

from streampipe.batch import Batch, Schema
from streampipe.batch.records import as_batch
from streampipe.component import Context, Operator, OperatorSpec, Pipable, Wanted, component, option
from streampipe.component.operator import AsyncOperator
from streampipe.component.options import Use
from streampipe.component.spellings import Names, as_list, python_object
from streampipe.errors import NodeError, explain


@component("map")
class Map(OperatorSpec):
    """Python only: calls a function with each batch, in order. An async one is awaited.

    It may return a batch, a data frame, dicts, or None for no records. If fewer records come out
    than went in, the difference counts as `filtered`. The time that it takes makes nothing late.
    """

    function: Annotated[Callable[[Batch], Any], python_object("a function", callable)] = option(
        "Takes a `Batch`.", kw_only=False
    )
    reads: Names | None = option(
        "The columns that the function reads or passes on. By default it gets the usual ones.",
        default=None,
    )

    def uses(self) -> Iterator[Use]:
        return (Use(("reads", index), name) for index, name in enumerate(as_list(self.reads or [])))

    def columns(self, incoming: Schema) -> Schema:
        return Schema(open=True, keys=incoming.keys)

    def needs(self, wanted: Wanted) -> Wanted:
        return Wanted(wanted.names, everything=not self.reads).plus(
            use.column for use in self.uses()
        )

    def build(self, context: Context) -> Operator:
        return Mapper(self.function, context)


class Mapper(AsyncOperator):
    def __init__(self, function: Callable[[Batch], Any], context: Context) -> None:
        self._function = function
        self._name, self._tally = context.name, context.tally
        self._held = 0

    async def transform(self, batch: Batch) -> Batch:
        self._held = len(batch)
        try:
            result = self._function(batch)
            made = as_batch(await result if isawaitable(result) else result)
        except Exception as error:  # even one that a run inside the function blamed on its own node
            raise NodeError(self._name, explain(error)) from error
        self._tally.drop("filtered", max(len(batch) - len(made), 0))
        self._tally.produced += max(len(made) - len(batch), 0)
        self._held = 0
        return made

    @property
    def held(self) -> int:
        return self._held


map = Pipable(Map)  # noqa: A001
