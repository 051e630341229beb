"""The rows of one window may come in several batches, and one batch may hold several windows."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from streampipe.batch import Batch, Column, Kind


def by_window(batch: Batch) -> Iterator[tuple[int | None, Batch]]:
    """The rows of each window, after its index or its end."""
    name = "window_index" if "window_index" in batch else "window_end"
    column = batch.get(name)
    if column.kind not in (Kind.INTEGER, Kind.TIME):
        yield None, batch
        return
    changes = (np.flatnonzero(np.diff(column.values)) + 1).tolist()
    for start, end in pairwise([0, *changes, len(batch)]):
        yield int(column.values[start]), batch.take(slice(start, end))


def joined(parts: list[Batch]) -> Batch:
    """A sum that passes 64 bits in one part is of another kind there than in the rest."""
    wide = {name for part in parts for name in part.columns if part[name].kind is Kind.NESTED}
    return Batch.concat(
        [
            part.with_columns(
                {
                    name: Column(Kind.NESTED, part[name].values.astype(object), part[name].missing)
                    for name in wide
                    if part.get(name).kind is Kind.INTEGER
                }
            )
            for part in parts
        ]
    )
