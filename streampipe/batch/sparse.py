"""A column for a field that few records have, so that its memory follows their number."""

from __future__ import annotations

from typing import Any

import numpy as np

from streampipe.batch.arrays import Array, Rows, row_numbers
from streampipe.batch.column import Column


class SparseColumn(Column):
    """Only the rows in `places`, which ascend, may have a value: those of `held`, in order.

    `missing` and `values` are made when they are asked for, and only `values` is kept.
    """

    __slots__ = ("_rows", "held", "places")

    def __init__(self, held: Column, places: Array, rows: int) -> None:
        self.kind, self.held, self.places, self._rows = held.kind, held, places, rows

    def __getattr__(self, name: str) -> Any:
        if name == "missing":
            missing = np.ones(self._rows, np.bool_)
            missing[self.places] = self.held.is_missing()
            return missing
        if name != "values":
            raise AttributeError(name)
        values = Column.absent(self._rows, self.kind).values
        values[self.places] = self.held.values
        self.values = values
        return values

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, rows: Rows) -> Column:
        if isinstance(rows, slice):
            run = range(self._rows)[rows]
            if run.step == 1:
                part = slice(*self.places.searchsorted([run.start, run.stop]))
                return SparseColumn(self.held[part], self.places[part] - run.start, len(run))
            rows = np.array(run, np.intp)
        entries = np.full(self._rows, -1, np.int32)
        entries[self.places] = np.arange(len(self.places))
        entries = entries.take(row_numbers(rows))
        places = np.flatnonzero(entries >= 0)
        return SparseColumn(self.held[entries[places]], places, len(entries))

    def present(self) -> Array:
        return self.held.present()

    def unusable(self) -> Array | None:
        rows, held = np.ones(self._rows, np.bool_), self.held.unusable()
        rows[self.places] = False if held is None else held
        return rows if rows.any() else None
