"""From cells to a column of one kind. A value that cannot be of that kind is refused."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.addresses import parse_addresses
from streampipe.batch.arrays import Array, object_array
from streampipe.batch.column import TextColumn
from streampipe.batch.dictionary import Dictionary
from streampipe.formats.text import _texts
from streampipe.formats.text._cells import Cells

GOOD, MISSING, WRONG, ZONELESS = range(4)
"""What became of a cell, as in _cells.pxd."""

DECLARED = {
    "integer": Kind.INTEGER,
    "number": Kind.FLOAT,
    "boolean": Kind.BOOLEAN,
    "text": Kind.TEXT,
    "time": Kind.TIME,
    "address": Kind.ADDRESS,
}
# In a table, a column that only passes through is text unless this share of it agrees on a kind.
_AGREEMENT = 0.9
_MARKED = re.compile(r"-?(\d{1,3}([,.'\u2019\s]\d{3}){1,6}([.,]\d{1,20})?|\d{1,20}[.,]\d{1,20})")
_TSHARK_FIELD = re.compile(r"[a-z_][a-z\d_]*(\.[a-z\d_]+)+")
_SAMPLED = 200


@dataclass(frozen=True)
class Notation:
    """How a format writes its values."""

    typed: bool = False
    """Whether text is marked as such, as JSON's quotes do."""
    point: str = "."
    grouping: str = ""
    placeholders: tuple[bytes, ...] = ()
    empty: str = ""
    """What stands for empty text, or an empty list."""
    list_separator: str = ""
    """What parts a list's items, where lists are not JSON."""
    has_ids: bool = True
    """Whether digits may be a name, whose spelling matters."""
    tabbed: bool = False
    """Whether tabs part the cells, as in the output of tshark."""

    def interpret(self, cells: Cells, durations: bool = False) -> None:
        cells.interpret(ord(self.point), ord(self.grouping or "\0"), self.placeholders, durations)


class Tags(NamedTuple):
    """How many of a field's values are of each sort, and the kinds that this suggests."""

    integers: int
    floats: int
    huge: int
    padded: int
    durations: int
    booleans: int
    texts: int
    nested: int

    @staticmethod
    def of(cells: Cells) -> Tags:
        return Tags(*cells.counts())

    def commonest_kind(self) -> Kind | None:
        votes = self._votes()
        return max(votes, key=votes.__getitem__) if any(self) else None

    def agreed_kind(self, named: bool) -> Kind | None:
        """Where nothing marks text as such. Digits that no integer could give back are text."""
        if (leader := self.commonest_kind()) is None:
            return None
        identifiers = self.padded or (self.huge and not self.floats)
        disputed = not named and self._votes()[leader] < _AGREEMENT * sum(self)
        return Kind.TEXT if identifiers or disputed else leader

    def measured_kind(self) -> Kind | None:
        """For a field that a metric reads. What is no number is refused, however common it is."""
        if self.booleans * 2 > sum(self):
            return Kind.BOOLEAN
        return Kind.INTEGER if any(self) else None

    def _votes(self) -> dict[Kind, int]:
        fractions = self.floats + self.durations
        return {
            Kind.FLOAT if fractions else Kind.INTEGER: self.integers + self.huge + fractions,
            Kind.BOOLEAN: self.booleans,
            Kind.TEXT: self.texts,
            Kind.NESTED: self.nested,
        }


def convert(
    cells: Cells, kind: Kind, notation: Notation, declared: bool
) -> tuple[Column, Array | None]:
    """As `column_of`. Numbers must have been interpreted, and times are read by `time_field`."""
    accepted = _texts.ANYTHING if declared or not notation.typed else _texts.SCALARS
    if kind is Kind.TEXT:
        return to_text(cells, accepted, notation)
    if kind is Kind.ADDRESS:
        codes, dictionary, outcomes = encode(cells, accepted)
        addresses, invalid = parse_addresses(dictionary.strings().tolist())
        outcomes[invalid[codes] & (outcomes == GOOD)] = WRONG
        return column_of(kind, addresses[codes], outcomes)
    if kind is Kind.NESTED:
        accepted = _texts.LISTS if accepted == _texts.SCALARS else accepted
        codes, dictionary, outcomes = encode(cells, accepted, notation.empty)
        texts = np.where(outcomes == GOOD, dictionary.strings()[codes], "").tolist()
        values = object_array(_nested(texts, outcomes, notation.list_separator))
        return column_of(kind, values, outcomes)
    return column_of(kind, *_numbers(cells, kind, declared))


def encode(cells: Cells, accepted: int, empty: str = "") -> tuple[Array, Dictionary, Array]:
    """The code of each cell's text, their dictionary, and the outcomes."""
    codes, outcomes = np.empty(cells.rows, np.int32), np.empty(cells.rows, np.uint8)
    builder = _texts.encode(cells, codes, outcomes, accepted, empty.encode())
    return codes, Dictionary.built(builder), outcomes


def to_text(cells: Cells, accepted: int, notation: Notation) -> tuple[TextColumn, Array | None]:
    codes, dictionary, outcomes = encode(cells, accepted, notation.empty)
    coded, wrong = column_of(Kind.INTEGER, codes, outcomes)
    return TextColumn(codes, dictionary, coded.missing), wrong


def plain_numbers(cells: Cells, notation: Notation) -> tuple[Kind, Array, Array]:
    """Keys as numbers: their kind, values and outcomes. One that loses its spelling is WRONG."""
    kind = Kind.FLOAT if Tags.of(cells).floats else Kind.INTEGER
    values, outcomes = _numbers(cells, kind, declared=False)
    cells.refuse_odd_spellings(outcomes, notation.typed)
    return kind, values, outcomes


def _numbers(cells: Cells, kind: Kind, declared: bool) -> tuple[Array, Array]:
    values, outcomes = np.empty(cells.rows, kind.dtype), np.empty(cells.rows, np.uint8)
    if kind is Kind.INTEGER:
        cells.integers(values, outcomes)
    elif kind is Kind.FLOAT:
        cells.floats(values, outcomes, declared)
    else:
        cells.booleans(values.view(np.uint8), outcomes, declared)
    return values, outcomes


def column_of(kind: Kind, values: Array, outcomes: Array) -> tuple[Column, Array | None]:
    """The column, in which a refused value is missing, and the rows of those if there are any."""
    if not np.count_nonzero(outcomes):
        return Column(kind, values), None
    wrong = np.flatnonzero(outcomes == WRONG)
    return Column(kind, values, outcomes != GOOD), wrong if len(wrong) else None


def has_marks(spelling: str) -> bool:
    """Whether it would be a number under some country's marks. An IPv4 address would not."""
    return bool(_MARKED.fullmatch(spelling)) and spelling.count(".") != 3


def marks_advice(name: str, spelling: str, others: list[str], notation: Notation) -> str:
    """The option that would make a number of a spelling that `has_marks`, if it is one."""
    seldom = 2 * sum("," in other for other in others) < len(others)
    listed = re.fullmatch(r"\d+(,\d+)+", spelling) and (seldom or _TSHARK_FIELD.fullmatch(name))
    if notation.tabbed and listed:
        return "It may be a list of values. tshark writes only the first with -E occurrence=f"
    marks = ["'" if m == "\u2019" else m.strip() or " " for m in re.findall(r"[^-\d]", spelling)]
    if marks == [","]:
        grouped = len(spelling.partition(",")[2]) == 3
        given = 'thousands: ","} or decimal: ","' if grouped else 'decimal: ","}'
    else:
        given = 'decimal: "."}' if marks == ["."] else f'thousands: "{marks[0]}"}}'
    return f"Say what its marks mean, as in format: {{type: csv, {given}"


def sample(cells: Cells) -> list[str]:
    """The spellings of the first values."""
    return list(filter(None, map(cells.spelling, range(min(cells.rows, _SAMPLED)))))


def are_addresses(cells: Cells) -> bool:
    _, invalid = parse_addresses(sample(cells))
    return 2 * int(invalid.sum()) < len(invalid)


def refusal(name: str, kind: Kind, cells: Cells, row: int, notation: Notation) -> str:
    """Why a value was refused, and what to do about it."""
    spelling = cells.spelling(row)
    if any("\ud800" <= character <= "\udfff" for character in spelling[:4096]):
        return f'"{name}" is not valid text. If it is not UTF-8, set encoding, such as cp1252'
    numeric = kind in (Kind.INTEGER, Kind.FLOAT)
    held = Kind.FLOAT if numeric else kind  # integers would have widened
    problem = f'"{name}" holds {held.value}, and {spelling!r:.60} is not one of them'
    if numeric and not notation.typed and has_marks(spelling):
        return f"{problem}. {marks_advice(name, spelling, sample(cells), notation)}"
    if numeric and len(spelling) > 15 and spelling[1:].isdigit():
        problem = f'"{name}" is {spelling:.60}, too many digits to keep as a number'
    return f"{problem}. The option types says how to read a field"


def _nested(texts: list[str], outcomes: Array, separator: str) -> list[Any]:
    if separator:
        return [text.split(separator) if text else [] for text in texts]
    import orjson

    values: list[Any] = [None] * len(texts)
    for row, text in enumerate(texts):
        try:
            values[row] = orjson.loads(text) if text else None
        except orjson.JSONDecodeError:
            outcomes[row] = WRONG
    return values
