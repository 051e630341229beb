"""Columns to and from Arrow tables. A field's metadata keeps a kind that Arrow has no type for."""

import json
from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa

from streampipe.batch._dictionary import check_codes
from streampipe.batch.addresses import parse_addresses
from streampipe.batch.arrays import Array, Mask, object_array
from streampipe.batch.arrow_export import RESULTS, TYPES
from streampipe.batch.column import Column, TextColumn
from streampipe.batch.dictionary import Dictionary
from streampipe.batch.kinds import Kind
from streampipe.batch.times import NANOSECONDS_IN, SECOND
from streampipe.errors import InputError

_KIND = b"streampipe.kind"
_MARKED = {kind.name.lower().encode(): kind for kind in (Kind.ADDRESS, Kind.NESTED, *RESULTS)}
_OFFSETS: dict[Any, np.dtype[Any]] = {
    pa.string(): np.dtype(np.int32),
    pa.large_string(): np.dtype(np.int64),
}


def to_arrow(columns: Mapping[str, Column]) -> Any:
    fields, arrays = [], []
    for name, column in columns.items():
        try:
            arrays.append(column.to_arrow())
        except (pa.ArrowException, OverflowError, UnicodeError) as error:
            raise InputError(f'the field "{name}" does not fit an Arrow type: {error}') from None
        mark = column.kind.name.lower().encode()
        fields.append(
            pa.field(name, arrays[-1].type, metadata={_KIND: mark} if mark in _MARKED else None)
        )
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


def to_pandas(table: Any) -> Any:
    """Integers and booleans take pandas' nullable types, so that a null makes no floats of them."""
    pandas = import_module("pandas")
    nullable = {pa.int64(): pandas.Int64Dtype(), pa.bool_(): pandas.BooleanDtype()}
    return table.to_pandas(types_mapper=nullable.get)


def from_arrow(data: Any) -> tuple[dict[str, Column], int]:
    """The columns, and the number of rows."""
    table = data if isinstance(data, pa.Table | pa.RecordBatch) else pa.table(data)
    columns: dict[str, Column] = {}
    for field, array in zip(table.schema, table.columns, strict=True):
        whole = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        try:
            columns.update(
                _columns(field.name, whole, _MARKED.get((field.metadata or {}).get(_KIND, b"")))
            )
        except (pa.ArrowException, ValueError, TypeError, OverflowError, RecursionError) as error:
            raise InputError(f'the field "{field.name}" cannot be read: {error}') from None
    return columns, table.num_rows


def _columns(name: str, array: Any, marked: Kind | None) -> Iterator[tuple[str, Column]]:
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if pa.types.is_dictionary(array.type) and array.type.value_type == pa.string_view():
        entries = array.dictionary.cast(pa.large_string())  # as Polars gives its categories
        array = pa.DictionaryArray.from_arrays(array.indices, entries)
    if pa.types.is_dictionary(array.type) and (marked or not _has_plain_strings(array)):
        array = array.dictionary_decode()
    if pa.types.is_struct(array.type) and not marked:
        for field, part in zip(array.type, array.flatten(), strict=True):
            yield from _columns(f"{name}.{field.name}", part, None)
    else:
        yield name, _column(array, marked)


def _cast(array: Any, wanted: Any) -> Any:
    """A cast loads Arrow's compute kernels, even when it has nothing to do."""
    return array if array.type == wanted else array.cast(wanted)


def _column(array: Any, marked: Kind | None) -> Column:
    types, given = pa.types, array.type
    if types.is_null(given):
        return Column.absent(len(array))
    missing = _missing(array)

    def plain(kind: Kind, values: Any) -> Column:
        """Read from its buffer, since `to_numpy` would import pandas."""
        if not len(values):
            return Column(kind, np.empty(0, kind.dtype))
        if kind is Kind.BOOLEAN:
            held = _bits(values, 1)
        else:
            held = _numbers(values, kind.dtype, len(values)).copy()
        if missing is not None:
            held[missing] = 0
        return Column(kind, held, missing)

    if types.is_dictionary(given):
        codes = _numbers(array.indices, np.dtype(str(given.index_type)), len(array))
        codes = codes.astype(np.int32) if missing is None else np.where(missing, 0, codes)
        column = TextColumn(codes, _dictionary(array.dictionary), missing)
        check_codes(column.codes, len(column.dictionary))
        return column
    if types.is_boolean(given):
        return plain(Kind.BOOLEAN, array)
    if types.is_integer(given):
        return plain(Kind.INTEGER, _cast(array, pa.int64()))
    if types.is_floating(given) or types.is_decimal(given):
        return plain(Kind.FLOAT, _cast(array, pa.float64()))
    if types.is_timestamp(given) or types.is_date(given):
        return plain(Kind.TIME, array.cast(TYPES[Kind.TIME]).cast(pa.int64()))
    if types.is_duration(given):
        counts = plain(Kind.INTEGER, array.cast(pa.int64())).values
        return Column(Kind.FLOAT, counts / (SECOND // NANOSECONDS_IN[given.unit]), missing)
    if types.is_nested(given):
        items = json.loads(json.dumps(array.to_pylist(), default=str))
        return Column(marked if marked in RESULTS else Kind.NESTED, object_array(items), missing)
    if "binary" in str(given):
        return Column(Kind.BYTES, object_array(array.to_pylist()), missing)
    if marked not in (Kind.NESTED, Kind.ADDRESS):
        strings = array if given in _OFFSETS else array.cast(pa.large_string())
        return TextColumn(np.arange(len(array), dtype=np.int32), _dictionary(strings), missing)
    texts = array.cast(pa.large_string()).to_numpy(zero_copy_only=False)
    if marked is Kind.NESTED:
        return Column(marked, object_array([text and json.loads(text) for text in texts]), missing)
    addresses, invalid = parse_addresses(texts.tolist())
    if np.count_nonzero(invalid) == array.null_count:
        return Column(Kind.ADDRESS, addresses, missing)
    return Column(Kind.TEXT, texts, missing)


def _missing(array: Any) -> Mask | None:
    return ~_bits(array, 0) if array.null_count else None


def _bits(array: Any, buffer: int) -> Mask:
    first, skipped = divmod(array.offset, 8)
    packed = np.frombuffer(array.buffers()[buffer], np.uint8, offset=first)
    return np.unpackbits(packed, count=skipped + len(array), bitorder="little")[skipped:].view(bool)


def _has_plain_strings(coded: Any) -> bool:
    entries = coded.dictionary
    return entries.type in _OFFSETS and len(entries) > 0 and not entries.null_count


def _numbers(array: Any, dtype: np.dtype[Any], count: int) -> Array:
    """A view of an array's values, or of its offsets."""
    return np.frombuffer(array.buffers()[1], dtype, count, array.offset * dtype.itemsize)


def _dictionary(strings: Any) -> Dictionary:
    if not len(strings):
        return Dictionary.of([])
    offsets = _numbers(strings, _OFFSETS[strings.type], len(strings) + 1).astype(np.int64)
    if strings.null_count and np.diff(offsets)[~_bits(strings, 0)].any():
        return _dictionary(strings.fill_null(""))  # the bytes under a null may be anything
    data = np.frombuffer(strings.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]
    return Dictionary.checked(data.copy(), offsets - offsets[0])
