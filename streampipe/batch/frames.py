"""Data frames of pandas, Polars and Arrow as batches, one column at a time."""

from collections.abc import Container, Iterator
from typing import Any

import pyarrow as pa

from streampipe.batch.batch import Batch
from streampipe.batch.column import Column
from streampipe.batch.inference import digits_if_too_large
from streampipe.batch.series import arrow_array
from streampipe.errors import InputError


def from_frame(frame: Any, wanted: Container[str] | None = None) -> Batch:
    """A column that cannot be read is an error if it is `wanted`, and otherwise left out."""
    libraries = {each.__module__.partition(".")[0] for each in type(frame).__mro__}
    if "pandas" in libraries and any(name is not None for name in frame.index.names):
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns))
    elif libraries.isdisjoint({"pandas", "polars"}):
        frame = frame if isinstance(frame, pa.Table | pa.RecordBatch) else pa.table(frame)
    columns: dict[str, Column] = {}
    for name, series, metadata in _columns(frame):
        try:
            columns |= _read(name, series, metadata).columns
        except InputError:
            if wanted is None or name in wanted:
                raise
    return Batch(columns, len(frame))


def _columns(frame: Any) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(frame, pa.Table | pa.RecordBatch):
        pairs = zip(frame.schema, frame.columns, strict=True)
        return ((field.name, array, field.metadata) for field, array in pairs)
    if len(set(frame.columns)) < len(frame.columns):
        raise InputError("a data frame has two columns of the same name")
    return ((str(name), frame[name], None) for name in frame.columns)


def _read(name: str, series: Any, metadata: Any) -> Batch:
    array = arrow_array(series)
    if array is None or getattr(array.type, "extension_name", "") == "arrow.uuid":
        return Batch({name: digits_if_too_large(list(series) if array is None else array.tolist())})
    if array.type == pa.uint64() and array.fill_null(0).to_numpy().max(initial=0) >> 63:
        array = array.cast(pa.string())
    schema = pa.schema([pa.field(name, array.type, metadata=metadata)])
    return Batch.from_arrow(pa.Table.from_arrays([array], schema=schema))
