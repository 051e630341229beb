"""The last node of a command that takes records into its own sketches."""

from collections.abc import Callable
from typing import ClassVar

from streampipe.batch import Batch
from streampipe.batch.kinds import NUMBERS
from streampipe.component import Context, Operator, OperatorSpec, Output, Wanted, option
from streampipe.component.options import options


@options
class Feed(OperatorSpec):
    """Hands each batch to a function. Unlike a sink, it tells the source that it wants numbers."""

    passes_columns: ClassVar[bool] = False

    take: Callable[[Batch], None] = option("Takes each batch.")
    field: str | None = option(
        "The only column that it reads. By default it reads all.", default=None, column=NUMBERS
    )

    def needs(self, wanted: Wanted) -> Wanted:
        return super().needs(wanted) if self.field else Wanted(everything=True, measures_all=True)

    def build(self, context: Context) -> Operator:
        return Feeder(self.take, context)


class Feeder(Operator):
    def __init__(self, take: Callable[[Batch], None], context: Context) -> None:
        self._take = take
        self._context = context

    def process(self, batch: Batch) -> Output:
        self._take(batch)
        self._context.tally.absorbed += len(batch)
        return ()
