"""Records as JSON text."""

import json
import math
from itertools import repeat
from operator import itemgetter
from typing import Any

import numpy as np
import orjson

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import object_array
from streampipe.batch.encoded import EncodedColumn


def json_lines(batch: Batch) -> list[bytes]:
    """A line for each record, without its newline.

    JSON has no infinity, and null would read as "missing", so it is written as "Infinity".
    """
    ready = {name: each for name, each in batch.columns.items() if isinstance(each, EncodedColumn)}
    spliced = batch.with_columns({name: _fragments(column) for name, column in ready.items()})
    records = spliced.to_dicts()
    try:
        lines = list(map(orjson.dumps, records))
    except TypeError:  # an integer of over 64 bits, or text that is not valid Unicode
        return [json_line(record) for record in batch.to_dicts()]
    if any(map(_may_be_infinite, batch.columns.values())):
        return [
            json_line(r) if b"null" in line else line
            for r, line in zip(batch.to_dicts(), lines, strict=True)
        ]
    return lines


def _may_be_infinite(column: Column) -> bool:
    if column.kind is Kind.FLOAT:
        return bool(np.isinf(column.values).any())
    if column.kind is Kind.QUANTILES:  # a sketch's answers are all integers, or all not
        firsts = map(itemgetter(0), filter(None, column.values.tolist()))
        return float in set(map(type, map(dict.get, firsts, repeat("upper"))))
    return column.kind in (Kind.TOP, Kind.NESTED) and not isinstance(column, EncodedColumn)


def _fragments(column: EncodedColumn) -> Column:
    return Column(Kind.NESTED, object_array(list(map(orjson.Fragment, column.texts))))


def json_line(record: dict[str, Any]) -> bytes:
    finite = _finite(record)
    try:
        return orjson.dumps(finite)
    except TypeError:
        return json.dumps(finite, separators=(",", ":"), default=str).encode()


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value
