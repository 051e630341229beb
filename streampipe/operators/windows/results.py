"""The rows of a closed window: one for each group, in the order of their keys."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import Array
from streampipe.component import Groups
from streampipe.operators.windows.background import Steps, Task, in_parallel, started_ahead
from streampipe.operators.windows.grouping import GroupKeys
from streampipe.operators.windows.plan import Accumulators, Plan
from streampipe.operators.windows.waiting import WaitingRows

# Rows go out in parts. A part's sketches should fit the cache, and outweigh its fixed costs.
MIN_PART_ROWS, _MAX_PART_ROWS = 1024, 8192
_PART_RECORDS = 1 << 17

Part = Callable[[], Batch]


@dataclass
class Results:
    plan: Plan
    keys: GroupKeys | None
    records: int
    window: Mapping[str, Column]
    """The columns that say which window it is, with one row."""
    seconds: float
    partial: bool
    lost: int

    def of_metrics(self, accumulators: Accumulators) -> Steps[None]:
        if self.keys is None:
            only = np.zeros(1, np.int64)
            yield self._counted(self._part(only, accumulators, only))
            return
        parts = yield from Task(self._divided, self.plan.is_long(len(self.keys))).steps()
        parallel = len(parts) == 1 and self.plan.is_divisible(self._entries)
        calls = (partial(self._part, ids, accumulators, ids, parallel) for ids in parts)
        yield from self._in_order(calls)

    def of_waiting_rows(self, waiting: WaitingRows) -> Steps[None]:
        """When every row is still waiting, each part's sketches can live and die in the cache."""
        sorting = Task(partial(self._sorted, waiting), self.plan.is_long(self.records))
        yield from self._in_order((yield from sorting.steps()))

    @property
    def _entries(self) -> int:
        return self.plan.entries(self.records, len(self.keys or ()))

    def _in_order(self, parts: Iterable[Part]) -> Steps[None]:
        for task in started_ahead(parts, self.plan.is_long(self._entries)):
            yield self._counted((yield from task.steps()))

    def _counted(self, rows: Batch) -> Batch:
        self.plan.context.tally.produced += len(rows)
        return rows

    def _divided(self) -> list[Array]:
        """The groups of each part. The overflow group is a part of its own."""
        assert self.keys is not None
        ordered, size = self.keys.sorted_groups(), MIN_PART_ROWS
        if self.plan.compiled:
            fitting = _PART_RECORDS * len(ordered) // max(self.records, 1)
            size = min(max(fitting, MIN_PART_ROWS), _MAX_PART_ROWS)
        parts = [ordered[at : at + size] for at in range(0, len(ordered), size)]
        return parts + [np.array([len(ordered)])] * self.keys.overflowed

    def _sorted(self, waiting: WaitingRows) -> list[Part]:
        parts = self._divided()
        batch, groups = waiting.take_runs(np.concatenate(parts))
        calls, first = list[Part](), 0
        for ids in parts:
            starts = groups.starts[first : first + len(ids) + 1]
            calls.append(partial(self._measured, ids, batch, starts))
            first += len(ids)
        return calls

    def _measured(self, ids: Array, batch: Batch, starts: Array) -> Batch:
        places, accumulators = np.arange(len(ids)), self.plan.accumulators(len(ids))
        rows = batch.take(slice(starts[0], starts[-1]))
        self.plan.fold(accumulators, rows, Groups(places, starts - starts[0]))
        return self._part(ids, accumulators, places)

    def _part(
        self,
        ids: Array,
        accumulators: Accumulators,
        places: Array,
        parallel: bool = False,
    ) -> Batch:
        """The rows of the groups `ids`, which the metrics have at `places`."""
        plan, first = self.plan, np.zeros(len(ids), np.intp)
        columns = {name: column[first] for name, column in self.window.items()}
        # A key or a metric may have that name, and then the row can only say that it is short.
        counts_lost = self.lost and "lost" not in (*plan.by, *plan.metrics)
        flags = ["partial"] if self.partial or (self.lost and not counts_lost) else []
        if self.keys is not None:
            keys = self.keys.keys
            if ids[0] < len(keys):
                columns |= keys.take(ids).columns
            else:
                columns |= {name: Column.absent(1, keys.get(name).kind) for name in plan.by}
                flags.insert(0, "overflow")
        answers = [partial(each.results, places, self.seconds) for each in accumulators.values()]
        columns |= zip(accumulators, in_parallel(answers, parallel), strict=True)
        columns |= {flag: Column(Kind.BOOLEAN, np.ones(len(ids), np.bool_)) for flag in flags}
        if counts_lost:
            columns["lost"] = Column(Kind.INTEGER, np.full(len(ids), self.lost, np.int64))
        return Batch(columns)
