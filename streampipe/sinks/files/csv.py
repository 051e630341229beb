"""The `csv` sink."""

import csv
import io
import json
from typing import Any

from streampipe.batch import Batch, Kind, Schema
from streampipe.component import Context, Sink, State, component, option
from streampipe.errors import InputError, suggest
from streampipe.sinks.files.output_file import OutputFile, OutputFileSpec
from streampipe.sketches.ranks.convention import percentile_name

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@component("csv")
class Csv(OutputFileSpec):
    """Writes a table for spreadsheets.

    Quantiles and estimates get a column for each part, such as `size.p99.lower`, and a top list is
    JSON in one cell. Text that a spreadsheet would run as a formula gets a `'` in front.
    """

    delimiter: str = option("What separates cells.", default=",", min_length=1, max_length=1)
    columns: list[str] | None = option(
        "The header. By default, the columns known when the first records come.", default=None
    )

    def build(self, context: Context) -> Sink:
        return CsvFile(self, context)


class CsvFile(OutputFile):
    def __init__(self, options: Csv, context: Context) -> None:
        super().__init__(options, context)
        self._options = options
        self._header: list[str] | None = None

    def encode(self, batch: Batch, origin: str) -> bytes:
        cells = _flattened(batch)
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self._options.delimiter)
        if self._header is None or self.size() == 0:  # a rotated file needs a header too
            self._header = self._options.columns or self._first_header(cells)
            for name in (name for name in self._options.columns or () if name not in cells):
                self._context.warn(f'the first rows have no "{name}". {suggest(name, cells)}')
            if self.size() and not self._has_header(self._header):
                self._make_way()
            if not self.size():
                writer.writerow(map(_safe_cell, self._header))
        if not self._options.columns and (extra := cells.keys() - set(self._header)):
            self._context.tally.note("cells_left_out", len(batch) * len(extra))
            self._context.warn(
                f"the header has no room for {', '.join(sorted(extra))}. List it under columns.",
                topic="header",
            )
        blank = [None] * len(batch)
        columns = (map(_safe_cell, cells.get(name, blank)) for name in self._header)
        writer.writerows(zip(*columns, strict=True))
        return text.getvalue().encode(errors="backslashreplace")

    async def save(self) -> State:
        return [await super().save(), self._header]

    def restore(self, state: State) -> None:
        super().restore(state[0])
        self._header = None if state[0] is None else state[1]

    def _first_header(self, cells: dict[str, list[Any]]) -> list[str]:
        schema = Schema.union(self._context.inputs.values())
        flat = (name for name, kind in schema.kinds.items() if kind not in _SPREAD)
        return list(dict.fromkeys([*cells, *(n for n in flat if n not in schema.on_demand)]))

    def _has_header(self, header: list[str]) -> bool:
        with open(self.path, newline="", encoding="utf-8-sig", errors="replace") as file:
            existing = next(csv.reader(file, delimiter=self._options.delimiter), [])
        return existing == [_safe_cell(name) for name in header]

    def _make_way(self) -> None:
        if not self._context.continues_run:
            raise InputError(f"{self.path} has other columns, so these rows cannot be added to it")
        self.start_new_file()


_SPREAD = (Kind.QUANTILES, Kind.ESTIMATE)


def _flattened(batch: Batch) -> dict[str, list[Any]]:
    cells: dict[str, list[Any]] = {}
    for name, column in batch.columns.items():
        values = column.to_list()
        if column.kind not in _SPREAD:
            cells[name] = values
            continue
        for row, value in enumerate(values):
            for entry in [value] if isinstance(value, dict) else value or ():
                stem = f"{name}.{percentile_name(entry['q'])}" if "q" in entry else name
                for part in (part for part in entry if part != "q"):
                    title = stem if part == "value" else f"{stem}.{part}"
                    if title not in cells:
                        cells[title] = [None] * len(values)
                    cells[title][row] = entry[part]
    return cells


def _safe_cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    if isinstance(value, bool | list | dict):
        return json.dumps(value, separators=(",", ":"), ensure_ascii=False, default=str)
    return value
