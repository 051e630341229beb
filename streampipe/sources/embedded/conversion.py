"""A program's own objects as batches."""

import reprlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, groupby
from typing import Any, Literal, TypeAlias

import numpy as np

from streampipe.batch import Batch, Column
from streampipe.batch.inference import flatten, is_record
from streampipe.batch.records import from_bulk, is_bulk
from streampipe.component.account import Tally
from streampipe.component.context import Context
from streampipe.errors import InputError
from streampipe.sources.embedded.fitting import FieldRules

TimeUnit: TypeAlias = Literal["s", "ms", "us", "ns"]
_Record: TypeAlias = dict[str, Any]
_FIELDS_REMEMBERED = 4096
_NEVER_NESTED = {type(None), bool, int, float, str}


class Converter:
    """A field that no node reads may hold anything.

    If it is `forgiving`, so may the others: one bad record must not end a stream that a service
    goes on feeding. It is dropped and counted. With `steady`, every field keeps its first kind.
    """

    def __init__(
        self,
        context: Context,
        time: str | None,
        unit: TimeUnit | None,
        *,
        forgiving: bool,
        steady: bool = False,
    ) -> None:
        self._context = context
        self._time, self._unit = time, unit
        self._forgiving, self._steady = forgiving, steady
        self._wanted = context.wanted
        self._rules: dict[str, FieldRules] = {}

    def batch(self, items: Sequence[Any], tally: Tally) -> Batch:
        """`items` are records, numbers, and things that hold many of them."""
        return self.timed(Batch.concat(list(self._parts(items, tally))), tally)

    def records(self, items: Sequence[Any], tally: Tally) -> tuple[Batch, np.ndarray]:
        """A row for each item, and a mask of those that are fit to use."""
        usable = np.ones(len(items), np.bool_)
        fields = _by_field(items) if set(map(type, items)) == {dict} else None
        if fields is None or not _are_flat(fields):
            records = [self._flattened(item, tally) for item in items]
            usable = np.array([record is not None for record in records], np.bool_)
            fields = _by_field([record or {} for record in records])
        columns: dict[str, Column] = {}
        for name, values in fields.items():
            if name not in self:
                with suppress(InputError):
                    columns[name] = Column.of(values)
            elif self._forgiving:
                columns[name], misfits = self._rules_for(name).sifted(values)
                self._drop(name, values, misfits, usable, tally)
            else:
                columns[name] = self._rules_for(name).column(values)
        return Batch(columns, len(items)), usable

    def timed(self, batch: Batch, tally: Tally) -> Batch:
        """With the field of event time read into `ts`."""
        if not (self._time and len(batch)):
            return batch
        given = batch.get(self._time)
        times = given.as_times(self._unit)
        tally.note("bad_time", int((times.is_missing() & ~given.is_missing()).sum()))
        return batch.with_columns({"ts": times})

    def __contains__(self, name: object) -> bool:
        """Whether some node reads this field."""
        return name == (self._time or "ts") or str(name) in self._context.wanted

    def _parts(self, items: Sequence[Any], tally: Tally) -> Iterator[Batch]:
        for bulk, run in groupby(items, is_bulk):
            if bulk:
                yield from (from_bulk(item, self) for item in run)
            else:
                batch, usable = self.records(list(run), tally)
                yield batch if usable.all() else batch.take(usable)

    def _flattened(self, item: Any, tally: Tally) -> _Record | None:
        try:
            return flatten(item) if is_record(item) else {"value": item}
        except Exception as error:  # a record's own code may fail in any way
            if not self._forgiving:
                raise
            tally.drop("malformed")
            self._context.warn(f"a record is skipped: {error}", topic="malformed")
            return None

    def _rules_for(self, name: str) -> FieldRules:
        if self._wanted is not self._context.wanted:  # the config was reloaded
            self._wanted = self._context.wanted
            for rules in self._rules.values():
                rules.follow(self._wanted)
        if name in self._rules:
            return self._rules[name]
        rules = FieldRules(name, self._wanted, self._steady and name != self._time)
        if len(self._rules) < _FIELDS_REMEMBERED or name in self._wanted.names:
            self._rules[name] = rules
        return rules

    def _drop(
        self, name: str, values: list[Any], rows: list[int], usable: np.ndarray, tally: Tally
    ) -> None:
        if rows:
            tally.drop("wrong_type", int(usable[rows].sum()))
            usable[rows] = False
            problem = f'"{name}" is {_shown(values[rows[0]])}, and {self._rules_for(name).needed}'
            self._context.warn(f"a record is skipped, because {problem}", topic="wrong_type")


def _by_field(records: Sequence[_Record]) -> dict[str, list[Any]]:
    names = dict.fromkeys(chain.from_iterable(records))
    return {name: [record.get(name) for record in records] for name in names}


def _are_flat(fields: dict[str, list[Any]]) -> bool:
    types = (set(map(type, values)) for values in fields.values())
    return set(map(type, fields)) <= {str} and all(each <= _NEVER_NESTED for each in types)


def _shown(value: Any) -> str:
    try:
        return reprlib.repr(value)
    except ValueError:
        return "an integer of very many digits"
