"""A caller's keys as a column. UUIDs, tuples and bytes travel as marked text, and come back."""

import json
from contextlib import suppress
from typing import Any
from uuid import UUID

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.arrays import INT64_MIN, Array, object_array
from streampipe.batch.inference import MAX_NESTING, is_null_type
from streampipe.batch.series import unwrapped
from streampipe.errors import InputError

_MARK = "\ufdd0"  # Unicode sets this code point aside for a program's internal use
_SPELLED = (UUID, tuple, bytes)


def usable_keys(keys: Any) -> tuple[Column, Array | None]:
    """A caller's keys as a column, and the rows to skip because they are missing or NaN.

    Unlike a batch's column, it may hold integers up to 2^64 - 1, as uint64 or as Python objects.
    """
    try:
        column = keys if isinstance(keys, Column) else _column(unwrapped(keys))
    except InputError as error:
        raise InputError(f"the list of keys {error}") from None
    return column, column.unusable()


def original_key(key: Any) -> Any:
    """The UUID, tuple or bytes that a sketch holds as this text, or else the key itself."""
    if isinstance(key, str) and key.startswith(_MARK):
        with suppress(ValueError, TypeError, AttributeError, RecursionError):
            return _from_json(json.loads(key[1:]))
    return key


def _column(keys: Any) -> Column:
    if isinstance(keys, np.ndarray):
        if keys.dtype == np.uint64:
            missing = np.ma.getmaskarray(keys).ravel() if hasattr(keys, "mask") else None
            return Column(Kind.INTEGER, np.asarray(keys).ravel(), missing)
        if keys.dtype.kind not in "OS":
            return Column.of(keys)
        keys = keys.ravel().tolist()
    elif isinstance(keys, str | bytes) or not hasattr(keys, "__iter__"):
        keys = [keys]
    items = keys if isinstance(keys, list) else list(keys)
    types = set(map(type, items))
    if any(issubclass(each, _SPELLED) for each in types):
        return Column.of([_spelled(key) if isinstance(key, _SPELLED) else key for key in items])
    try:
        return Column.of(items)
    except InputError:
        if all(issubclass(each, int | np.integer) or is_null_type(each) for each in types):
            return _wide_integers(items)
        raise


def _wide_integers(items: list[Any]) -> Column:
    missing = np.array([is_null_type(type(item)) for item in items], np.bool_)
    numbers = [0 if null else int(item) for item, null in zip(items, missing, strict=True)]
    if min(numbers) < INT64_MIN or max(numbers) >= 2**64:
        raise InputError("holds a value that does not fit in 64 bits")
    return Column(Kind.INTEGER, object_array(numbers), missing)


def _spelled(key: Any) -> str:
    return _MARK + json.dumps(_to_json(key, 0), separators=(",", ":"))


def _to_json(part: Any, depth: int) -> Any:
    """Parts that are equal, such as 1 and 1.0, are spelled alike."""
    if depth > MAX_NESTING:
        raise InputError(f"holds a tuple that is nested more than {MAX_NESTING} deep")
    if isinstance(part, tuple):
        return [_to_json(each, depth + 1) for each in part]
    if isinstance(part, UUID):
        return {"uuid": part.hex}
    if isinstance(part, bytes):
        return {"bytes": part.hex()}
    if type(part) not in (str, int, float):
        column = _column([part])
        if column.kind is Kind.NESTED:
            raise InputError(f"holds a tuple with a {type(part).__name__} in it")
        (part,) = column.to_list()
    return int(part) if isinstance(part, float) and part.is_integer() else part


def _from_json(part: Any) -> Any:
    match part:
        case list():
            return tuple(map(_from_json, part))
        case {"uuid": digits}:
            return UUID(digits)
        case {"bytes": digits}:
            return bytes.fromhex(digits)
    return part
