"""A component's saved state, and its bytes: JSON for the structure, with arrays after it."""

import json
import struct
from typing import Any, TypeAlias

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch._dictionary import check_codes
from streampipe.batch.arrays import Array, object_array
from streampipe.batch.column import MixedText, TextColumn
from streampipe.batch.dictionary import Dictionary
from streampipe.errors import InputError

State: TypeAlias = Any
"""JSON values, bytes, numeric arrays, columns and batches, nested in lists and dicts.

Tuples come back as lists, and dict keys must be text.
"""

_LENGTH = struct.Struct("<Q")
_MAX_ROWS = 1 << 31  # a batch with no columns has nothing else to bound it


def pack(state: State) -> bytes:
    packer = _Packer()
    structure = json.dumps(packer.encode(state), separators=(",", ":")).encode()
    return b"".join([_LENGTH.pack(len(structure)), structure, *packer.blobs])


class _Packer:
    """A recursive closure would be a cycle, and keep the blobs until the next full collection."""

    def __init__(self) -> None:
        self.blobs: list[bytes | memoryview] = []
        self._size = 0

    def encode(self, value: Any) -> Any:
        encode = self.encode
        match value:
            case bytes() | bytearray():
                return self._blob(bytes(value))
            case list() | tuple():
                return [encode(item) for item in value]
            case dict():
                entries = {key: encode(item) for key, item in value.items()}
                # Keys may be a user's field names, which must not be taken for tags.
                tagged = any(str(key).startswith("$") for key in entries)
                return {"$dict": list(entries.items())} if tagged else entries
            case np.ndarray() if not value.dtype.hasobject:
                raw = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
                return {"$array": [value.dtype.str, value.shape, self._blob(raw.data)]}
            case np.generic():
                return encode(value.item())
            case None | str() | int() | float():
                return value
            case MixedText():
                return {"$mixed": encode([value.text(), value.numbers])}
            case TextColumn():
                return {"$text": encode(_text_parts(value.distinct()))}
            case Column():
                return {"$column": encode([value.kind.name, _column_values(value), value.missing])}
            case Batch():
                return {"$batch": [len(value), encode(list(value.columns.items()))]}
        raise TypeError(f"a {type(value).__name__} cannot be saved as state")

    def _blob(self, data: bytes | memoryview) -> dict[str, list[int]]:
        self.blobs.append(data)
        self._size += len(data)
        return {"$bytes": [self._size - len(data), self._size]}


def unpack(data: bytes, writable: bool = True) -> State:
    """Unless its arrays are to be `writable`, it spares a copy of them."""
    taken = 0

    def decode(value: dict[str, Any]) -> Any:
        nonlocal taken
        match value:
            case {"$bytes": [int(start), int(end)]} if 0 <= start <= end <= len(blobs):
                taken += end - start
                if taken > len(blobs):  # or a small file could fill the memory with copies
                    raise ValueError("its parts overlap")
                return bytes(blobs[start:end])
            case {"$dict": list(entries)}:
                return dict(entries)
            case {"$array": [str(dtype), list(shape), bytes(raw)]}:
                array = np.frombuffer(raw, _plain_dtype(dtype)).reshape(shape)
                return array.copy() if writable else array
            case {"$column": [str(kind), values, missing]}:
                return _column(Kind[kind], values, missing)
            case {"$text": [np.ndarray(), np.ndarray(), np.ndarray(), _] as parts}:
                return _text_column(*parts)
            case {"$mixed": [TextColumn() as text, Column() as numbers]}:
                if numbers.kind in (Kind.INTEGER, Kind.FLOAT) and len(numbers) == len(text):
                    return MixedText(text, numbers)
            case {"$batch": [int(rows), list(columns)]} if 0 <= rows <= _MAX_ROWS:
                if all(type(name) is str and isinstance(each, Column) for name, each in columns):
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


def _text_parts(column: TextColumn) -> list[Array | None]:
    dictionary = column.dictionary
    codes = column.codes.astype(np.min_scalar_type(len(dictionary)))
    return [codes, dictionary.data, dictionary.offsets, column.missing]


def _text_column(codes: Array, data: Array, offsets: Array, missing: Any) -> TextColumn:
    stored = _column(Kind.INTEGER, codes, missing)
    column = TextColumn(stored.values, Dictionary.checked(data, offsets), stored.missing)
    check_codes(column.codes, len(column.dictionary))
    return column


def _plain_dtype(name: str) -> np.dtype[Any]:
    if not (name[:1] in "<>|" and name[1:2] in "biufV" and name[2:].isdigit()):
        raise ValueError(f"bad array type {name!r:.40}")
    return np.dtype(name)


def _column(kind: Kind, values: Any, missing: Any) -> Column:
    if kind.dtype == object:
        items = json.loads(values)
        if not isinstance(items, list):
            raise ValueError(f"bad column of {kind.value}")
        if kind is Kind.TEXT and not set(map(type, items)) <= {str, type(None)}:
            raise ValueError("a column of text holds something else")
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
