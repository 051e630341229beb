"""Records as JSON text."""

import json
import math
from typing import Any

import numpy as np
import orjson

from streampipe.batch import Batch, Column, Kind


def json_lines(batch: Batch) -> list[bytes]:
    """A line for each record, without its newline.

    JSON has no infinity, and null would read as "missing", so it is written as "Infinity".
    """
    records = batch.to_dicts()
    try:
        lines = list(map(orjson.dumps, records))
    except TypeError:  # an integer of over 64 bits, or text that is not valid Unicode
        return [_carefully(record) for record in records]
    if any(map(_may_be_infinite, batch.columns.values())):
        return [
            _carefully(r) if b"null" in line else line
            for r, line in zip(records, lines, strict=True)
        ]
    return lines


def _may_be_infinite(column: Column) -> bool:
    if column.kind is Kind.FLOAT:
        return bool(np.isinf(column.values).any())
    return column.kind in (Kind.QUANTILES, Kind.TOP, Kind.NESTED)


def _carefully(record: dict[str, Any]) -> bytes:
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
