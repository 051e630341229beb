"""The array types that the package passes around."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]
Rows: TypeAlias = slice | Array
"""A choice of rows: a slice, a mask, or row numbers."""

INT64_MIN = -(2**63)
INT64_MAX = 2**63 - 1


def object_array(items: Sequence[Any]) -> Array:
    """One element an item, where `np.array` would unpack items that are lists."""
    return np.fromiter(items, dtype=object, count=len(items))


def row_numbers(rows: Array | Sequence[int]) -> Array:
    """From a mask or from row numbers, in an array or a list."""
    chosen = np.asarray(rows, None if len(rows) else np.intp)
    return np.flatnonzero(chosen) if chosen.dtype == np.bool_ else chosen


def either(first: Mask | None, second: Mask | None) -> Mask | None:
    """The union of two masks, where None stands for one that is all false."""
    if first is None or second is None:
        return second if first is None else first
    return first | second


def grown(array: Array, size: int) -> Array:
    """`array`, with zeros added if it is shorter than `size`."""
    if len(array) >= size:
        return array
    return np.concatenate([array, np.zeros(size - len(array), array.dtype)])
