"""The `csv` format, and the parser that it shares with `tsv`."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from streampipe.batch import Kind
from streampipe.batch.arrays import Array
from streampipe.component import Context, State, component, option
from streampipe.component.format import FormatSpec
from streampipe.component.options import options
from streampipe.component.parser import Parser, Rules
from streampipe.errors import InputError, OptionError, printable
from streampipe.formats.text import fields, layout, margins
from streampipe.formats.text._cells import Cells
from streampipe.formats.text._delimited import scan_delimited
from streampipe.formats.text.fields import Notation, Tags
from streampipe.formats.text.parser import END, NUMBER, START, TextParser
from streampipe.formats.text.scan import Scan

_STRICT, _WHERE_WELL_FORMED = 1, 2  # quoting, as in _delimited.pyx
_MISPLACED_QUOTE, _NO_HEADER = -2, -3
_LAST_LINES = 4  # among which totals may stand, above a note or two
_NO_HEADER_ADVICE = "numbers stand where the header should. Name the columns in the format's fields"


@options
class TableFormat(FormatSpec):
    delimiter: str | None = option(
        "The character between fields. By default the first lines decide.", default=None
    )
    fields: Sequence[str] | None = option(
        "The columns' names, for input with no header.", default=None, min_length=1
    )
    skip: int | None = option(
        "How many lines come before the header, not counting blank ones. By default titles and "
        "comments are recognised.",
        default=None,
        ge=0,
    )
    decimal: Literal[".", ","] | None = option(
        "The decimal mark. By default a point, but between semicolons the numbers decide.",
        default=None,
    )
    thousands: Literal[",", ".", " ", "'"] | None = option(
        "The mark between groups of digits, if there is one.", default=None
    )
    missing: Sequence[str] = option(
        "What stands for no value, besides an empty field. A column of text keeps these as text.",
        default=("-", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "\\N"),
    )

    keep_totals: bool = option(
        'Read a last row with a label such as "Total" as a record.', default=False
    )

    def check(self) -> None:
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0'):
            raise OptionError("delimiter", 'give one ASCII character, such as ";" or "\\t"')
        if self.thousands and self.thousands == self.decimal:
            raise OptionError("thousands", "cannot be the decimal mark too")
        if self.fields and len(set(self.fields)) < len(self.fields):
            raise OptionError("fields", "a name is given twice")

    def build(self, context: Context, origin: str, rules: Rules) -> Parser:
        return TableParser(context, origin, rules, self)


@component("csv")
class Csv(TableFormat):
    """A table with a header and RFC 4180's quotes, parted by commas, semicolons, tabs or bars."""


class TableParser(TextParser):
    def __init__(self, context: Context, origin: str, rules: Rules, spec: TableFormat) -> None:
        super().__init__(context, origin, rules)
        self._spec = spec
        self._delimiter = spec.delimiter or ","
        self._names = list(spec.fields or ())
        self._header = b""
        self._to_skip = spec.skip or 0
        self._decimal = spec.decimal or {".": ",", ",": "."}.get(spec.thousands or "")
        self._thousands: str | None = spec.thousands
        self._placeholders = tuple(text.encode() for text in spec.missing)
        self._keeps_totals = spec.keep_totals or rules.live
        # Programs that write tabs seldom quote, unless they were asked for CSV with tabs.
        self._asked_for_quotes = spec.type_name == "csv" and spec.delimiter is not None

    def prepare(self, data: memoryview) -> None:
        if not (self._spec.delimiter or self._header):
            lines = layout.sample_lines(data)[self._to_skip :]
            guessed = layout.guess_delimiter(lines)
            if guessed == "," and not self._names and layout.is_one_column(lines, self._decimal):
                guessed = ";"
            self._delimiter = guessed or self._delimiter
        first = [] if self._names else layout.sample_lines(data)
        self._set_up_splitter(len(self._names) or layout.usual_width(first, self._delimiter))

    def split(self, data: memoryview, final: bool, most: int) -> tuple[Array, int, int]:
        """A row that may be the last, with totals, is held back until the input shows if it is."""
        lines, taken, count = super().split(data, final, most)
        if self.splitter.doubted >= 0:
            self.context.warn(
                f"{self.place_of_line(np.array([0, 0, self.splitter.doubted]))}: a quote joins "
                "several lines into one record, though each of them is a whole row. If it is a "
                "stray quote, they are lost.",
                topic="quote",
            )
        if (row := self._find_totals(data, lines)) is None:
            return lines, taken, count
        if not (final and taken == len(data)):
            return (
                (lines[:row], int(lines[row, START]), int(lines[row, NUMBER]))
                if row or (len(lines) < most and len(data) <= self.rules.max_line)
                else (lines, taken, count)
            )
        self._pass_over("totals", lines[row], " To keep it, give the format keep_totals: true.")
        return np.delete(lines, row, axis=0), taken, count

    def scan(self, data: memoryview, lines: Array) -> Iterator[Scan]:
        skipped = min(self._to_skip, len(lines))
        lines, self._to_skip = lines[skipped:], self._to_skip - skipped
        if not self._names and len(lines):
            lines = self._after_header(data, lines)
        if not len(lines):
            return
        verdicts = np.full(len(lines), _NO_HEADER, np.int32)
        if not self._names:
            yield Scan(lines, verdicts, {}, Notation())
            return
        names = set(self.records.names())
        wanted = [self.records.everything or name in names for name in self._names]
        # Programs that write tabs seldom quote, and a stray quote there is just a character.
        quoting = _WHERE_WELL_FORMED if self._delimiter == "\t" else _STRICT
        header = self._header or self._delimiter.join(self._names).encode()
        found = scan_delimited(data, lines, verdicts, wanted, ord(self._delimiter), quoting, header)
        cells = {name: each for name, each in zip(self._names, found, strict=True) if each}
        if self._may_show_marks(cells):
            self._find_marks(data[lines[0, START] : lines[-1, END]], cells)
        yield Scan(lines, verdicts, cells, self._notation())

    def problem(self, line: bytes, verdict: int) -> str:
        if verdict == _NO_HEADER:
            return _NO_HEADER_ADVICE
        if verdict == _MISPLACED_QUOTE:
            return "a quoted field is not closed, or has text after its closing quote"
        return f"{verdict} field{'s' * (verdict != 1)}, where the header has {len(self._names)}"

    def save(self) -> State:
        table = [self._delimiter, self._names, self._header, self._to_skip, self._decimal]
        found = {"thousands": self._thousands, "keeps_totals": self._keeps_totals}
        return super().save() | {"table": table} | found

    def restore(self, state: State) -> None:
        super().restore(state)
        self._delimiter, self._names, self._header, self._to_skip, self._decimal = state["table"]
        self._thousands = state.get("thousands", self._thousands)
        self._keeps_totals |= bool(state.get("keeps_totals"))
        self._set_up_splitter(len(self._names))

    def _set_up_splitter(self, width: int) -> None:
        self.splitter.delimiter, self.splitter.width = ord(self._delimiter), width
        self.splitter.parts_at_strays = self._delimiter == "\t" and not self._asked_for_quotes

    def _find_totals(self, data: memoryview, lines: Array) -> int | None:
        """The last full row, if it has such a label and earlier rows do not use that as a key."""
        if self._keeps_totals:
            return None
        first = int(not self._names)  # a header may begin with "total"
        last = max(len(lines) - _LAST_LINES, first)
        texts = [data[line[START] : line[END]] for line in lines[last:]]
        full = [i for i, text in enumerate(texts) if sum(map(bool, self._cells_of(text))) > 1]
        row = last + full[-1] if full and margins.is_total(texts[full[-1]]) else None
        others = lines[first:row][: layout.SAMPLE_LINES].tolist()
        self._keeps_totals = any(margins.is_total(data[at:end]) for at, end, *_ in others)
        return None if self._keeps_totals else row

    def _cells_of(self, line: bytes | memoryview) -> list[str]:
        return layout.cells_of(layout.text_of(line), self._delimiter)

    def _pass_over(self, what: str, line: Array, advice: str = "") -> None:
        self.tally.note(f"row_of_{what}")
        self.context.warn(
            f"{self.place_of_line(line)} looks like a row of {what}, and is skipped.{advice}",
            topic=what,
        )

    def _after_header(self, data: memoryview, lines: Array) -> Array:
        sample = [bytes(data[line[START] : line[END]]) for line in lines[: layout.SAMPLE_LINES]]
        rows = list(map(self._cells_of, sample))
        index = layout.find_header(rows) if self._spec.skip is None else 0
        if index is None:
            self.tally.note("before_header", len(sample))
            rest = lines[len(sample) :]
            return self._after_header(data, rest) if len(rest) else rest
        header, place = rows[index], self.place_of_line(lines[index])
        if all(layout.is_number(cell) for cell in header if cell) and self._spec.skip is None:
            if self.rules.live:  # one sender's mistake must not stop the others
                return lines
            decimals = index and self._delimiter == "," and len(header) == 2
            other = (
                ', or for one column with decimal commas give it decimal: ","' if decimals else ""
            )
            raise InputError(f"{place}: {_NO_HEADER_ADVICE}{other}.")
        if len(header) > layout.MAX_COLUMNS:
            raise InputError(f"{place}: a table can have at most {layout.MAX_COLUMNS:,} columns")
        if (
            not "".join(header).isprintable()
            and sample[index].decode(errors="ignore").encode() != sample[index]
        ):
            raise InputError(f"{place}: the header is not UTF-8. Set encoding, such as cp1252.")
        named = self.context.wanted.names.union(self.rules.types, filter(None, [self.rules.time]))
        self._names = layout.as_named(layout.column_names(header), named)
        self._header = sample[index]
        titles = [
            line for line in sample[:index] if not layout.is_declaration(layout.text_of(line))
        ]
        self.tally.note("before_header", len(titles))
        if titles or any(map(layout.is_number, header)):
            self.context.warn(
                f"{place} is taken for the header: {printable(', '.join(self._names)):.200}. "
                "If it is not, give the format skip or fields.",
                topic="header",
            )
        if len(rows) > index + 2 and margins.is_units(rows[index + 1], rows[index + 2 :]):
            index += 1
            self._pass_over("units", lines[index])
        return lines[index + 1 :]

    def _notation(self) -> Notation:
        marks = self._decimal or ".", self._thousands or ""
        return Notation(False, *marks, self._placeholders, tabbed=self._delimiter == "\t")

    def _may_show_marks(self, cells: dict[str, Cells]) -> bool:
        """The search is slow, so it is skipped while the marks known so far read every number."""
        no_decimal = self._decimal is None and self._delimiter == ";"
        if self._thousands is not None and not no_decimal:
            return False
        if not self.records.begun:
            return True
        for name in filter(self.context.wanted.__contains__, cells):
            if self.records.kind_of(name) in (Kind.TEXT, Kind.BOOLEAN, Kind.ADDRESS):
                continue
            self._notation().interpret(cells[name])
            if (tags := Tags.of(cells[name])).texts or (no_decimal and tags.floats):
                return True
        return False

    def _find_marks(self, text: memoryview, cells: dict[str, Cells]) -> None:
        doubtful = None
        if self._decimal is None and self._delimiter == ";":
            self._decimal, doubtful = layout.guess_decimal_mark(text)
        elif self._decimal is None and self._delimiter == "\t" and not self.records.begun:
            columns = list(map(fields.sample, cells.values()))
            if marks := layout.marks_between_tabs(columns):
                self._thousands, self._decimal = self._thousands or marks[0], marks[1]
            else:
                doubtful = layout.point_beside_commas(columns)
        if doubtful:
            self.context.warn(
                f"{self.origin}: the point in {doubtful} is read as a decimal mark. If it parts "
                'thousands, give the format thousands: ".".',
                topic="decimal",
                once=True,
            )
        if self._thousands is None and (self._decimal != "," or self._delimiter == ";"):
            self._thousands = layout.guess_thousands(text, self._decimal or ".")
