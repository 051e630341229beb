"""Columns from a program's own arrays and Python values."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from datetime import date, datetime, timedelta
from decimal import Decimal
from enum import Enum
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

from streampipe.batch.addresses import ADDRESS, parse_addresses
from streampipe.batch.arrays import INT64_MAX, INT64_MIN, Array, Mask, object_array
from streampipe.batch.kinds import Kind, common_kind
from streampipe.batch.series import unwrapped
from streampipe.batch.times import from_datetime
from streampipe.errors import InputError

MAX_NESTING = 32

# bool is an int, so it comes first.
_KINDS: list[tuple[Kind, tuple[type, ...]]] = [
    (Kind.UNKNOWN, (type(None),)),
    (Kind.BOOLEAN, (bool, np.bool_)),
    (Kind.INTEGER, (int, np.integer)),
    (Kind.FLOAT, (float, np.floating, Decimal)),
    (Kind.TEXT, (str,)),
    (Kind.BYTES, (bytes,)),
    (Kind.TIME, (datetime,)),
    (Kind.ADDRESS, (IPv4Address, IPv6Address)),
    (Kind.NESTED, (list, tuple, dict)),
]


class Inferred(NamedTuple):
    """The arguments of a `Column`."""

    kind: Kind
    values: Array
    missing: Mask | None = None


def infer(values: Any) -> Inferred:
    values = unwrapped(values)
    if isinstance(values, np.ndarray) and hasattr(values, "mask"):
        return _from_masked(values.ravel())
    if isinstance(values, np.ndarray | np.generic):
        return _from_array(np.atleast_1d(values).ravel())
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        return _from_list([values])
    return _from_list(list(values))


def is_record(item: Any) -> bool:
    """Whether it has named fields, as a dict, a dataclass and a named tuple have."""
    is_named_tuple = isinstance(item, tuple) and hasattr(item, "_fields")
    return isinstance(item, Mapping) or is_named_tuple or _is_dataclass(item)


def flatten(record: Any, depth: int = 0) -> dict[str, Any]:
    """Nested fields under dotted names: {"http": {"status": 200}} gives "http.status"."""
    if depth > MAX_NESTING:
        raise InputError(f"a record is nested more than {MAX_NESTING} deep")
    flat = {}
    for name, value in fields_of(record).items():
        if (isinstance(value, dict) and value) or _is_dataclass(value):
            flat.update({f"{name}.{key}": item for key, item in flatten(value, depth + 1).items()})
        else:
            flat[str(name)] = value
    return flat


def fields_of(record: Any) -> Mapping[Any, Any]:
    if _is_dataclass(record):
        return {field.name: getattr(record, field.name, None) for field in fields(record)}
    if isinstance(record, tuple) and hasattr(record, "_fields"):
        return dict(zip(record._fields, record, strict=True))
    if not hasattr(record, "items"):
        raise InputError(f"expected a dict, a dataclass or a named tuple, not {record!r:.60}")
    mapping: Mapping[Any, Any] = record
    return mapping


def plain_values(items: list[Any]) -> tuple[list[Any], set[type]]:
    """The items in the types that columns hold, with None for every sort of null, and the types."""
    types = set(map(type, items))
    if conversions := {each: convert for each in types if (convert := _conversion(each))}:
        items = [conversions[type(i)](i) if type(i) in conversions else i for i in items]
        types = set(map(type, items))
    if float in types and len(types - {type(None)}) > 1 and not _are_numbers(types):
        # This is how pandas spells a gap in text.
        items = [None if type(item) is float and item != item else item for item in items]
        types = set(map(type, items))
    return items, types


@lru_cache(maxsize=256)
def kind_of(value_type: type) -> Kind | None:
    """The kind of column that holds plain values of this type, if one does."""
    return next((kind for kind, types in _KINDS if issubclass(value_type, types)), None)


def is_null_type(value_type: type) -> bool:
    """Whether it is the type of None, or of pandas' `NA` or `NaT`."""
    return value_type.__name__ in ("NoneType", "NAType", "NaTType")


def is_too_large(item: Any) -> bool:
    return isinstance(item, int | np.uint64) and not INT64_MIN <= item <= INT64_MAX


def digits_if_too_large(items: list[Any]) -> list[Any]:
    """Integers as text if one does not fit in a column, so that ids stay exact."""
    items, types = plain_values(items)
    if set(map(kind_of, types)) - {Kind.UNKNOWN} != {Kind.INTEGER}:
        return items
    present = [item for item in items if item is not None]
    if is_too_large(max(present)) or is_too_large(min(present)):
        return [None if item is None else str(item) for item in items]
    return items


def _is_dataclass(item: Any) -> bool:
    return hasattr(type(item), "__dataclass_fields__")


def _are_numbers(types: set[type]) -> bool:
    return set(map(kind_of, types)) <= {Kind.INTEGER, Kind.FLOAT, Kind.UNKNOWN}


@lru_cache(maxsize=256)
def _conversion(value_type: type) -> Callable[[Any], Any] | None:
    if is_null_type(value_type) and value_type is not type(None):
        return lambda _: None
    if issubclass(value_type, UUID):
        return str
    if issubclass(value_type, Enum):
        return lambda member: member.value
    if issubclass(value_type, timedelta):
        return timedelta.total_seconds
    if value_type is date:
        return lambda day: datetime(day.year, day.month, day.day)
    return None


def _from_masked(values: Any) -> Inferred:
    missing = np.ma.getmaskarray(values)
    if values.dtype.kind not in "biuf" or missing.all():
        return _from_list(values.tolist())  # which gives None for what is masked
    return _from_array(values.filled(0))._replace(missing=missing if missing.any() else None)


def _from_array(values: Array) -> Inferred:
    if values.dtype == ADDRESS:
        return Inferred(Kind.ADDRESS, values)
    match values.dtype.kind:
        case "b":
            return Inferred(Kind.BOOLEAN, values)
        case "u" if values.itemsize == 8 and values.max(initial=0) <= INT64_MAX:
            return Inferred(Kind.INTEGER, values.astype(np.int64))
        case "i" | "u" if values.dtype.isnative and values.dtype != np.uint64:
            return Inferred(Kind.INTEGER, values)
        case "f":
            return Inferred(Kind.FLOAT, values.astype(np.float64, copy=False))
        case "m":
            return Inferred(Kind.FLOAT, values / np.timedelta64(1, "s"), np.isnat(values))
        case "M":
            missing = np.isnat(values)
            times = np.where(missing, 0, values.astype("datetime64[ns]").view(np.int64))
            return Inferred(Kind.TIME, times, missing)
    return _from_list(values.tolist())


def _from_list(items: list[Any]) -> Inferred:
    items, types = plain_values(items)
    kinds = set()
    for value_type in types:
        if (held := kind_of(value_type)) is None:
            raise InputError(f"holds a {value_type.__name__}, which no column can hold")
        kinds.add(held)
    kind = common_kind(kinds)
    if kind is Kind.UNKNOWN:
        return Inferred(kind, np.zeros(len(items), kind.dtype), np.ones(len(items), np.bool_))
    missing = np.array([item is None for item in items]) if Kind.UNKNOWN in kinds else None
    if Kind.ADDRESS in kinds:
        items = [None if item is None else str(item).partition("%")[0] for item in items]
    if kind is Kind.ADDRESS:
        return Inferred(kind, parse_addresses(items)[0], missing)
    if kind.dtype == object:
        return Inferred(kind, object_array(items), missing)
    if kind is Kind.TIME:
        items = [item and from_datetime(item) for item in items]
    if missing is not None:
        items = [0 if item is None else item for item in items]
    try:
        return Inferred(kind, np.array(items, kind.dtype), missing)
    except (OverflowError, ValueError):
        raise InputError("holds a value that does not fit in 64 bits") from None
