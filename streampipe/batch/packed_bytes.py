"""A column of bytes with no Python object for each row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from streampipe.batch._spans import gather, to_bytes
from streampipe.batch.arrays import Array, Mask, Rows, object_array
from streampipe.batch.column import Column
from streampipe.batch.kinds import Kind

_OFFSET = np.uint64(32)


class PackedBytes(Column):
    """Each row is a span of `data`, as _spans.pxd describes. `values` is made on first use."""

    __slots__ = ("data", "spans")

    def __init__(self, data: Array, spans: Array, missing: Mask | None = None) -> None:
        self.kind = Kind.BYTES
        self.data = data
        self.spans = np.ascontiguousarray(spans)
        self.missing = missing

    @staticmethod
    def pack(column: Column) -> PackedBytes:
        """Any column of bytes in this form."""
        if isinstance(column, PackedBytes):
            return column
        items, sizes = column.present().tolist(), np.zeros(len(column), np.uint64)
        sizes[~column.is_missing()] = np.fromiter(map(len, items), np.uint64, len(items))
        spans = (np.cumsum(sizes) - sizes) << _OFFSET | sizes
        return PackedBytes(np.frombuffer(b"".join(items), np.uint8), spans, column.missing)

    def __getattr__(self, name: str) -> Any:
        if name != "values":
            raise AttributeError(name)
        rows = np.flatnonzero(~self.is_missing())
        self.values = np.empty(len(self), object)
        self.values[rows] = object_array(to_bytes(self.data, self.spans[rows]))
        return self.values

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, rows: Rows) -> PackedBytes:
        data, spans = self.data, self.spans[rows]
        if 2 * len(spans) < len(self):  # a few rows must not keep all the bytes alive
            data, spans = gather(data, np.ascontiguousarray(spans))
        return PackedBytes(data, spans, None if self.missing is None else self.missing[rows])

    @staticmethod
    def _joined(parts: Sequence[Column], missing: Mask | None) -> Column:
        packed = [gather(part.data, part.spans) for part in map(PackedBytes.pack, parts)]
        starts = np.cumsum([0, *(len(data) for data, _ in packed)], dtype=np.uint64)
        if starts[-1] >> _OFFSET:
            return Column._joined(parts, missing)
        spans = [spans + (starts[i] << _OFFSET) for i, (_, spans) in enumerate(packed)]
        data = np.concatenate([data for data, _ in packed])
        return PackedBytes(data, np.concatenate(spans), missing)
