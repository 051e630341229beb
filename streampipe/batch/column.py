"""One column: an array of one kind of value, and a mask of the rows that have none."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streampipe.batch.addresses import address_texts
from streampipe.batch.arrays import Array, Mask, Rows, either, object_array, row_numbers
from streampipe.batch.dictionary import Dictionary, encode, recode
from streampipe.batch.inference import infer
from streampipe.batch.kinds import Kind, common_kind
from streampipe.batch.times import from_epoch, parse_time, time_texts


class Column:
    """Values of one `kind`. Where `missing` is true, `values` holds filler that means nothing.

    `missing` may be None when no row is missing. Columns are shared, so never change one in place.
    """

    __slots__ = ("kind", "missing", "values")

    def __init__(self, kind: Kind, values: Array, missing: Mask | None = None) -> None:
        self.kind = kind
        self.values = values
        self.missing = missing

    @staticmethod
    def of(values: Any) -> Column:
        """A column from an array, a series, a list or one value. None is missing."""
        return values if isinstance(values, Column) else Column(*infer(values))

    @staticmethod
    def absent(rows: int, kind: Kind = Kind.UNKNOWN) -> Column:
        """A column in which every row is missing."""
        filler = np.empty if kind.dtype == object else np.zeros
        return Column(kind, filler(rows, kind.dtype), np.ones(rows, np.bool_))

    @staticmethod
    def concat(columns: Sequence[Column]) -> Column:
        """The columns end to end, in a kind that can hold them all."""
        if any(isinstance(column, MixedText) for column in columns):
            mixed = list(map(MixedText.spelled, columns))
            text = TextColumn.encode(Column.concat([each.text() for each in mixed]))
            return MixedText(text, Column.concat([each.numbers for each in mixed]))
        kind = common_kind({column.kind for column in columns})
        parts = [column._widened(kind) for column in columns]
        whole = all(part.missing is None for part in parts)
        missing = None if whole else np.concatenate([part.is_missing() for part in parts])
        if not any(isinstance(part, TextColumn) for part in parts):
            return parts[0]._joined(parts, missing)
        coded = [(part.codes, part.dictionary) for part in map(TextColumn.encode, parts)]
        if all(dictionary is coded[0][1] for _, dictionary in coded):
            return TextColumn(np.concatenate([codes for codes, _ in coded]), coded[0][1], missing)
        return TextColumn(*recode(coded, distinct=False), missing)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Rows) -> Column:
        if isinstance(rows, slice):
            missing = None if self.missing is None else self.missing[rows]
            return Column(self.kind, self.values[rows], missing)
        rows = row_numbers(rows)
        missing = None if self.missing is None else self.missing.take(rows)
        return Column(self.kind, self.values.take(rows), missing)

    def __repr__(self) -> str:
        return f"<Column of {len(self)} {self.kind.value}: {self[:5].to_list()}>"

    def is_missing(self) -> Mask:
        """A mask that is true for each row with no value."""
        return np.zeros(len(self), np.bool_) if self.missing is None else self.missing

    def present(self) -> Array:
        """The values of the rows that are not missing."""
        return self.values if self.missing is None else self.values[~self.missing]

    def unusable(self) -> Mask | None:
        """The rows that are missing or NaN, or None if there are none."""
        nan = np.isnan(self.values) if self.kind is Kind.FLOAT else None
        rows = either(self.missing, nan)
        return rows if rows is not None and rows.any() else None

    def as_times(self, unit: str | None = None) -> Column:
        """Epoch numbers or RFC 3339 text as times. What is neither becomes missing."""
        if self.kind is Kind.TIME:
            return self
        if self.kind is Kind.TEXT:
            parsed = [None if text is None else parse_time(text) for text in self.to_list()]
            invalid = np.array([time is None for time in parsed], np.bool_)
            return Column(Kind.TIME, np.array([time or 0 for time in parsed], np.int64), invalid)
        if self.kind not in (Kind.INTEGER, Kind.FLOAT):
            return Column.absent(len(self), Kind.TIME)
        times, invalid = from_epoch(self.values, unit)
        return Column(Kind.TIME, times, either(self.missing, invalid))

    def to_list(self) -> list[Any]:
        """Values ready for JSON: times and addresses are text, and what is missing is None."""
        items = self._readable()
        if self.missing is not None:
            for row in np.flatnonzero(self.missing).tolist():
                items[row] = None
        return items

    def to_arrow(self) -> Any:
        """A `pyarrow.Array`. Addresses are text, and nested values are JSON."""
        from streampipe.batch.arrow_export import export

        return export(self.kind, self.values, self.missing, self.to_list)

    def __arrow_c_array__(self, requested_schema: object = None) -> Any:
        return self.to_arrow().__arrow_c_array__(requested_schema)

    def _readable(self) -> list[Any]:
        if self.kind is Kind.TIME:
            return time_texts(self.values)
        if self.kind is Kind.ADDRESS:
            return address_texts(self.values)
        if self.kind is Kind.BYTES:
            return [None if item is None else item.hex() for item in self.values]
        items: list[Any] = self.values.tolist()
        return items

    @staticmethod
    def _joined(parts: Sequence[Column], missing: Mask | None) -> Column:
        return Column(parts[0].kind, np.concatenate([part.values for part in parts]), missing)

    def _widened(self, kind: Kind) -> Column:
        if self.kind is kind:
            return self
        if self.kind is Kind.UNKNOWN:
            return Column.absent(len(self), kind)
        if kind is Kind.FLOAT:
            return Column(kind, self.values.astype(np.float64), self.missing)
        return Column(kind, object_array(self.to_list()), self.missing)


class TextColumn(Column):
    """Text as int32 `codes` into a `dictionary`. `values` is made from them on first use.

    A missing row has a valid code too. Equal texts may have different codes: see `distinct`.
    """

    __slots__ = ("codes", "dictionary")

    def __init__(self, codes: Array, dictionary: Dictionary, missing: Mask | None = None) -> None:
        self.kind = Kind.TEXT
        self.codes = np.ascontiguousarray(codes, np.int32)
        self.dictionary = dictionary
        self.missing = missing

    @staticmethod
    def encode(column: Column) -> TextColumn:
        """Any column of text in this form."""
        if isinstance(column, TextColumn):
            return column
        return TextColumn(*encode(column.to_list()), column.missing)

    def __getattr__(self, name: str) -> Any:
        if name != "values":
            raise AttributeError(name)
        values = self.trimmed().per_row(Dictionary.strings)
        if self.missing is not None:
            values[self.missing] = None
        self.values = values
        return values

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Rows) -> TextColumn:
        missing = None if self.missing is None else self.missing[rows]
        taken = TextColumn(self.codes[rows], self.dictionary, missing)
        return taken if isinstance(rows, slice) else taken.trimmed()

    def to_arrow(self) -> Any:
        from streampipe.batch.arrow_export import export_text

        return export_text(self.dictionary.spelled_out(self.codes), self.missing)

    def per_row(self, function: Callable[[Dictionary], Array]) -> Array:
        """For each row, its entry's item in `function(dictionary)`, which the dictionary caches."""
        return self.dictionary.cached(function).take(self.codes, axis=0)

    def trimmed(self) -> TextColumn:
        """The same text, without a dictionary that is far larger than its rows need."""
        if len(self.dictionary) <= 2 * len(self) + 16:
            return self
        return TextColumn(*recode([(self.codes, self.dictionary)], distinct=False), self.missing)

    def distinct(self) -> TextColumn:
        """The same text, with one code for each, numbered by first appearance."""
        return TextColumn(*recode([(self.codes, self.dictionary)], distinct=True), self.missing)


class MixedText(TextColumn):
    """The text of a field that held numbers until a value such as 007 or "timeout" came.

    `numbers` has each row that is still a plain number. As a key, such a row equals that number in
    the batches before, so its group goes on.
    """

    __slots__ = ("numbers",)

    def __init__(self, text: TextColumn, numbers: Column) -> None:
        super().__init__(text.codes, text.dictionary, text.missing)
        self.numbers = numbers

    @staticmethod
    def spelled(column: Column) -> MixedText:
        """A column of numbers or of text in this form."""
        if isinstance(column, MixedText):
            return column
        if column.kind not in (Kind.INTEGER, Kind.FLOAT):
            text = column._widened(common_kind({column.kind, Kind.TEXT}))
            return MixedText(TextColumn.encode(text), Column.absent(len(column), Kind.INTEGER))
        numbers, codes = np.unique(column.values, return_inverse=True)
        spellings = Dictionary.of(map(str, numbers.tolist()))
        return MixedText(TextColumn(codes, spellings, column.unusable()), column)

    def __getitem__(self, rows: Rows) -> MixedText:
        return MixedText(super().__getitem__(rows), self.numbers[rows])

    def text(self) -> TextColumn:
        return TextColumn(self.codes, self.dictionary, self.missing)
