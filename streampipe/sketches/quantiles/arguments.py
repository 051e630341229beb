"""Checks what users give a Quantiles sketch, and puts it in the form that compiled code reads."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampipe.errors import ConfigError, InputError
from streampipe.sketches.inputs import unboxed, without_nulls
from streampipe.sketches.ranks.convention import as_decimal

MIN_BYTES = 512
MAX_BYTES = 1 << 28
MAX_TARGETS = 1000
MAX_WEIGHT = 1 << 62
FLOATS_HOLD_ALL_UP_TO = 1 << 53

_NATIVE = frozenset(map(np.dtype, (np.int32, np.uint32, np.int64, np.float32, np.float64)))


def checked_settings(targets: Iterable[float], max_bytes: int) -> tuple[tuple[float, ...], int]:
    """The targets, ascending and each once, and the budget."""
    if isinstance(targets, str | bytes) or not isinstance(targets, Iterable):
        raise ConfigError(f"targets must be a list such as [0.5, 0.99], not {targets!r}")
    distinct = set()
    for q in targets:
        distinct.add(checked_q(q))
        if len(distinct) > MAX_TARGETS:
            raise ConfigError(f"a sketch takes at most {MAX_TARGETS} targets. Any q may be asked.")
    # The targets count towards the budget, and must leave most of it for values.
    least = max(MIN_BYTES, 32 * len(distinct))
    if not isinstance(max_bytes, Integral) or not least <= max_bytes <= MAX_BYTES:
        raise ConfigError(
            f"max_bytes must be a whole number from {least} to {MAX_BYTES}, not {max_bytes!r}"
        )
    return tuple(sorted(distinct)), int(max_bytes)


def checked_q(q: Any) -> float:
    if isinstance(q, str | bytes) or not hasattr(q, "__float__"):
        raise ConfigError(f"q must be a number between 0 and 1, not {q!r}")
    # Through its text, so that a float32 0.99 is still 0.99.
    share = float(str(q)) if isinstance(q, np.floating) else float(q)
    as_decimal(share)
    return share


def present(values: Any, weights: Any) -> tuple[Any, Any, int]:
    """The values that are not null, their weights, and the number of nulls."""
    if type(values) is np.ndarray and values.dtype in _NATIVE:
        return values, weights, 0
    values, nulls = without_nulls(values)
    if nulls is None:
        return values, weights, 0
    kept = None if weights is None else as_weights(weights, len(nulls))[~nulls]
    return values, kept, int(nulls.sum())


def as_values(values: Any) -> tuple[NDArray[Any], bool]:
    """A flat array of a type that the sketch reads, and whether integers were rounded for it."""
    if type(values) is np.ndarray and values.dtype in _NATIVE and values.flags.aligned:
        return values.ravel(), False
    array = _as_numbers(values, "values")
    # numpy rounds big integers silently when a list mixes them with floats.
    may_be_mixed = array.dtype.kind == "f" and isinstance(values, list | tuple)
    if may_be_mixed and float(np.fmax.reduce(np.abs(array), initial=0)) >= FLOATS_HOLD_ALL_UP_TO:
        array = np.array(values, dtype=object).ravel()
    if array.dtype.kind == "O" or (array.dtype.kind == "u" and array.dtype.itemsize == 8):
        return _from_wide(array)
    return np.require(array, np.float64 if array.dtype.kind == "f" else np.int64, "A"), False


def _from_wide(array: NDArray[Any]) -> tuple[NDArray[Any], bool]:
    """Python objects or uint64: as int64 if all fit, and otherwise as floats."""
    whole = array if array.dtype.kind == "u" else array[[isinstance(x, Integral) for x in array]]
    least, most = int(whole.min(initial=0)), int(whole.max(initial=0))
    if len(whole) == len(array) and least >= -(1 << 63) and most < 1 << 63:
        return array.astype(np.int64), False
    try:
        return array.astype(np.float64), max(-least, most) > FLOATS_HOLD_ALL_UP_TO
    except OverflowError:
        raise InputError("values must be within the range of a 64-bit float") from None


def as_weights(weights: Any, count: int) -> NDArray[np.int64]:
    """One whole number, 0 or more, for each of `count` values. A single number serves for all."""
    weights = unboxed(weights)
    array = _as_numbers(weights, "weights")
    if len(array) != count and np.ndim(weights):
        raise InputError(f"there are {len(array)} weights for {count} values")
    if array.dtype.kind not in "iub":
        array = _from_wide(array)[0] if array.dtype.kind == "O" else array.astype(np.float64)
    good = (array >= 0) & (array <= np.int64(MAX_WEIGHT))
    if array.dtype.kind == "f":
        good &= array == np.floor(array)
    if not good.all():
        at = int(good.argmin())
        raise InputError(
            f"weights must be whole numbers from 0 to 2^62, but weight {at} is {array[at]}. "
            "Scale fractional weights up and round them."
        )
    if len(array) != count:
        return np.full(count, array[0], np.int64)
    return np.require(array, np.int64, "A")


def _as_numbers(given: Any, what: str) -> NDArray[Any]:
    """A flat array of numbers, in which what is masked or None stands for NaN."""
    try:
        if isinstance(given, Iterable) and not hasattr(given, "__getitem__"):
            given = list(given)
        array = np.asarray(given).ravel()
    except ValueError as error:
        raise InputError(f"{what} must be an array of numbers: {error}") from None
    if isinstance(given, np.ndarray) and np.any(mask := getattr(given, "mask", False)):
        array = np.where(np.ravel(mask), np.array(None), array)
    if array.dtype.kind == "O":
        for item in array:
            if item is not None and not isinstance(item, Real):
                raise InputError(f"{what} must be integers or floats, not {item!r:.60}")
    elif array.dtype.kind not in "iufb":
        found = "text" if array.dtype.kind in "US" else array.dtype
        raise InputError(f"{what} must be integers or floats, not {found}")
    return array
