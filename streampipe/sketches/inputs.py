"""Whatever a caller gives a sketch, as an array or a list, with its nulls taken out."""

from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.arrays import Mask
from streampipe.batch.inference import is_null_type
from streampipe.batch.kinds import NUMBERS
from streampipe.batch.series import unwrapped


def unboxed(values: Any) -> Any:
    """A `Column` or a series as an array or a list. Anything else as it is."""
    return _from_column(values) if isinstance(values, Column) else unwrapped(values)


def without_nulls(values: Any) -> tuple[Any, Mask | None]:
    """The values that are present, and a mask of the nulls if there were any.

    They must go before numpy sees them, or it would make floats of the integers beside them.
    """
    values = unboxed(values)
    if isinstance(values, np.ndarray):
        if values.dtype != object and hasattr(values, "mask"):
            nulls = np.ma.getmaskarray(values).ravel()
            return np.asarray(values).ravel()[~nulls], nulls if nulls.any() else None
        if values.dtype != object:
            return values, None
        values = values.ravel().tolist()
    elif isinstance(values, str | bytes) or not isinstance(values, Iterable):
        values = [values]
    return _from_items(values if isinstance(values, list) else list(values))


def _from_column(column: Column) -> Any:
    if column.kind not in NUMBERS | {Kind.TIME}:
        return column.to_list()
    values = column.values.view("datetime64[ns]") if column.kind is Kind.TIME else column.values
    return values if column.missing is None else np.ma.MaskedArray(values, column.missing)


def _from_items(items: list[Any]) -> tuple[Any, Mask | None]:
    types, nulls = set(map(type, items)), None
    if null_types := set(filter(is_null_type, types)):
        nulls = np.array([type(item) in null_types for item in items], np.bool_)
        items, types = [item for item in items if type(item) not in null_types], types - null_types
    if Decimal in types:
        items = [float(item) if type(item) is Decimal else item for item in items]
    if types <= {int} or types == {float}:
        with suppress(OverflowError):
            return np.array(items, np.float64 if float in types else np.int64), nulls
    return items, nulls
