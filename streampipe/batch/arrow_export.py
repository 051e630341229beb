"""One column's values as an Arrow array."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from streampipe.batch.arrays import Array, Mask
from streampipe.batch.dictionary import Dictionary
from streampipe.batch.kinds import Kind

RESULTS = (Kind.QUANTILES, Kind.TOP, Kind.ESTIMATE)
TYPES = {
    Kind.INTEGER: pa.int64(),
    Kind.FLOAT: pa.float64(),
    Kind.BOOLEAN: pa.bool_(),
    Kind.TIME: pa.timestamp("ns", "UTC"),
    Kind.TEXT: pa.string(),
    Kind.BYTES: pa.binary(),
}


def export(
    kind: Kind, values: Array, missing: Mask | None, to_list: Callable[[], list[Any]]
) -> Any:
    """`to_list` gives the values of a kind that Arrow has no type for."""
    if kind in TYPES:
        return pa.array(values, TYPES[kind], mask=missing)
    if kind is Kind.UNKNOWN:
        return pa.nulls(len(values))
    if kind in RESULTS:
        return pa.array(to_list())
    items = to_list()
    if kind is Kind.NESTED:  # JSON values need not agree on a type
        items = [None if item is None else json.dumps(item, default=str) for item in items]
    return pa.array(items, pa.string())


def export_text(rows: Dictionary, missing: Mask | None) -> Any:
    """`rows` has an entry for each row."""
    if len(rows.data) > np.iinfo(np.int32).max:
        raise OverflowError("one batch has over 2 GiB of its text")
    valid = None if missing is None else np.packbits(~missing, bitorder="little")
    parts = (valid, rows.offsets.astype(np.int32), rows.data)
    buffers = [None if part is None else pa.py_buffer(part) for part in parts]
    array = pa.Array.from_buffers(pa.string(), len(rows), buffers)
    array.validate(full=True)  # a lone surrogate is not UTF-8
    return array
