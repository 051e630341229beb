"""Exact work on 64-bit integers, where numpy would wrap around or go through floats."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from streampipe.batch.arrays import INT64_MAX, INT64_MIN, Array, Mask

_FLOATS_HOLD_ALL_UP_TO = 2**53


def overflowed(operation: Callable[[Any, Any], Any], a: Array, b: Array, got: Array) -> Mask | None:
    """Where `got`, the result of `operation` on integers, has wrapped around.

    Wrapping moves a result by a multiple of 2^64, which is far more than floats are wrong by.
    """
    if max(_magnitude(a), _magnitude(b)) < 2**31:
        return None
    wrapped: Mask = np.abs(operation(a.astype(np.float64), b) - got) > 2.0**62
    return wrapped


def comparable(a: Array, b: Array) -> tuple[Array, Array]:
    """Arrays that compare as these do. Beside a float, numpy would round a large integer."""
    if (a.dtype.kind == "f") == (b.dtype.kind == "f"):
        return a, b
    if _magnitude(b if a.dtype.kind == "f" else a) <= _FLOATS_HOLD_ALL_UP_TO:
        return a, b
    if a.dtype.kind == "f":
        return comparable(b, a)[::-1]
    rounded = a.astype(np.float64)
    tied, too_large = rounded == b, b >= 2.0**63
    excess = np.where(too_large, -1, a - np.where(tied & ~too_large, b, 0).astype(np.int64))
    return np.where(tied, excess, rounded), np.where(tied, 0, b)


def among(values: Array, numbers: Iterable[float]) -> Mask:
    """Which of `values` are exactly equal to one of `numbers`."""
    if values.dtype.kind == "f":
        return np.isin(values, [float(number) for number in numbers if float(number) == number])
    whole = [int(n) for n in numbers if INT64_MIN <= n <= INT64_MAX and int(n) == n]
    return np.isin(values, np.array(whole, np.int64))


def _magnitude(values: Array) -> int:
    return max(-int(values.min()), int(values.max())) if len(values) else 0
