"""The `parse` operator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Array
from streampipe.batch.column import TextColumn
from streampipe.batch.sparse import SparseColumn
from streampipe.component import (
    Context,
    Operator,
    OperatorSpec,
    Output,
    Pipable,
    Side,
    State,
    Tally,
    Wanted,
    component,
    option,
)
from streampipe.component.format import FormatOption, FormatSpec, as_format
from streampipe.component.parser import BAD, BAD_COLUMNS, Rules
from streampipe.errors import OptionError
from streampipe.formats.text.parser import END, MESSAGE, START, TextParser
from streampipe.formats.text.reading_options import FieldType, check_time_options

# A text is one record, so a format with a header, or with records of several lines, will not do.
_FORMATS = ("combined", "haproxy", "jsonl", "logfmt", "nginx", "regex", "syslog")
_DOCKERS_PIECE = 1 << 14


@component("parse")
class Parse(OperatorSpec):
    """Adds the fields of a text column, as for the log inside a container's. See [logs](logs.md).

    A field that the text has replaces a column of the same name. A record with no text goes on as
    it is.
    """

    splittable: ClassVar[bool] = True

    field: str = option("The column of text.", column={Kind.TEXT}, kw_only=False)
    format: FormatOption = option(
        f"One of {', '.join(_FORMATS)}, or a mapping with `type` and its options.", default="jsonl"
    )
    prefix: str = option("Put before the name of each new column.", default="")
    on_error: Literal["skip", "keep", "fail"] = option(
        "Whether a record whose text does not fit is counted and skipped, goes on as it is, or "
        "stops the run. Skipped texts are the side output `bad`.",
        default="skip",
    )
    time: str | None = option("The field to read into `ts`, as for a source.", default=None)
    time_format: str | None = option("How times are written, as for a source.", default=None)
    time_zone: str | None = option("The zone of times that name none.", default=None)
    types: Mapping[str, FieldType] = option(
        "From a field's name, without the prefix, to what it holds.", default_factory=dict
    )

    @property
    def format_spec(self) -> FormatSpec:
        return self.format if isinstance(self.format, FormatSpec) else as_format(self.format)

    def check(self) -> None:
        check_time_options(self.time_format, self.time_zone)
        if (name := self.format_spec.type_name) not in _FORMATS:
            problem = f"{name} cannot be read from a field. Give one of {', '.join(_FORMATS)}"
            raise OptionError("format", problem)

    def check_side(self, side: str) -> None:
        if self.on_error != "skip":
            raise OptionError("on_error", f"must be skip for anything to go to {side}")

    def columns(self, incoming: Schema) -> Schema:
        replaceable = (name for name in incoming.kinds if name.startswith(self.prefix))
        unsure = {name: Kind.UNKNOWN for name in replaceable if name != "ts"}
        return replace(incoming, kinds={**incoming.kinds, **unsure}, open=True)

    def sides(self, incoming: Schema) -> dict[str, Schema]:
        return {BAD: BAD_COLUMNS}

    def build(self, context: Context) -> Operator:
        return Parsing(self, context)


class Parsing(Operator):
    def __init__(self, spec: Parse, context: Context) -> None:
        self._spec, self._context = spec, context
        self._wanted: Wanted | None = None
        rules = Rules(
            time=spec.time,
            time_format=spec.time_format,
            time_zone=spec.time_zone,
            types=spec.types,
            fail=spec.on_error == "fail",
        )
        parser = spec.format_spec.build(replace(context), f'"{spec.field}"', rules)
        assert isinstance(parser, TextParser)
        self._parser, self._seen = parser, 0

    def process(self, batch: Batch) -> Output:
        if self._wanted is not self._context.wanted:
            self._wanted = self._context.wanted
            self._parser.context.wanted = _without_prefix(self._wanted, self._spec.prefix)
        self._parser.context.sides = self._context.sides
        data, lines = _as_lines(batch.get(self._spec.field, {Kind.TEXT}))
        self._note_cut_lines(lines)
        first, self._seen = self._seen + 1, self._seen + len(batch)
        parts = self._parser.read_lines(
            data, lines, lambda line: f"{self._parser.origin} of record {first + line[MESSAGE]}"
        )
        rows = np.concatenate([lines[:0, MESSAGE], *(kept[:, MESSAGE] for _, kept in parts)])
        fields = Batch.concat([each for each, _ in parts])
        counts, self._parser.tally = self._parser.tally, Tally()
        sides, self._parser.sides = self._parser.sides, {}
        if self._spec.on_error == "keep":
            counts = Tally(noted=counts.noted + counts.dropped)
        elif len(rows) < len(lines):
            kept = np.ones(len(batch), np.bool_)
            kept[lines[:, MESSAGE]], kept[rows] = False, True
            batch, rows = batch.take(kept), kept.cumsum()[rows] - 1
        self._context.tally.add(counts)
        yield batch.with_columns(
            {
                self._spec.prefix + name: _over(batch.get(self._spec.prefix + name), column, rows)
                for name, column in fields.columns.items()
            }
        )
        yield from (Side(name, bad) for name, bad in sides.items())

    def save(self) -> State:
        return [self._seen, self._parser.save()]

    def restore(self, state: State) -> None:
        self._seen = int(state[0])
        self._parser.restore(state[1])

    def _note_cut_lines(self, lines: Array) -> None:
        if cut := np.count_nonzero(lines[:, END] - lines[:, START] == _DOCKERS_PIECE):
            self._context.tally.note("cut_lines", int(cut))
            self._context.warn(
                f"{self._parser.origin} has texts of 16 KiB, where Docker cuts a long line. "
                "Each piece is parsed as a record of its own.",
                once=True,
            )


def _as_lines(column: Column) -> tuple[memoryview, Array]:
    """A line for each row that has any text, with its row in the place of a message's number."""
    lines = np.zeros((len(column), 4), np.int64)
    if column.kind is not Kind.TEXT:
        return memoryview(b""), lines[:0]
    text = TextColumn.encode(column)
    data, offsets = text.dictionary.data, text.dictionary.offsets
    lines[:, START], lines[:, END] = offsets[text.codes], offsets[text.codes + 1]
    lines[:, MESSAGE] = np.arange(len(text))
    for ending in b"\n\r" if len(data) else b"":  # Docker keeps the line's end
        lines[:, END] -= (lines[:, END] > 0) & (data[lines[:, END] - 1] == ending)
    return data.data, lines[(lines[:, END] > lines[:, START]) & ~text.is_missing()]


def _over(outer: Column, inner: Column, rows: Array) -> Column:
    """`inner`, which is for `rows` unless it is as long as `outer`, with `outer` in its gaps."""
    if len(inner) < len(outer):
        inner = SparseColumn(inner, rows.astype(np.int32), len(outer))
    gaps = inner.is_missing() & ~outer.is_missing()
    if not gaps.any() or inner.kind not in (outer.kind, Kind.UNKNOWN):
        return inner
    return Column.concat([inner, outer])[np.arange(len(gaps)) + gaps * len(gaps)]


def _without_prefix(wanted: Wanted, prefix: str) -> Wanted:
    def inner(names: frozenset[str]) -> frozenset[str]:
        return frozenset(name.removeprefix(prefix) for name in names if name.startswith(prefix))

    tests = frozenset((n.removeprefix(prefix), t) for n, t in wanted.tests if n.startswith(prefix))
    return replace(wanted, names=inner(wanted.names), numbers=inner(wanted.numbers), tests=tests)


parse = Pipable(Parse)
