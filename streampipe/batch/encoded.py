"""A column of results that are already JSON, so that writing them makes no Python objects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from streampipe.batch.arrays import Array, Rows, object_array
from streampipe.batch.column import Column
from streampipe.batch.kinds import Kind


class EncodedColumn(Column):
    """Row i is the JSON in `text[starts[i]:ends[i]]`. `values` is parsed from it on first use."""

    __slots__ = ("ends", "starts", "text")

    def __init__(self, kind: Kind, texts: Sequence[bytes] | Array) -> None:
        self._hold(kind, b"".join(texts), np.cumsum([*map(len, texts)], dtype=np.int64))

    @staticmethod
    def joined(kind: Kind, text: bytes, ends: Array) -> EncodedColumn:
        """From the rows' JSON end to end, and where each ends."""
        column = EncodedColumn.__new__(EncodedColumn)
        column._hold(kind, text, ends)
        return column

    def __getattr__(self, name: str) -> Any:
        if name != "values":
            raise AttributeError(name)
        texts = map(self.text.__getitem__, map(slice, self.starts.tolist(), self.ends.tolist()))
        self.values = object_array(list(map(orjson.loads, texts)))
        return self.values

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, rows: Rows) -> EncodedColumn:
        taken = EncodedColumn.__new__(EncodedColumn)
        taken.kind, taken.missing, taken.text = self.kind, None, self.text
        taken.starts, taken.ends = self.starts[rows], self.ends[rows]
        return taken

    def _hold(self, kind: Kind, text: bytes, ends: Array) -> None:
        self.kind, self.missing, self.text, self.ends = kind, None, text, ends
        self.starts = np.zeros_like(ends)
        self.starts[1:] = ends[:-1]
