"""The last operator of a run whose batches go on to another run. It says where they are short."""

from collections.abc import Callable
from typing import ClassVar

from streampipe.batch import Batch
from streampipe.component.context import Context
from streampipe.component.operator import Operator, OperatorSpec, Output
from streampipe.component.options import options
from streampipe.event_time import Gap, batch_time


@options
class Handover(OperatorSpec):
    type_name: ClassVar[str] = "handover"

    on_gap: Callable[[Gap], None]

    def build(self, context: Context) -> Operator:
        return _GapReporter(self.on_gap)


class _GapReporter(Operator):
    def __init__(self, on_gap: Callable[[Gap], None]) -> None:
        self._on_gap = on_gap
        self._reached: int | None = None

    def process(self, batch: Batch) -> Output:
        self._reached = batch_time(batch)
        return (batch,)

    def note_gap(self, gap: Gap) -> None:
        self._on_gap(gap)

    def note_loss(self, count: int, wall_clock: int) -> None:
        self._on_gap(Gap(min(self._reached or wall_clock, wall_clock), wall_clock))
