"""Other libraries' series as numpy arrays or lists. Neither pandas nor Polars is imported.

`np.asarray` will not do: beside one null it turns integers into floats, and so changes large ones.
"""

from contextlib import suppress
from typing import Any

import numpy as np

_ARROW_METHODS = ("__arrow_c_array__", "__arrow_c_stream__", "__arrow_array__")


def unwrapped(values: Any) -> Any:
    """A series as an array, masked where it has nulls, or as a list. Anything else as it is."""
    if isinstance(values, np.ndarray | list | tuple | int | float | str | np.generic):
        return values
    if hasattr(values, "columns") and hasattr(values, "__array__"):
        return _cells(values)
    if not isinstance(getattr(values, "dtype", None), np.dtype):
        if (array := arrow_array(values)) is not None:
            return _from_arrow(array)
        if hasattr(values, "to_list"):
            return values.to_list()
    return np.asarray(values) if hasattr(values, "__array__") else values


def as_list(values: Any) -> list[Any]:
    """A series or an array as Python values."""
    values = unwrapped(values)
    return list(values.ravel().tolist() if isinstance(values, np.ndarray) else values)


def arrow_array(series: Any) -> Any:
    """The series as one Arrow array, or None if Arrow cannot hold its values."""
    # Polars would hand over the addresses of its Python objects.
    if str(getattr(series, "dtype", "")) == "Object":
        return None
    if not any(hasattr(series, method) for method in _ARROW_METHODS):
        return None
    import pyarrow as pa

    with suppress(pa.ArrowException, OverflowError):
        if not isinstance(series, pa.Array | pa.ChunkedArray):
            is_stream = hasattr(series, "__arrow_c_stream__")
            series = pa.chunked_array(series) if is_stream else pa.array(series)
        return series.combine_chunks() if isinstance(series, pa.ChunkedArray) else series
    return None


def _cells(frame: Any) -> Any:
    """A frame's values, row by row."""
    columns = [frame[name] for name in getattr(frame, "column_names", frame.columns)]
    if len(columns) == 1:
        return unwrapped(columns[0])
    return [cell for row in zip(*map(as_list, columns), strict=True) for cell in row]


def _from_arrow(array: Any) -> Any:
    import pyarrow as pa

    types, given = pa.types, array.type
    if types.is_dictionary(given):
        entries = array.dictionary.to_pylist()
        return [None if code is None else entries[code] for code in array.indices.to_pylist()]
    if types.is_floating(given) or types.is_timestamp(given) or types.is_duration(given):
        return array.to_numpy(zero_copy_only=False)  # a null becomes NaN or NaT
    if not (types.is_integer(given) or types.is_boolean(given)):
        return array.to_pylist()
    if not array.null_count:
        return array.to_numpy(zero_copy_only=False)
    filled = array.fill_null(False if types.is_boolean(given) else 0)
    parts = (part.to_numpy(zero_copy_only=False) for part in (filled, array.is_null()))
    return np.ma.MaskedArray(*parts)
