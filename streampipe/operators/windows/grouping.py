"""The groups of one window: which keys it has, and which rows belong to each."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import Array
from streampipe.batch.kinds import KEYS
from streampipe.component import Groups
from streampipe.operators.windows._grouping import KeyTable, count_rows, place_rows
from streampipe.sketches.keys.encoding import KeyKinds


class GroupKeys:
    """Numbers keys from 0 as they appear. Past `limit` they share one overflow group, the last."""

    def __init__(self, by: list[str], limit: int) -> None:
        self.overflowed = False
        self._by = by
        self._kinds = KeyKinds()
        self._table = KeyTable(2 * len(by), limit)
        self._pieces: list[Batch] = []

    def __len__(self) -> int:
        return self._table.size + self.overflowed

    @property
    def keys(self) -> Batch:
        """Row i is group i's key. The overflow group has none."""
        self._pieces = [Batch.concat(self._pieces)]
        return self._pieces[0]

    def number(self, batch: Batch) -> tuple[Array, int]:
        """Each row's group, and how many rows went to the overflow group."""
        columns = {name: batch.get(name, KEYS) for name in self._by}
        words = [self._kinds.words(name, column) for name, column in columns.items()]
        numbers, new_rows = np.empty(len(batch), np.int32), np.empty(len(batch), np.int64)
        known = self._table.size
        left_over = self._table.number(
            words[0] if len(words) == 1 else np.hstack(words), numbers, new_rows
        )
        if self._table.size > known:
            self._pieces.append(Batch(columns).take(new_rows[: self._table.size - known]))
        self.overflowed |= left_over > 0
        return numbers, left_over

    def close(self) -> None:
        """Take no new key, and have an overflow group."""
        self._table.limit = self._table.size
        self.overflowed = True

    def shared_with(self, keys: Batch) -> Batch:
        """Those of `keys` that this table, which has overflowed, holds."""
        return keys.take(self.number(keys)[0] < self._table.limit)

    def sorted_groups(self) -> Array:
        """The groups in the order of their keys, with a missing value last."""
        order = np.arange(self._table.size)
        for column in reversed(self.keys.columns.values()):
            order = order[np.argsort(_sortable(column)[order], kind="stable")]
            if (missing := column.unusable()) is not None:
                order = order[np.argsort(missing[order], kind="stable")]
        return order


def into_runs(
    batches: Sequence[Batch], numbers: Sequence[Array], order: Array
) -> tuple[Batch, Groups]:
    """One batch with each group's rows together, and the runs that result: a counting sort.

    `order` lists every group, and the runs' ids are places in it. Each row is read in turn and put
    in its place, since fetching rows from all over a large batch would miss the cache every time.
    """
    if len(set(map(_layout, batches))) > 1:
        batches, numbers = [Batch.concat(batches)], [np.concatenate(numbers)]
    counts = np.zeros(len(order), np.int64)
    for each in numbers:
        count_rows(each, counts)
    starts, sizes, rows = np.empty_like(counts), counts[order], sum(map(len, numbers))
    starts[order] = np.cumsum(sizes) - sizes
    placed = partial(_placed, numbers, starts)
    columns = {}
    for name, first in batches[0].columns.items():
        parts = [batch[name] for batch in batches]
        whole = all(part.missing is None for part in parts)
        missing = None if whole else placed([part.is_missing() for part in parts])
        columns[name] = Column(first.kind, placed([part.values for part in parts]), missing)
    ids = np.flatnonzero(sizes)
    return Batch(columns, rows), Groups(ids, np.append(starts[order[ids]], rows))


def _placed(numbers: Sequence[Array], starts: Array, pieces: list[Array]) -> Array:
    ends = np.cumsum([len(piece) for piece in pieces])
    if pieces[0].dtype == object:  # copying their bytes would not count the references
        order = _placed(numbers, starts, np.split(np.arange(ends[-1]), ends[:-1]))
        return np.concatenate(pieces).take(order)
    out, cursors = np.empty(ends[-1], pieces[0].dtype), starts.copy()
    for each, piece in zip(numbers, pieces, strict=True):
        values = np.ascontiguousarray(piece).view(np.uint8)
        place_rows(each, cursors, values, out.view(np.uint8), out.itemsize)
    return out


def _layout(batch: Batch) -> tuple[object, ...]:
    return tuple((name, each.kind, each.values.dtype) for name, each in batch.columns.items())


def _sortable(column: Column) -> Array:
    values = column.values.view("S16") if column.kind is Kind.ADDRESS else column.values
    if column.missing is None:
        return values
    return np.where(column.missing, "" if column.kind is Kind.TEXT else values[0], values)
