"""Columns from a program's own arrays and Python values."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address
from typing import Any, NamedTuple

import numpy as np

from streampipe.batch.addresses import ADDRESS, parse_addresses
from streampipe.batch.arrays import INT64_MAX, Array, Mask, object_array
from streampipe.batch.kinds import Kind, common_kind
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
    if isinstance(values, np.ndarray) and hasattr(values, "mask"):
        return _from_list(values.ravel().tolist())  # which gives None for what is masked
    if isinstance(values, np.ndarray) or hasattr(values, "__array__"):
        return _from_array(np.atleast_1d(values).ravel())
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        return _from_list([values])
    return _from_list(list(values))


def flatten(record: Mapping[Any, Any], depth: int = 0) -> dict[str, Any]:
    """Nested fields under dotted names: {"http": {"status": 200}} gives "http.status"."""
    if depth > MAX_NESTING:
        raise InputError(f"a record is nested more than {MAX_NESTING} deep")
    flat = {}
    for name, value in record.items():
        if isinstance(value, dict) and value:
            flat.update({f"{name}.{key}": item for key, item in flatten(value, depth + 1).items()})
        else:
            flat[str(name)] = value
    return flat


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
        case "M":
            missing = np.isnat(values)
            times = np.where(missing, 0, values.astype("datetime64[ns]").view(np.int64))
            return Inferred(Kind.TIME, times, missing)
    return _from_list(values.tolist())


def _kind_of(value_type: type) -> Kind:
    for kind, types in _KINDS:
        if issubclass(value_type, types):
            return kind
    raise InputError(f"holds a {value_type.__name__}, which no column can hold")


def _from_list(items: list[Any]) -> Inferred:
    kinds = {_kind_of(value_type) for value_type in set(map(type, items))}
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
    except OverflowError:
        raise InputError("holds a value that does not fit in 64 bits") from None
