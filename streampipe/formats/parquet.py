"""The `parquet` format."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, BinaryIO, ClassVar

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import Mask, either
from streampipe.batch.column import TextColumn
from streampipe.component import Context, component
from streampipe.component.format import FormatSpec
from streampipe.component.parser import FileParser, Parser, Rejected, Rules
from streampipe.errors import InputError
from streampipe.formats.text import fields, time_field
from streampipe.formats.text._cells import Cells, cells_between
from streampipe.formats.text.roles import Role, Roles

_CELLS_AT_ONCE, _MOST_ROWS, _LEAST_ROWS = 1 << 18, 1 << 17, 1 << 15
# Arrow hashes a dictionary again for each batch, which pays only if it is small.
_SMALL_DICTIONARY = 1 << 15

_NOTATION = fields.Notation(typed=True, placeholders=(b"", b"-"))
_Reader = Callable[[Column], tuple[Column, Mask]]
"""Gives the converted column, and the rows that could not be read."""


@component("parquet")
class ParquetFormat(FormatSpec):
    """Parquet files. Only the columns in use are read, and a struct's fields get dotted names."""

    in_streams: ClassVar[bool] = False
    in_messages: ClassVar[bool] = False

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return ParquetParser(context, origin, rules)


class ParquetParser(FileParser):
    def __init__(self, context: Context, origin: str, rules: Rules) -> None:
        super().__init__(context, origin, rules)
        self._roles = Roles()

    def parse(self, data: memoryview, final: bool) -> tuple[Batch, int]:
        raise InputError(
            f"{self.origin}: Parquet has its index at the end, so it cannot be piped, followed or "
            "compressed as a whole. Give the path of the file itself."
        )

    def read(self, file: BinaryIO, start: int) -> Iterator[tuple[Batch, int]]:
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            metadata = pq.read_metadata(file)
            options = {"pre_buffer": False, "buffer_size": 1 << 20, "metadata": metadata}
            table = pq.ParquetFile(file, read_dictionary=_coded_texts(metadata), **options)
            yield from self._batches(table, start)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.origin} is not whole, sound Parquet: {error}") from None
        except InputError as error:
            if str(error).startswith(self.origin):
                raise
            raise InputError(f"{self.origin}: {error}") from None

    def _batches(self, table: Any, start: int) -> Iterator[tuple[Batch, int]]:
        names, done = self._names(table.schema_arrow.names), 0
        at_once = min(max(_CELLS_AT_ONCE // max(len(names), 1), _LEAST_ROWS), _MOST_ROWS)
        for group in range(table.num_row_groups):
            size = table.metadata.row_group(group).num_rows
            if done + size <= start:
                done += size
                continue
            for part in table.iter_batches(at_once, [group], names, use_threads=False):
                first, done = max(done, start), done + part.num_rows
                if done > first:
                    self.share_read = done / table.metadata.num_rows
                    batch = Batch.from_arrow(part.slice(part.num_rows - (done - first)))
                    yield self._converted(batch, first), done - first

    def _names(self, present: list[str]) -> list[str]:
        wanted = self.context.wanted
        asked = wanted.names - {"ts"} | ({self.rules.time} if self.rules.time else set())
        owners = [{n for n in present if name == n or name.startswith(f"{n}.")} for name in asked]
        times = time_field.candidates(present) if "ts" in wanted and not self.rules.time else []
        # The warning about a field that no record has lists the fields of the batches.
        if (
            wanted.everything
            or not all(owners)
            or ("ts" in wanted and not (times or self.rules.time))
        ):
            return present
        needed = set(times).union(*owners)
        return [name for name in present if name in needed]

    def _converted(self, batch: Batch, first_row: int) -> Batch:
        """With its time as `ts`, and with text as numbers where only numbers will do."""
        good, made = np.ones(len(batch), np.bool_), {}

        def convert(name: str, reason: str, read: _Reader, why: Callable[[str], str]) -> Column:
            given = batch[name]
            column, wrong = read(given)
            rows = np.flatnonzero(good & wrong & ~given.is_missing())

            def describe(index: int) -> Rejected:
                row = int(rows[index])
                problem = why(str(given[row : row + 1].to_list()[0]))
                return Rejected(f"{self.origin}, row {first_row + row + 1}", problem)

            self.reject(reason, len(rows), describe)
            good[rows] = False
            return column

        if (name := self.rules.time or self._find_time(batch)) in batch:
            why = partial(time_field.time_refusal, name, rules=self.rules)
            made["ts"] = convert(name, "bad_time", self._as_times, why)
        elif name:
            seen = ", ".join(batch.columns)
            self.context.warn(f'{self.origin} has no "{name}". Fields seen: {seen}.', once=True)
        for name, column in batch.columns.items():
            needed = self._roles.of(name, self.context.wanted) is Role.NUMBER
            if needed and column.kind is Kind.TEXT and name not in made:
                made[name] = convert(name, "wrong_type", _as_numbers, partial(_no_number, name))
        batch = batch.with_columns(made)
        return batch if good.all() else batch.take(good)

    def _find_time(self, batch: Batch) -> str:
        for name in time_field.candidates(batch.columns) if "ts" in self.context.wanted else ():
            sample, _ = self._as_times(batch[name][:100])
            likely = (sample.values > time_field.EARLIEST_LIKELY) | (name == "ts")
            if batch[name].kind is Kind.TIME or (likely & ~sample.is_missing()).any():
                return name
        return ""

    def _as_times(self, column: Column) -> tuple[Column, Mask]:
        if column.kind is not Kind.TEXT:
            times = column.as_times(self.rules.time_unit)
            return times, times.is_missing()
        text = TextColumn.encode(column).trimmed()
        values, outcomes = time_field.to_times(_entries(text), self.rules)
        unread = (outcomes != fields.GOOD)[text.codes] | text.is_missing()
        return Column(Kind.TIME, values[text.codes], unread), unread


def _as_numbers(column: Column) -> tuple[Column, Mask]:
    text = TextColumn.encode(column)
    cells = _entries(text)
    _NOTATION.interpret(cells, durations=True)
    tags = fields.Tags.of(cells)
    kind = Kind.FLOAT if tags.floats or tags.durations else Kind.INTEGER
    entries, refused = fields.convert(cells, kind, _NOTATION, declared=False)
    numbers, wrong = entries[text.codes], np.zeros(len(entries), np.bool_)
    wrong[[] if refused is None else refused] = True
    return Column(kind, numbers.values, either(numbers.missing, text.missing)), wrong[text.codes]


def _no_number(name: str, spelling: str) -> str:
    return f'numbers are needed, but "{name}" is {spelling!r:.60}'


def _entries(text: TextColumn) -> Cells:
    return cells_between(text.dictionary.data, text.dictionary.offsets)


def _coded_texts(metadata: Any) -> list[str]:
    """The columns of text that have few values, judged by the first row group."""
    coded = []
    for index in range(metadata.num_columns if metadata.num_row_groups else 0):
        column, chunk = metadata.schema.column(index), metadata.row_group(0).column(index)
        is_text = column.logical_type.type == "STRING" and column.path == column.name
        if is_text and chunk.has_dictionary_page:
            size = chunk.data_page_offset - chunk.dictionary_page_offset
            coded += [column.name] * (0 < size <= _SMALL_DICTIONARY)
    return coded
