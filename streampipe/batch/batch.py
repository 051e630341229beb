"""A batch of records, held as columns of equal length."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import repeat
from typing import Any

from streampipe.batch.arrays import Rows, row_numbers
from streampipe.batch.column import Column
from streampipe.batch.inference import flatten
from streampipe.batch.kinds import Kind
from streampipe.errors import InputError


class Batch:
    """Records as named columns. Batches are shared between branches, so methods return new ones.

    >>> batch = Batch({"port": [80, 443, None], "length": [60, 1514, 42]})
    >>> batch.take(batch["length"].values < 100).to_dicts()
    [{'port': 80, 'length': 60}, {'port': None, 'length': 42}]
    """

    __slots__ = ("_rows", "columns")

    def __init__(self, columns: Mapping[str, Any] | None = None, rows: int | None = None) -> None:
        """Each column is a `Column`, array, series or list. `rows` counts records with none."""
        self.columns: dict[str, Column] = {}
        for name, column in (columns or {}).items():
            if not isinstance(column, Column):
                with _naming(name):
                    column = Column.of(column)
            rows = len(column) if rows is None else rows
            if len(column) != rows:
                raise InputError(f'"{name}" has {len(column)} values in a batch of {rows} records')
            self.columns[name] = column
        self._rows = rows or 0

    @staticmethod
    def from_dicts(records: Iterable[Any]) -> Batch:
        """From dicts, dataclasses or named tuples.

        Fields may come and go, and nested ones get dotted names.
        """
        flat = [flatten(record) for record in records]
        names = dict.fromkeys(name for record in flat for name in record)
        return Batch({name: [record.get(name) for record in flat] for name in names}, len(flat))

    @staticmethod
    def from_arrow(data: Any) -> Batch:
        """From an Arrow table or record batch, or what `pyarrow.table` takes, such as a data frame.

        A struct's fields get dotted names, and a duration becomes seconds.
        """
        from streampipe.batch.arrow import from_arrow

        return Batch(*from_arrow(data))

    @staticmethod
    def concat(batches: Sequence[Batch]) -> Batch:
        """A column that only some batches have is missing in the others' rows."""
        batches = [batch for batch in batches if len(batch)]
        if len(batches) == 1:
            return batches[0]
        columns = {}
        for name in dict.fromkeys(name for batch in batches for name in batch.columns):
            with _naming(name):
                columns[name] = Column.concat([batch.get(name) for batch in batches])
        return Batch(columns, sum(map(len, batches)))

    def __len__(self) -> int:
        return self._rows

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def __repr__(self) -> str:
        return f"<Batch of {self._rows} records: {', '.join(self.columns)}>"

    def get(self, name: str, kinds: Collection[Kind] | None = None) -> Column:
        """The column, or one that is all missing. It is an error if it is not one of `kinds`."""
        column = self.columns.get(name)
        if column is None:
            return Column.absent(self._rows)
        if kinds is None or column.kind in kinds or column.kind is Kind.UNKNOWN:
            return column
        if column.is_missing().all():
            return Column.absent(self._rows)
        example = column[~column.is_missing()][:1].to_list()[0]
        raise InputError(f"{wrong_kind(name, column.kind, kinds)}, such as {example!r:.60}")

    def take(self, rows: Rows | Sequence[int]) -> Batch:
        """The records chosen by a slice (with no copy), a mask, or row numbers."""
        if isinstance(rows, slice):
            count = len(range(*rows.indices(self._rows)))
        else:
            rows = row_numbers(rows)
            count = len(rows)
        return Batch({name: column[rows] for name, column in self.columns.items()}, count)

    def select(self, names: Iterable[str]) -> Batch:
        """Those of the named columns that the batch has."""
        return Batch({name: self[name] for name in names if name in self}, self._rows)

    def with_columns(self, columns: Mapping[str, Any]) -> Batch:
        """A new batch with these columns added, or replacing those of the same name."""
        return Batch({**self.columns, **columns}, self._rows)

    def to_arrow(self) -> Any:
        """A `pyarrow.Table`. Addresses are text and nested values JSON, until `from_arrow`."""
        from streampipe.batch.arrow import to_arrow

        return to_arrow(self.columns)

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        """Lets Polars, DuckDB and others take a batch as it is: `polars.DataFrame(batch)`."""
        return self.to_arrow().__arrow_c_stream__(requested_schema)

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame`, in which integers stay integers beside a missing value."""
        from streampipe.batch.arrow import to_pandas

        return to_pandas(self.to_arrow())

    def to_dicts(self) -> list[dict[str, Any]]:
        """The records as the jsonl sink writes them."""
        if not self.columns:
            return [{} for _ in range(self._rows)]
        names = list(self.columns)
        lists = [column.to_list() for column in self.columns.values()]
        return list(map(dict, map(zip, repeat(names), zip(*lists, strict=True))))


def wrong_kind(name: str, kind: Kind, accepted: Collection[Kind]) -> str:
    wanted = [k.value for k in Kind if k in accepted and k not in (Kind.INTEGER, Kind.BOOLEAN)]
    return f'{" or ".join(wanted) or "integers"} are needed, but "{name}" holds {kind.value}'


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f'the field "{name}" {error}') from None
