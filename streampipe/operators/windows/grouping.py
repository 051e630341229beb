"""The groups of one window: which keys it has, and which rows belong to each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.addresses import address_words
from streampipe.batch.arrays import Array
from streampipe.batch.column import TextColumn
from streampipe.batch.dictionary import Dictionary
from streampipe.batch.kinds import KEYS
from streampipe.component import Groups
from streampipe.operators.windows._grouping import (
    KeyTable,
    count_rows,
    first_uses,
    place_rows,
    rank_texts,
)
from streampipe.sketches.keys.encoding import MISSING_KEY, KeyKinds, entry_words


class GroupKeys:
    """Numbers keys from 0 as they appear. Past `limit` they share one overflow group, the last."""

    def __init__(self, by: list[str], limit: int) -> None:
        self.overflowed = False
        self._by = by
        self._kinds = KeyKinds()
        self._table = KeyTable(2 * len(by), limit)
        self._pieces: list[Batch] = []
        self._dictionary: Dictionary | None = None
        self._by_code: Array = np.zeros(0, np.int32)  # the groups of its entries, or -1

    def __len__(self) -> int:
        return self._table.size + self.overflowed

    @property
    def keys(self) -> Batch:
        """Row i is group i's key. The overflow group has none."""
        if len(self._pieces) != 1:
            self._pieces = [Batch.concat(self._pieces)]
        return self._pieces[0]

    def number(self, batch: Batch) -> tuple[Array, int]:
        """Each row's group, and how many rows went to the overflow group."""
        columns = {name: batch.get(name, KEYS) for name in self._by}
        first = columns[self._by[0]]
        if len(columns) == 1 and type(first) is TextColumn:
            self._kinds.check(self._by[0], first)
            numbers, new_rows, overflows = self._number_codes(first)
        else:
            words = [self._kinds.words(name, column) for name, column in columns.items()]
            joined = words[0] if len(words) == 1 else np.hstack(words)
            numbers, new_rows, overflows = self._number(joined)
        if len(new_rows):
            self._pieces.append(Batch(columns).take(new_rows))
        self.overflowed |= overflows
        left_over = np.count_nonzero(numbers == self._table.limit) if self.overflowed else 0
        return numbers, int(left_over)

    def close(self) -> None:
        """Take no new key, and have an overflow group."""
        self._table.limit = self._table.size
        self.overflowed, self._dictionary = True, None

    def shared_with(self, keys: Batch) -> Batch:
        """Those of `keys` that this table, which has overflowed, holds."""
        return keys.take(self.number(keys)[0] < self._table.limit)

    def sorted_groups(self) -> Array:
        """The groups in the order of their keys, with a missing value last."""
        parts = [part for column in self.keys.columns.values() for part in _sortable(column)]
        parts = [part for part in parts if (part != part[0]).any()]
        if len(parts) > 1:
            return np.lexsort(parts[::-1])
        return np.argsort(parts[0]) if parts else np.arange(self._table.size)

    def _number(self, words: Array) -> tuple[Array, Array, bool]:
        """Each row's group, the first row of each new one, and whether any found no room."""
        numbers, new_rows = np.empty(len(words), np.int32), np.empty(len(words), np.int64)
        known = self._table.size
        left_over = self._table.number(words, numbers, new_rows)
        return numbers, new_rows[: self._table.size - known], left_over > 0

    def _number_codes(self, column: TextColumn) -> tuple[Array, Array, bool]:
        """The same, looking up each of the dictionary's entries only once."""
        dictionary, codes = column.dictionary, column.codes
        if dictionary is not self._dictionary:
            dictionary, codes = (column := column.trimmed()).dictionary, column.codes
            self._dictionary, self._by_code = dictionary, np.full(len(dictionary) + 1, -1, np.int32)
        if column.missing is not None:
            codes = np.where(column.missing, np.int32(len(dictionary)), codes)
        rows = np.empty(len(codes), np.int64)
        rows = rows[: first_uses(codes, self._by_code, rows)]
        unknown = codes.take(rows)
        words = dictionary.cached(entry_words).take(column.codes.take(rows), axis=0)
        if column.missing is not None:
            words[unknown == len(dictionary)] = MISSING_KEY
        self._by_code[unknown], new_rows, overflows = self._number(words)
        return self._by_code.take(codes), rows.take(new_rows), overflows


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
        if first.kind.dtype.hasobject:
            columns[name] = _objects_placed(Column.concat(parts), placed, numbers)
            continue
        whole = all(part.missing is None for part in parts)
        missing = None if whole else placed([part.is_missing() for part in parts])
        columns[name] = Column(first.kind, placed([part.values for part in parts]), missing)
    ids = np.flatnonzero(sizes)
    return Batch(columns, rows), Groups(ids, np.append(starts[order[ids]], rows))


def _objects_placed(
    column: Column, placed: Callable[[list[Array]], Array], numbers: Sequence[Array]
) -> Column:
    edges = np.cumsum([len(each) for each in numbers[:-1]], dtype=np.int64)
    if type(column) is TextColumn:
        missing = None if column.missing is None else placed(np.split(column.missing, edges))
        return TextColumn(placed(np.split(column.codes, edges)), column.dictionary, missing)
    # Copying their bytes would not count the references.
    return column[placed(np.split(np.arange(len(column)), edges))]


def _placed(numbers: Sequence[Array], starts: Array, pieces: list[Array]) -> Array:
    out, cursors = np.empty(sum(map(len, pieces)), pieces[0].dtype), starts.copy()
    for each, piece in zip(numbers, pieces, strict=True):
        values = np.ascontiguousarray(piece).view(np.uint8)
        place_rows(each, cursors, values, out.view(np.uint8), out.itemsize)
    return out


def _layout(batch: Batch) -> tuple[object, ...]:
    return tuple(
        (name, each.kind, each.kind.dtype.hasobject or each.values.dtype)
        for name, each in batch.columns.items()
    )


def _sortable(column: Column) -> list[Array]:
    """Arrays that sort as the column does, the one that counts most first."""
    if column.kind is Kind.TEXT:
        text = TextColumn.encode(column).trimmed()
        ranks = np.empty(len(text.dictionary), np.int64)
        rank_texts(text.dictionary.data, text.dictionary.offsets, ranks)
        parts = [ranks.take(text.codes)]
    elif column.kind is Kind.ADDRESS:
        parts = list(address_words(column.values).byteswap().T)
    else:
        parts = [column.values]
    if (missing := column.unusable()) is None:
        return parts
    return [missing, *(np.where(missing, 0, part) for part in parts)]
