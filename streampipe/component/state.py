"""A component's saved state, and its bytes: JSON for the structure, with arrays after it."""

import json
import struct
from typing import Any, TypeAlias

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import object_array
from streampipe.errors import InputError

State: TypeAlias = Any
"""JSON values, bytes, numeric arrays, columns and batches, nested in lists and dicts.

Tuples come back as lists, and dict keys must be text that does not start with `$`.
"""

_LENGTH = struct.Struct("<Q")


def pack(state: State) -> bytes:
    blobs: list[bytes] = []
    size = 0

    def encode(value: Any) -> Any:
        nonlocal size
        match value:
            case bytes() | bytearray():
                blobs.append(bytes(value))
                size += len(value)
                return {"$bytes": [size - len(value), size]}
            case np.ndarray() if not value.dtype.hasobject:
                return {"$array": [value.dtype.str, value.shape, value.tobytes()]}
            case np.generic():
                return value.item()
            case Column():
                return {"$column": [value.kind.name, _column_values(value), value.missing]}
            case Batch():
                return {"$batch": [len(value), list(value.columns.items())]}
        raise TypeError(f"a {type(value).__name__} cannot be saved as state")

    structure = json.dumps(state, default=encode, separators=(",", ":")).encode()
    return b"".join([_LENGTH.pack(len(structure)), structure, *blobs])


def unpack(data: bytes) -> State:
    def decode(value: dict[str, Any]) -> Any:
        match value:
            case {"$bytes": [int(start), int(end)]} if 0 <= start <= end <= len(blobs):
                return bytes(blobs[start:end])
            case {"$array": [str(dtype), list(shape), bytes(raw)]}:
                return np.frombuffer(raw, _plain_dtype(dtype)).reshape(shape).copy()
            case {"$column": [str(kind), values, missing]}:
                return _column(Kind[kind], values, missing)
            case {"$batch": [int(rows), list(columns)]} if rows >= 0:
                return Batch(dict(columns), rows)
        if any(key.startswith("$") for key in value):
            raise ValueError(f"bad entry {next(iter(value))!r:.40}")
        return value

    try:
        end = _LENGTH.size + _LENGTH.unpack_from(data)[0]
        blobs = memoryview(data)[end:]
        return json.loads(data[_LENGTH.size : end], object_hook=decode)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError, struct.error) as error:
        raise InputError(f"the stored state is damaged: {error}") from error


def _column_values(column: Column) -> Any:
    if column.kind.dtype != object:
        return column.values
    # Users' nested values go in a blob of their own, where no key can be taken for a tag.
    return json.dumps(column.to_list()).encode()


def _plain_dtype(name: str) -> np.dtype[Any]:
    if not (name[:1] in "<>|" and name[1:2] in "biufV" and name[2:].isdigit()):
        raise ValueError(f"bad array type {name!r:.40}")
    return np.dtype(name)


def _column(kind: Kind, values: Any, missing: Any) -> Column:
    if kind.dtype == object:
        items = json.loads(values)
        if kind is Kind.BYTES:
            items = [None if item is None else bytes.fromhex(item) for item in items]
        values = object_array(items)
    fits = isinstance(values, np.ndarray) and (
        values.dtype == kind.dtype or (kind is Kind.INTEGER and values.dtype.kind in "iu")
    )
    masked = missing is None or (
        fits and isinstance(missing, np.ndarray) and missing.shape == values.shape
    )
    if not (fits and masked and values.ndim == 1):
        raise ValueError(f"bad column of {kind.value}")
    return Column(kind, values, None if missing is None else missing.astype(np.bool_))
