"""The `parquet` format."""

from collections.abc import Iterator
from typing import Any, BinaryIO, ClassVar

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.component import Context, component
from streampipe.component.format import FormatSpec
from streampipe.component.parser import FileParser, Parser, Rejected, Rules
from streampipe.errors import InputError
from streampipe.formats.text import time_field
from streampipe.formats.text.dates import read_date

_ROWS_AT_ONCE = 1 << 15


@component("parquet")
class ParquetFormat(FormatSpec):
    """Parquet files. Only the columns in use are read, and a struct's fields get dotted names."""

    in_streams: ClassVar[bool] = False
    in_messages: ClassVar[bool] = False

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return ParquetParser(context, origin, rules)


class ParquetParser(FileParser):
    def parse(self, data: memoryview, final: bool) -> tuple[Batch, int]:
        raise InputError(
            f"{self.origin}: Parquet has its index at the end, so it cannot be piped, followed or "
            "compressed as a whole. Give the path of the file itself."
        )

    def read(self, file: BinaryIO, start: int) -> Iterator[tuple[Batch, int]]:
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            yield from self._batches(
                pq.ParquetFile(file, pre_buffer=False, buffer_size=1 << 20), start
            )
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.origin} is not whole, sound Parquet: {error}") from None
        except InputError as error:
            if str(error).startswith(self.origin):
                raise
            raise InputError(f"{self.origin}: {error}") from None

    def _batches(self, table: Any, start: int) -> Iterator[tuple[Batch, int]]:
        names, done = self._names(table.schema_arrow.names), 0
        for group in range(table.num_row_groups):
            size = table.metadata.row_group(group).num_rows
            if done + size <= start:
                done += size
                continue
            for part in table.iter_batches(_ROWS_AT_ONCE, [group], names, use_threads=False):
                first, done = max(done, start), done + part.num_rows
                if done > first:
                    self.share_read = done / table.metadata.num_rows
                    batch = Batch.from_arrow(part.slice(part.num_rows - (done - first)))
                    yield self._timed(batch, first), done - first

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

    def _timed(self, batch: Batch, first_row: int) -> Batch:
        name = self.rules.time or self._find_time(batch)
        if name not in batch:
            if name:
                seen = ", ".join(batch.columns)
                self.context.warn(f'{self.origin} has no "{name}". Fields seen: {seen}.', once=True)
            return batch
        given = batch[name]
        times = self._as_times(given)
        unread = times.is_missing() & ~given.is_missing()
        rows = np.flatnonzero(unread)

        def describe(index: int) -> Rejected:
            row = int(rows[index])
            problem = time_field.time_refusal(
                name, str(given[row : row + 1].to_list()[0]), self.rules
            )
            return Rejected(f"{self.origin}, row {first_row + row + 1}", problem)

        self.reject("bad_time", len(rows), describe)
        batch = batch.with_columns({"ts": times})
        return batch.take(~unread) if len(rows) else batch

    def _find_time(self, batch: Batch) -> str:
        for name in time_field.candidates(batch.columns) if "ts" in self.context.wanted else ():
            sample = self._as_times(batch[name][:100])
            likely = (sample.values > time_field.EARLIEST_LIKELY) | (name == "ts")
            if batch[name].kind is Kind.TIME or (likely & ~sample.is_missing()).any():
                return name
        return ""

    def _as_times(self, column: Column) -> Column:
        if column.kind is not Kind.TEXT:
            return column.as_times(self.rules.time_unit)
        moments = [text and read_date(text, self.rules.time_format) for text in column.to_list()]
        times = np.array([moment[0] if moment else 0 for moment in moments], np.int64)
        if self.rules.time_zone:
            zoneless = np.array([not moment[1] if moment else False for moment in moments])
            times[zoneless] = time_field.from_wall_clock(times[zoneless], self.rules.time_zone)
        return Column(Kind.TIME, times, np.array([not moment for moment in moments]))
