"""Batches from a program's own records and tables."""

from collections.abc import Container, Iterable, Iterator
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np

from streampipe.batch.batch import Batch
from streampipe.batch.column import Column
from streampipe.batch.inference import digits_if_too_large, is_record
from streampipe.batch.series import as_list
from streampipe.errors import InputError


def is_bulk(item: Any) -> bool:
    """Whether it holds many records: a batch, a data frame, a series or an array."""
    item_type: type = type(item)
    return _is_bulk_type(item_type)


def from_bulk(item: Any, wanted: Container[str] | None = None) -> Batch:
    """A series or an array gives one column, `value`."""
    if isinstance(item, Batch):
        return item
    if isinstance(item, np.ndarray) and item.dtype.names:
        return Batch({name: item[name] for name in item.dtype.names})
    if isinstance(item, Column) or (hasattr(item, "__array__") and not hasattr(item, "columns")):
        try:
            return Batch({"value": item})
        except InputError:
            return Batch({"value": digits_if_too_large(as_list(item))})
    from streampipe.batch.frames import from_frame

    return from_frame(item, wanted)


def as_batch(given: Any) -> Batch:
    """From a batch, a data frame, one record, a list of any of those, or None for no records.

    A dict whose values are all lists or arrays is read as columns.
    """
    if given is None:
        return Batch()
    if isinstance(given, dict) and all(isinstance(v, list) or is_bulk(v) for v in given.values()):
        return Batch(given)
    if is_bulk(given) or is_record(given) or isinstance(given, str | bytes):
        given = [given]
    return Batch.concat(list(_parts(given if isinstance(given, Iterable) else [given])))


def _parts(items: Iterable[Any]) -> Iterator[Batch]:
    for item_type, run in groupby(items, type):
        if _is_bulk_type(item_type):
            yield from map(from_bulk, run)
        elif is_record((records := list(run))[0]):
            yield Batch.from_dicts(records)
        else:
            raise InputError(
                f"expected a batch, a data frame, dicts or None, not {records[0]!r:.60}"
            )


@lru_cache(maxsize=256)
def _is_bulk_type(item_type: type) -> bool:
    if issubclass(item_type, np.generic):
        return False
    methods = ("__arrow_c_stream__", "__arrow_c_array__", "__array__")
    return any(hasattr(item_type, method) for method in methods)
