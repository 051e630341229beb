"""One field's Python values as a column of a kind that the nodes after the source can use."""

import json
from collections import Counter
from contextlib import suppress
from typing import Any

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.column import MixedText, TextColumn
from streampipe.batch.inference import digits_if_too_large, is_too_large, kind_of, plain_values
from streampipe.component.context import Wanted
from streampipe.errors import InputError

_CAN_BE_TEXT = (Kind.INTEGER, Kind.FLOAT, Kind.BOOLEAN, Kind.ADDRESS)


class FieldRules:
    """A `steady` field keeps the kind of its first value, so that later nodes see no change.

    A key is always steady, except that its numbers may turn to text, as they do in a log.
    """

    def __init__(self, name: str, wanted: Wanted, steady: bool) -> None:
        self.name = name
        self.kind: Kind | None = None
        """The kind that it keeps. Integers and floats are one kind here: FLOAT."""
        self._accepted: set[Kind] = set()
        self._steady, self._is_key, self._turned = steady, False, False
        self.follow(wanted)

    def follow(self, wanted: Wanted) -> None:
        self._accepted = {kind for kind in Kind if wanted.accepts(self.name, kind)}
        may_be_key = self.name in wanted.names and {Kind.TEXT, Kind.ADDRESS} <= self._accepted
        self._steady |= may_be_key
        self._is_key = may_be_key and Kind.NESTED not in self._accepted
        self._turned &= self._is_key
        self.kind = self.kind if self.kind in self._accepted else None

    def column(self, values: list[Any]) -> Column:
        """Raises `InputError` if the values make no column."""
        if self._is_key:
            column, misfits = self.sifted(values)
            if not misfits:
                return column
        try:
            return Batch({self.name: values})[self.name]
        except InputError:
            if Kind.TEXT not in self._accepted:
                raise
            return Batch({self.name: digits_if_too_large(values)})[self.name]

    def sifted(self, values: list[Any]) -> tuple[Column, list[int]]:
        """A column, and the rows whose values do not fit. It has those as missing."""
        try:
            column = Column.of(values)
        except InputError:
            return self._one_by_one(values)
        if (unusable := column.unusable()) is not None and unusable.all():
            return Column.absent(len(column)), []
        fits = column.kind in self._accepted and self.kind in (None, _broad(column.kind))
        if self._turned or not fits:
            return self._one_by_one(values)
        self.kind = _broad(column.kind) if self._steady else None
        return column, []

    @property
    def needed(self) -> str:
        """What the field must hold, for a warning."""
        if self.kind and Kind.TEXT in self._accepted:
            return f"its earlier values are {self.kind.value}"
        if len(self._accepted) == len(Kind):
            return "no column can hold that beside its other values"
        implied = {Kind.UNKNOWN}
        if Kind.FLOAT in self._accepted:
            implied |= {Kind.INTEGER, Kind.BOOLEAN}
        kinds = (kind.value for kind in Kind if kind in self._accepted - implied)
        return f"a later node needs {' or '.join(kinds)}"

    def _one_by_one(self, values: list[Any]) -> tuple[Column, list[int]]:
        values = plain_values(values)[0]
        by_type = {each: kind_of(each) for each in set(map(type, values))}
        kinds = [self._kind_of(value, by_type[type(value)]) for value in values]
        target = self._target(kinds)
        fitted = [
            self._converted(value, kind, target) for value, kind in zip(values, kinds, strict=True)
        ]
        pairs = enumerate(zip(fitted, kinds, strict=True))
        misfits = [
            row for row, (value, kind) in pairs if value is None and kind is not Kind.UNKNOWN
        ]
        return _turned_to_text(fitted) if self._turned else Column.of(fitted), misfits

    def _target(self, kinds: list[Kind | None]) -> Kind | None:
        """The kind that this batch's column takes."""
        present = [kind for kind in kinds if kind and kind is not Kind.UNKNOWN]
        usable = [_broad(kind) for kind in present if kind in self._accepted]
        if not self._steady:
            return Counter(usable).most_common(1)[0][0] if usable else None
        if not usable and Kind.TEXT in self._accepted:
            usable = [Kind.TEXT for kind in present if kind in _CAN_BE_TEXT]
        self.kind = self.kind or next(iter(usable), None)
        if self._is_key and self.kind is Kind.FLOAT and Kind.TEXT in usable:
            self.kind, self._turned = Kind.TEXT, True
        return self.kind

    def _kind_of(self, value: Any, by_type: Kind | None) -> Kind | None:
        if by_type is Kind.INTEGER and is_too_large(value):
            return Kind.TEXT if abs(value) < 2**128 else None
        if by_type is Kind.FLOAT and isinstance(value, float):
            return Kind.UNKNOWN if value != value else by_type
        if isinstance(value, tuple) and Kind.NESTED not in self._accepted:
            return Kind.TEXT
        if by_type in (Kind.TIME, Kind.FLOAT):
            try:
                Column.of([value])
            except InputError:
                return None
        return by_type

    def _converted(self, value: Any, kind: Kind | None, target: Kind | None) -> Any:
        """None if it cannot join values of the `target` kind."""
        if target is Kind.TEXT and (kind is Kind.TEXT or (self._steady and kind in _CAN_BE_TEXT)):
            return _as_text(value)
        if target is Kind.FLOAT and kind is Kind.BOOLEAN:
            return int(value)
        if target is Kind.FLOAT and kind is Kind.FLOAT and kind not in self._accepted:
            return None
        return value if kind and _broad(kind) is target else None


def _broad(kind: Kind) -> Kind:
    return Kind.FLOAT if kind is Kind.INTEGER else kind


def _turned_to_text(texts: list[str | None]) -> MixedText:
    """A text that spells a number stays in the group that the number began."""
    numbers = {text: _number_in(text) for text in set(texts) if text is not None}
    spelled = Column.of([None if text is None else numbers[text] for text in texts])
    if spelled.kind is Kind.UNKNOWN:
        spelled = Column.absent(len(texts), Kind.INTEGER)
    return MixedText(TextColumn.encode(Column.of(texts)), spelled)


def _number_in(text: str) -> float | None:
    for convert in (int, float):
        with suppress(ValueError):
            if str(number := convert(text)) == text and not is_too_large(number):
                return number
    return None


def _as_text(value: Any) -> str:
    if isinstance(value, tuple):
        try:
            return json.dumps(value, default=str, ensure_ascii=False)
        except (TypeError, ValueError, RecursionError):
            return repr(value)
    return str(value)
