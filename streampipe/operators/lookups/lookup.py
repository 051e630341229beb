"""The `lookup` operator."""

import os
from dataclasses import replace
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import either
from streampipe.component import (
    Context,
    Operator,
    OperatorSpec,
    Output,
    Pipable,
    component,
    option,
)
from streampipe.component.spellings import FilePath
from streampipe.errors import InputError, OptionError, explain
from streampipe.operators.lookups.csv_table import CsvTable
from streampipe.operators.lookups.mmdb_table import MmdbTable
from streampipe.operators.lookups.networks import NO_MATCH

_Table = CsvTable | MmdbTable


@component("lookup")
class Lookup(OperatorSpec):
    """Adds the columns of the matching row of a table. A record with no match gets nulls.

    A CSV's first column holds keys, or networks that match by longest prefix. A file whose name
    ends in `.mmdb` is a MaxMind DB. A reload reads the file again. See [lookups](lookups.md).
    """

    splittable: ClassVar[bool] = True

    field: str = option(
        "The column to look up.", kw_only=False, column={Kind.ADDRESS, Kind.TEXT, Kind.INTEGER}
    )
    path: FilePath = option("The table.", kw_only=False, tunable=True)
    prefix: str = option("Text to put before each new column's name.", default="")
    encoding: str | None = option(
        "A CSV's encoding, such as cp1252. By default UTF-8 or UTF-16.", default=None, tunable=True
    )

    def columns(self, incoming: Schema) -> Schema:
        table, kind = self._table(), incoming.kind(self.field)
        if kind is not Kind.UNKNOWN and not table.accepts(kind):
            raise OptionError("field", self.mismatch(kind))
        if table.is_open:
            return replace(incoming, open=True)
        added = {self.prefix + name: column.kind for name, column in table.rows.columns.items()}
        for name in sorted(added.keys() & {*incoming.kinds, self.field}):
            raise OptionError("prefix", _clash(name))
        return incoming.with_columns(added)

    def build(self, context: Context) -> Operator:
        return LookingUp(self, self._table(), context)

    def mismatch(self, kind: Kind) -> str:
        return f'"{self.field}" holds {kind.value}, and the keys in {self.path} are of another kind'

    def _table(self) -> _Table:
        try:
            status = os.stat(self.path)
            version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            return _read_table(os.fspath(self.path), self.encoding, version)
        except (OSError, InputError) as error:
            raise OptionError("path", explain(error)) from None


@lru_cache(maxsize=4)
def _read_table(path: str, encoding: str | None, version: object) -> _Table:
    """Checking a config and running it need the same table, and so may two nodes."""
    return MmdbTable(path) if path.lower().endswith(".mmdb") else CsvTable(path, encoding)


def _clash(name: str) -> str:
    return f'the records already have "{name}". Give a prefix.'


class LookingUp(Operator):
    def __init__(self, options: Lookup, table: _Table, context: Context) -> None:
        self._options, self._table, self._context = options, table, context

    def process(self, batch: Batch) -> Output:
        keys, table = batch.get(self._options.field), self._table
        if keys.kind is Kind.UNKNOWN:
            rows = np.full(len(batch), NO_MATCH)
        elif table.accepts(keys.kind):
            rows = table.match(keys)
        else:
            raise InputError(self._options.mismatch(keys.kind))
        unmatched = rows == NO_MATCH
        self._context.tally.note("no_match", int(np.count_nonzero(unmatched)))
        added = {}
        for name, column in table.rows.columns.items():
            if (name := self._options.prefix + name) in self._context.wanted:
                if name in batch and not batch[name].is_missing().all():
                    raise InputError(_clash(name))
                added[name] = column[rows] if len(column) else Column.absent(len(rows), column.kind)
                added[name].missing = either(added[name].missing, unmatched)
        yield batch.with_columns(added)

    def gauges(self) -> dict[str, Any]:
        return {"rows": len(self._table.rows)}


lookup = Pipable(Lookup)
