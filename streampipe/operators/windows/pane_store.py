"""Holds any number of panes in bounded memory, for records that come in any order.

The panes that were used last stay in memory, and the others are spilled. A pane is worth opening
or reading back only for a long run of records. Scattered ones are sorted by pane on disk, and join
their panes at the end. No two sketches are merged, so every metric works and none loses accuracy.
"""

from collections.abc import Callable, Generator, Iterator, Mapping
from heapq import merge
from itertools import groupby, pairwise
from operator import itemgetter

import numpy as np

from streampipe.batch import Batch
from streampipe.batch.arrays import Array, Rows
from streampipe.component import Output, Side, State
from streampipe.operators.windows._grouping import runs_in_order
from streampipe.operators.windows.background import Steps
from streampipe.operators.windows.pane import Pane
from streampipe.operators.windows.plan import Plan
from streampipe.operators.windows.record_sorter import RecordSorter, stable_order
from streampipe.operators.windows.spilled import (
    SpilledPane,
    read_pane,
    restored_extents,
    size_of,
    write_pane,
)

_RESIDENT_BYTES = 8 << 20
# Enough for a window and the stragglers of the one before, however many keys they have.
_ALWAYS_RESIDENT = 2
# From about this many rows, a visit to the sketches costs less than sorting the rows on disk.
_LONG_RUN = 2048
_FEW_RUNS = 8
# Estimates, which decide only what is kept where.
_ROW_BYTES, _GROUP_BYTES, _PANE_BYTES = 64, 128 << 10, 16 << 10


def rows_by_pane(times: Array, earliest: int, latest: int, width: int) -> list[tuple[int, Rows]]:
    """Each pane's start and its rows, in the order in which they came."""
    if earliest // width == latest // width:
        return [(earliest // width * width, slice(None))]
    if runs := runs_in_order(times, width, _FEW_RUNS):
        return [
            (n * width, slice(start, end)) for (_, start), (n, end) in pairwise([(0, 0), *runs])
        ]
    numbers, order, edges = _runs(times // width)
    return [
        (number * width, _rows(order, start, end))
        for number, (start, end) in zip(numbers.tolist(), pairwise(edges), strict=True)
    ]


class PaneStore:
    def __init__(self, plan: Plan, width: int) -> None:
        self.resident: dict[int, Pane] = {}
        """By start, the one that was used longest ago first."""
        self._plan, self._width = plan, width
        self._resident_bytes = 0
        self._spill = plan.context.spill
        self._spilled: dict[int, SpilledPane] = {}
        self._scattered = RecordSorter(self._spill)
        self._columns = list(dict.fromkeys([*plan.by, *plan.measured]))

    @property
    def waiting_rows(self) -> int:
        return len(self._scattered)

    @property
    def size(self) -> int:
        """Roughly, the bytes that it holds in memory and on disk."""
        return len(self._spill) + self._resident_bytes + _ROW_BYTES * self._scattered.buffered

    def add(self, batch: Batch, times: Array) -> Steps[None]:
        batch = batch.select(self._columns)
        if (runs := runs_in_order(times, self._width, _FEW_RUNS)) is None:
            yield from self._add_scattered(batch, times // self._width)
        for (_, start), (number, end) in pairwise([(0, 0), *(runs or ())]):
            rows = batch if end - start == len(batch) else batch.take(slice(start, end))
            if not (yield from self._fold(number, rows)):
                self._scattered.add(np.full(len(rows), number), rows)
        yield from self._plan.relieve()

    def adopt(self, panes: Mapping[int, Pane]) -> None:
        """It must hold none of them already."""
        self.resident |= panes
        self._resident_bytes += sum(map(_size_in_memory, panes.values()))

    def drain(self, take: Callable[[int, Pane], Output]) -> Generator[Batch | Side, None, None]:
        """Hand over each pane with all of its records, in order. It leaves the store empty."""
        kept = ((start, None) for start in sorted(self.resident.keys() | self._spilled.keys()))
        scattered = ((number * self._width, rows) for number, rows in self._scattered.drain())
        parts: Iterator[tuple[int, Batch | None]] = merge(kept, scattered, key=itemgetter(0))
        for start, its_parts in groupby(parts, itemgetter(0)):
            pane = yield from self._take(start)
            for _, rows in its_parts:
                if rows is not None:
                    pane.add(rows)
                    yield from self._plan.relieve()
            yield from take(start, pane)
        self._spill.clear()

    def save(self) -> State:
        return {
            "resident": [[start, pane.save()] for start, pane in self.resident.items()],
            "spilled": list(self._spilled.items()),
            "scattered": self._scattered.save(),
            "spill": self._spill.save(),
        }

    def restore(self, state: State) -> None:
        plan = self._plan
        self.adopt({int(at): Pane.restored(plan, pane) for at, pane in state["resident"]})
        self._spilled = {int(at): restored_extents(parts) for at, parts in state["spilled"]}
        self._scattered.restore(state["scattered"])
        self._spill.restore(state["spill"])

    def _add_scattered(self, batch: Batch, panes: Array) -> Steps[None]:
        numbers, order, edges = _runs(panes)
        sizes = np.diff(edges)
        # In ordered input the panes at a batch's two ends go on in its neighbours. Folding them
        # keeps each pane's records in their order, which some estimators depend on.
        folded = (sizes >= _LONG_RUN) | (numbers == panes[0]) | (numbers == panes[-1])
        for run in np.flatnonzero(folded).tolist():
            rows = batch.take(_rows(order, edges[run], edges[run + 1]))
            folded[run] = yield from self._fold(int(numbers[run]), rows)
        if not folded.all():
            left = np.flatnonzero(np.repeat(~folded, sizes))
            keys = np.repeat(numbers[~folded], sizes[~folded])
            self._scattered.add(keys, batch.take(left if order is None else order[left]))

    def _fold(self, number: int, rows: Batch) -> Steps[bool]:
        """Add them to their pane, unless it is spilled and they are too few to read it back for."""
        start = number * self._width
        if start in self._spilled and size_of(self._spilled[start]) > len(rows) * _ROW_BYTES // 4:
            return False
        pane = yield from self._take(start)
        pane.add(rows)
        self.adopt({start: pane})
        while len(self.resident) > _ALWAYS_RESIDENT and self._resident_bytes > _RESIDENT_BYTES:
            pane = yield from self._take(start := next(iter(self.resident)))
            self._spilled[start] = yield from write_pane(self._plan, pane)
            pane.discard()
        return True

    def _take(self, start: int) -> Steps[Pane]:
        if start in self._spilled:
            return (yield from read_pane(self._plan, self._spilled.pop(start)))
        if start not in self.resident:
            return Pane(self._plan)
        self._resident_bytes -= _size_in_memory(self.resident[start])
        return self.resident.pop(start)


def _size_in_memory(pane: Pane) -> int:
    return _PANE_BYTES + min(pane.records * _ROW_BYTES, pane.groups * _GROUP_BYTES)


def _runs(numbers: Array) -> tuple[Array, Array | None, Array]:
    """The distinct numbers, the order that sorts the rows if any is needed, and the runs' edges."""
    order = stable_order(numbers)
    ordered = numbers if order is None else numbers.take(order)
    starts = np.concatenate([[0], np.flatnonzero(ordered[1:] != ordered[:-1]) + 1])
    return ordered[starts], order, np.append(starts, len(numbers))


def _rows(order: Array | None, start: int, end: int) -> Rows:
    return slice(start, end) if order is None else order[start:end]
