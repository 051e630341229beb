"""One field's Python values as a column of a kind that the nodes after the source can use."""

import json
from collections import Counter
from typing import Any

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.inference import digits_if_too_large, is_too_large, kind_of, plain_values
from streampipe.component.context import Wanted
from streampipe.errors import InputError

_CAN_BE_TEXT = (Kind.INTEGER, Kind.FLOAT, Kind.BOOLEAN, Kind.ADDRESS)


class FieldRules:
    """A `steady` field keeps the kind of its first value. So does any field that is a key."""

    def __init__(self, name: str, wanted: Wanted, steady: bool) -> None:
        self.name = name
        self.kind: Kind | None = None
        """The kind that it keeps. Integers and floats are one kind here: FLOAT."""
        self._accepted: set[Kind] = set()
        self._steady = steady
        self.follow(wanted)

    def follow(self, wanted: Wanted) -> None:
        self._accepted = {kind for kind in Kind if wanted.accepts(self.name, kind)}
        if self.name in wanted.names and {Kind.TEXT, Kind.ADDRESS} <= self._accepted:
            self._steady = True
        self.kind = self.kind if self.kind in self._accepted else None

    def column(self, values: list[Any]) -> Column:
        """Raises `InputError` if the values make no column."""
        if Kind.TEXT not in self._accepted:
            return Batch({self.name: values})[self.name]
        try:
            column = Batch({self.name: values})[self.name]
        except InputError:
            return Batch({self.name: digits_if_too_large(values)})[self.name]
        if column.kind is Kind.NESTED and Kind.NESTED not in self._accepted:
            return Column.of([_as_text(v) if isinstance(v, tuple) else v for v in values])
        return column

    def sifted(self, values: list[Any]) -> tuple[Column, list[int]]:
        """A column, and the rows whose values do not fit. It has those as missing."""
        try:
            column = Column.of(values)
        except InputError:
            return self._one_by_one(values)
        if column.kind is Kind.UNKNOWN:
            return column, []
        if column.kind not in self._accepted or self.kind not in (None, _broad(column.kind)):
            return self._one_by_one(values)
        self.kind = _broad(column.kind) if self._steady else None
        return column, []

    @property
    def needed(self) -> str:
        """What the field must hold, for a warning."""
        if self.kind and len(self._accepted) > 1 and Kind.TEXT in self._accepted:
            return f"its earlier values are {self.kind.value}. To keep both, give them all as text"
        if len(self._accepted) == len(Kind):
            return "no column can hold that beside its other values"
        implied = {Kind.UNKNOWN} | (
            {Kind.INTEGER, Kind.BOOLEAN} if Kind.FLOAT in self._accepted else set()
        )
        kinds = (kind.value for kind in Kind if kind in self._accepted - implied)
        return f"a later node needs {' or '.join(kinds)}"

    def _one_by_one(self, values: list[Any]) -> tuple[Column, list[int]]:
        values = plain_values(values)[0]
        by_type = {each: kind_of(each) for each in set(map(type, values))}
        kinds = [self._kind_of(value, by_type[type(value)]) for value in values]
        usable = [_broad(kind) for kind in kinds if kind and kind in self._accepted]
        usable = [kind for kind in usable if kind is not Kind.UNKNOWN]
        if self._steady:
            target = self.kind = self.kind or next(iter(usable), None)
        else:
            target = Counter(usable).most_common(1)[0][0] if usable else None
        if target is None and self._steady and Kind.TEXT in self._accepted:
            target = self.kind = Kind.TEXT if set(kinds) & set(_CAN_BE_TEXT) else None
        fitted = [
            self._converted(value, kind, target) for value, kind in zip(values, kinds, strict=True)
        ]
        pairs = enumerate(zip(fitted, kinds, strict=True))
        misfits = [
            row for row, (value, kind) in pairs if value is None and kind is not Kind.UNKNOWN
        ]
        return Column.of(fitted), misfits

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


def _as_text(value: Any) -> str:
    if isinstance(value, tuple):
        try:
            return json.dumps(value, default=str, ensure_ascii=False)
        except (TypeError, ValueError, RecursionError):
            return repr(value)
    return str(value)
