"""A column of results that are already JSON, so that writing them makes no Python objects."""

from __future__ import annotations

from typing import Any

import orjson

from streampipe.batch.arrays import Array, Rows, object_array
from streampipe.batch.column import Column
from streampipe.batch.kinds import Kind


class EncodedColumn(Column):
    """`texts` holds each row's JSON as bytes. `values` is parsed from it on first use."""

    __slots__ = ("texts",)

    def __init__(self, kind: Kind, texts: Array) -> None:
        self.kind, self.texts, self.missing = kind, texts, None

    def __getattr__(self, name: str) -> Any:
        if name != "values":
            raise AttributeError(name)
        self.values = object_array(list(map(orjson.loads, self.texts)))
        return self.values

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, rows: Rows) -> EncodedColumn:
        return EncodedColumn(self.kind, self.texts[rows])
