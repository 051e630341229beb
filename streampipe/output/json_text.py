"""Records as JSON text.

JSON has no infinity, and null would read as "missing", so it is written as "Infinity".
"""

import json
import math
from typing import Any

import numpy as np
import orjson

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import Array
from streampipe.batch.column import TextColumn
from streampipe.batch.dictionary import Dictionary
from streampipe.batch.encoded import EncodedColumn
from streampipe.output import _json_rows


def json_text(batch: Batch, nulls: bool = True) -> bytes:
    """A line for each record, with its newline. Without `nulls`, what is missing is left out."""
    fields = []
    for name, column in batch.columns.items():
        missing = column.missing if nulls else column.unusable()
        missing = None if missing is None else np.ascontiguousarray(missing)
        fields.append(_json_rows.Field(json_line(str(name)), _values(column), missing))
    return _json_rows.join_rows(tuple(fields), len(batch), nulls)


def json_lines(batch: Batch) -> list[bytes]:
    """A line for each record, without its newline."""
    return json_text(batch).split(b"\n")[:-1]


def json_line(value: Any) -> bytes:
    finite = _finite(value)
    try:
        return orjson.dumps(finite)
    except TypeError:  # an integer of over 64 bits, or text that is not valid Unicode
        return json.dumps(finite, separators=(",", ":"), default=str).encode()


def _values(column: Column) -> _json_rows.Values:
    if isinstance(column, EncodedColumn):
        return _json_rows.Encoded(column.text, column.starts, column.ends)
    if isinstance(column, TextColumn):
        text = column.trimmed()
        if not text.dictionary.cached(_has_surrogates):
            return _json_rows.Texts(text.codes, text.dictionary.data, text.dictionary.offsets)
    if column.kind in (Kind.INTEGER, Kind.UNKNOWN) and column.values.dtype.kind in "iu":
        return _json_rows.Integers(column.values.astype(np.int64, copy=False))
    if column.kind is Kind.TIME:
        return _json_rows.Times(column.values.astype(np.int64, copy=False))
    if column.kind is Kind.ADDRESS:
        return _json_rows.Addresses(np.ascontiguousarray(column.values).view(np.uint8))
    if column.kind in (Kind.FLOAT, Kind.BOOLEAN) and not np.isinf(column.values).any():
        return _as_one_array(np.ascontiguousarray(column.values, column.kind.dtype))
    return _values(EncodedColumn(column.kind, _each_encoded(column)))


def _as_one_array(values: Array) -> _json_rows.Values:
    """orjson writes them all in one call, and only the commas have to be found."""
    text = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)
    commas = np.flatnonzero(np.frombuffer(text, np.uint8) == ord(","))
    edges = np.concatenate([[0], commas, [len(text) - 1]])[: len(values) + 1]
    return _json_rows.Encoded(text, edges[:-1] + 1, edges[1:])


def _has_surrogates(dictionary: Dictionary) -> bool:
    data = dictionary.data
    return bool((data[np.flatnonzero(data == 0xED) + 1] >= 0xA0).any())


def _each_encoded(column: Column) -> list[bytes]:
    items = column.to_list()
    try:
        texts = list(map(orjson.dumps, items))
    except TypeError:
        return list(map(json_line, items))
    if column.kind is Kind.FLOAT:
        suspects = np.flatnonzero(np.isinf(column.values)).tolist()
    elif column.kind in (Kind.TEXT, Kind.BYTES):
        suspects = []
    else:
        suspects = [row for row, text in enumerate(texts) if b"null" in text]
    for row in suspects:
        texts[row] = json_line(items[row])
    return texts


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value
