"""What the operators that keep a table share: its options, its clock and its saved state."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from streampipe.batch import Batch, Column
from streampipe.batch.arrays import Array
from streampipe.batch.times import DAY, SECOND, time_text
from streampipe.component import (
    Context,
    Duration,
    Operator,
    OperatorSpec,
    Output,
    State,
    nanoseconds,
    option,
)
from streampipe.component.options import options
from streampipe.errors import InputError, OptionError
from streampipe.operators.tracking._table import Table
from streampipe.operators.tracking.entries import from_first_layout
from streampipe.packets.frames import NO_TIME

MAX_ENTRIES = 1 << 26
_LAYOUT = 2
# A shorter pause is only the gap between two batches. It is well under the second after which a
# window downstream goes by the wall clock too, so timeouts reach their window before it closes.
_SILENCE = SECOND // 4

AnyTable = TypeVar("AnyTable", bound=Table)


@options
class TrackerSpec(OperatorSpec):
    needs_time_order: ClassVar[bool] = True

    max_jump: Duration = option(
        "Time goes further ahead than this at once only if 64 records in a row agree.",
        default="1h",
        tunable=True,
    )

    def check(self) -> None:
        for name in (declared.name for declared in fields(self) if declared.type is Duration):
            if not nanoseconds(getattr(self, name)):
                raise OptionError(name, "must be above 0")


class Tracker(Operator, Generic[AnyTable]):
    """Drives a table. A subclass loads each batch into it, and makes rows of its reports."""

    first_width: ClassVar[int] = 0
    """The size of an entry in the first stored layout, if the operator is that old."""

    def __init__(self, context: Context, table: AnyTable, layout: np.dtype[Any]) -> None:
        assert layout.itemsize == table.width
        self._context = context
        self._table = table
        self._layout = layout
        self._last_heard = self._waited_until = self._now()

    def columns(self, entries: Array) -> dict[str, Column]:
        """The output for entries that have ended. It must not refer to `entries`."""
        raise NotImplementedError

    def track(self) -> Iterator[Batch]:
        """Run the table over the batch that has been loaded."""
        self._last_heard = self._waited_until = self._now()
        evicted = self._table.evicted
        yield from self._drive(self._table.run)
        if self._table.evicted > evicted:
            self._context.tally.note("evicted", self._table.evicted - evicted)
            problem = f"its table of {self._table.limit:,} is full, so the oldest entries end early"
            self._context.warn(problem, once=True)

    def is_silent(self) -> bool:
        return self._now() - self._last_heard >= _SILENCE

    def tick(self) -> Output:
        """After a silence, take event time to have gone on at the pace of the wall clock."""
        if self.is_silent():
            now = self._now()
            self._table.wait(max(now - self._waited_until, 0), self._context.horizon - DAY)
            self._waited_until = now
        return self._drive(self._table.expire)

    def flush(self, interrupted: bool) -> Output:
        yield from self._drive(self._table.expire)
        yield from self._drive(self._table.flush)

    def gauges(self) -> dict[str, Any]:
        figures: dict[str, Any] = {"entries": self._table.size}
        if self._table.now != NO_TIME:
            figures["event_time"] = time_text(self._table.now)
        return figures

    def save(self) -> State:
        return {
            "clock": self._table.clock.save(),
            "now": self._table.now,
            "entries": self._table.dump(),
            "layout": _LAYOUT,
        }

    def restore(self, state: State) -> None:
        try:
            self._refill(state)
        except (KeyError, IndexError, OverflowError, TypeError, ValueError) as error:
            raise InputError(f"the stored table is damaged: {error}") from error

    def _refill(self, state: State) -> None:
        table, entries = self._table, bytes(memoryview(state["entries"]))
        if "layout" not in state:
            entries = from_first_layout(entries, self.first_width, self._layout)
        table.clock.restore(state["clock"])
        table.now = state["now"]
        table.refill(entries)

    def _now(self) -> int:
        return round(self._context.now * SECOND)

    def _drive(self, step: Callable[[], bool]) -> Iterator[Batch]:
        self._table.horizon, self._table.hold = self._context.horizon, self._context.hold
        done = False
        while not done:
            done = step()
            if len(entries := np.frombuffer(self._table.take_reports(), self._layout)):
                self._context.tally.produced += len(entries)
                yield self._rows(entries)

    def _rows(self, entries: Array) -> Batch:
        return Batch(self.columns(entries), len(entries))
