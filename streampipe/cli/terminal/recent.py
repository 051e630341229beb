"""The latest records, kept so that a new question about a live stream has an answer at once."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from streampipe.batch import Batch
from streampipe.batch.arrays import INT64_MAX
from streampipe.cli.feed import Feeder
from streampipe.component import Context, Operator, OperatorSpec, Wanted, option
from streampipe.component.options import options

MAX_RECORDS = 500_000
# A quiet interface gives a batch for each packet, and those cost far more than their records.
_SMALL_BATCHES, _SMALL_RECORDS = 64, 4096
_NEVER = -INT64_MAX


@dataclass(frozen=True)
class Kept:
    """The records as they stood at one moment."""

    batches: tuple[Batch, ...]
    forgotten_until: int | None
    """The latest time of any record that had to make room, or came before the keeping began."""

    def between(self, start: int, end: int) -> list[Batch]:
        chosen = []
        for batch in self.batches:
            ts = batch["ts"]
            inside = (ts.values >= start) & (ts.values < end) & ~ts.is_missing()
            if inside.any():
                chosen.append(batch if inside.all() else batch.take(inside))
        return chosen


class RecentRecords:
    def __init__(self, starts_late: bool) -> None:
        self._starts_late = starts_late
        self._batches: deque[Batch] = deque()
        self._small: list[Batch] = []
        self._records = 0
        self._forgotten_until: int | None = None

    def add(self, batch: Batch) -> None:
        if self._starts_late and self._forgotten_until is None and len(batch):
            self._forgotten_until = int(batch["ts"].present().min(initial=INT64_MAX)) - 1
        if len(batch) >= _SMALL_RECORDS:
            self._join_small()
            self._batches.append(batch)
        elif len(batch):
            self._small.append(batch)
            if len(self._small) >= _SMALL_BATCHES:
                self._join_small()
        self._records += len(batch)
        while self._records > MAX_RECORDS and len(self._batches) > 1:
            oldest = self._batches.popleft()
            self._records -= len(oldest)
            latest = int(oldest["ts"].present().max(initial=_NEVER))
            self._forgotten_until = max(latest, self._forgotten_until or _NEVER)

    def kept(self) -> Kept:
        small = [Batch.concat(self._small)] if self._small else []
        return Kept((*self._batches, *small), self._forgotten_until)

    def _join_small(self) -> None:
        if self._small:
            self._batches.append(Batch.concat(self._small))
            self._small = []


@options
class Keep(OperatorSpec):
    """Hands some columns to a function. Unlike a sink, it can ask for those made on demand."""

    passes_columns: ClassVar[bool] = False

    take: Callable[[Batch], None] = option("Takes each batch.")
    names: tuple[str, ...] = option("The columns.")

    def needs(self, wanted: Wanted) -> Wanted:
        return Wanted().plus(self.names)

    def build(self, context: Context) -> Operator:
        return Feeder(lambda batch: self.take(batch.select(self.names)), context)
