"""Batches from a program's own records and tables."""

from collections.abc import Iterable, Mapping
from typing import Any

from streampipe.batch.batch import Batch
from streampipe.errors import InputError


def as_batch(given: Any) -> Batch:
    """From a batch, a table, one record, several, or None for no records."""
    if isinstance(given, Batch):
        return given
    if given is None:
        return Batch()
    if hasattr(given, "__arrow_c_stream__"):
        return Batch.from_arrow(given)
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise InputError(f"expected a batch, a data frame, dicts or None, not {given!r:.60}")
    return Batch.from_dicts([given] if isinstance(given, Mapping) else given)
